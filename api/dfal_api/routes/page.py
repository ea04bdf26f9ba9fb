"""The web page's files. They hold nothing secret, so they need no token."""

from importlib.resources import files
from pathlib import Path

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse

router = APIRouter(include_in_schema=False)

_WEB = Path(__file__).parent.parent / "web"
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_ASSETS = {path.name: path for path in _WEB.iterdir() if path.suffix in _MEDIA_TYPES}


@router.get("/")
async def get_page() -> FileResponse:
    return FileResponse(_WEB / "index.html")


@router.get("/static/plotly.min.js")
def get_plotly() -> FileResponse:
    path = str(files("plotly") / "package_data" / "plotly.min.js")
    headers = {"Cache-Control": "max-age=86400"}
    return FileResponse(path, media_type=_MEDIA_TYPES[".js"], headers=headers)


@router.get("/static/{name}")
async def get_asset(name: str) -> FileResponse:
    if name not in _ASSETS:
        raise HTTPException(404)
    return FileResponse(_ASSETS[name], media_type=_MEDIA_TYPES[_ASSETS[name].suffix])
