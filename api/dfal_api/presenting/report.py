"""A result as one HTML file. It carries the web page's own scripts, so both look the same."""

from __future__ import annotations

import base64
import hashlib
import html
import json
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from dfal import __version__
from dfal_api.assets import WEB, library_file

if TYPE_CHECKING:
    from dfal.result import AnyResult

_IMPORT = re.compile(r'from "\./([\w-]+\.js)"')
_PLOTTED = ("round", "gap", "consensus_violation")
_MOST_POINTS = 2000
"""More than a plot has pixels across."""


@dataclass
class RunLog:
    """What a report shows that the result does not hold."""

    name: str | None
    history: list[dict[str, Any]] = field(default_factory=list)
    network: dict[str, Any] | None = None

    def add(self, event: str, data: Any) -> None:
        if event == "network":
            self.network = data
        elif event == "progress":
            # After a rollback the rounds since the checkpoint are run again.
            while self.history and self.history[-1]["round"] > data["round"]:
                self.history.pop()
            self.history.append({key: data[key] for key in _PLOTTED})
            if len(self.history) > _MOST_POINTS:
                self.history = self.history[::2]


def html_report(result: AnyResult, log: RunLog) -> str:
    from pydantic_core import to_json

    from dfal_api.presenting.studies import summary_of

    summary = summary_of(result)
    title = log.name or summary.title
    contents = vars(log) | {"name": title, "summary": summary, "version": __version__}
    text = to_json(contents | {"written": datetime.now(UTC)}, inf_nan_mode="null").decode()
    # No name can hold the hash of a text that it is part of.
    nonce = hashlib.sha256(text.encode()).hexdigest()[:32]
    parts = {
        "nonce": nonce,
        "title": html.escape(title),
        "style": (WEB / "style.css").read_text("utf-8"),
        "contents": text.replace("<", "\\u003c"),
        "plotly": library_file("plotly.min.js").read_text("utf-8"),
        "modules": json.dumps({"imports": _modules("report.js", {})}),
    }
    template = (WEB / "report.html").read_text("utf-8")
    return re.sub(r"\{\{(\w+)\}\}", lambda found: parts[found[1]], template)


def _modules(name: str, found: dict[str, str]) -> dict[str, str]:
    """A script and all that it imports, each as a data address under its bare name."""
    source = (WEB / name).read_text("utf-8")
    encoded = base64.b64encode(_IMPORT.sub(r'from "\1"', source).encode()).decode()
    found[name] = f"data:text/javascript;charset=utf-8;base64,{encoded}"
    for imported in _IMPORT.findall(source):
        if imported not in found:
            _modules(imported, found)
    return found
