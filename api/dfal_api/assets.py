"""Where the web page's files are: its own, and those that installed packages bring."""

from importlib.resources import files
from pathlib import Path

WEB = Path(__file__).with_name("web")
LIBRARIES = {
    "plotly.min.js": ("plotly", "package_data"),
    "swagger-ui-bundle.js": ("fastapi_offline", "static"),
    "swagger-ui.css": ("fastapi_offline", "static"),
}


def library_file(name: str) -> Path:
    package, folder = LIBRARIES[name]
    return Path(str(files(package) / folder / name))
