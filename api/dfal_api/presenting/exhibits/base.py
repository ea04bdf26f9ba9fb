"""A table, and perhaps a figure of it, which the terminal, the page and the report all show."""

import html
from typing import Any

from pydantic import BaseModel, Field

COLOURS = ["#2f6fde", "#d9660f", "#1f9d62", "#d23f57", "#8b5fd6", "#149bb0", "#b08900", "#c94fb0"]


class Figure(BaseModel):
    """In Plotly's terms. The page adds its own fonts, margins and background."""

    traces: list[dict[str, Any]]
    layout: dict[str, Any]


class Exhibit(BaseModel):
    title: str
    table: list[list[str]] = Field(description="A header, then the rows.")
    labels: int = Field(default=1, description="How many columns hold names, before the figures.")
    note: str = ""
    figure: Figure | None = None


def plain(text: str) -> str:
    """For a name in a figure. Plotly reads some tags and entities in any text that it draws."""
    return html.escape(text, quote=False)
