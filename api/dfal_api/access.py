"""Who may talk to the service: Host, Origin and the bearer token."""

import hmac
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dfal_api.context import HttpSettings
from dfal_api.problems import problem
from dfal_workers.dialling.addresses import is_loopback

_PROBES = ("/healthz", "/readyz")
_PUBLIC = ("/", "/docs", "/openapi.json")
_PUBLIC_FOLDERS = ("/static/", "/docs/")
SAFETY_HEADERS = {
    # Plotly writes inline styles and exports images through data and blob addresses.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def host_name(authority: str) -> str:
    """The lower-case name in `name[:port]`, or nothing if that is not its form."""
    try:
        parts = urlsplit(f"//{authority}")
    except ValueError:
        return ""
    return (parts.hostname or "") if parts.netloc == authority and "@" not in authority else ""


def with_safety_headers(app: ASGIApp) -> ASGIApp:
    """A route that sets one of them itself keeps its own."""

    async def answer(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in SAFETY_HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        await app(scope, receive, send_with_headers)

    return answer


class AccessGuard:
    def __init__(self, app: ASGIApp, settings: HttpSettings) -> None:
        self._app = app
        self._settings = settings
        self._tokens = settings.tokens
        self._allowed = {name.lower() for name in settings.allowed_hosts}
        self._allowed_names = {host_name(name) for name in self._allowed} - {""}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> Response | None:
        path = scope["path"]
        headers = Headers(scope=scope)
        if path in _PROBES:
            return None
        if not self._host_is_allowed(headers.get("host", "")):
            return problem(403, "this Host is not allowed; see 'dfal serve --allowed-host'")
        if path in _PUBLIC or path.startswith(_PUBLIC_FOLDERS):
            return None
        if not self._is_same_origin(headers):
            return problem(403, "requests from other web sites are not allowed")
        holders = self._holders(headers)
        if not holders:
            return problem(401, "the token is missing or wrong; send DFAL_TOKEN as a bearer token")
        scope.setdefault("state", {})["submitter"] = holders[0]
        return None

    def _host_is_allowed(self, host: str) -> bool:
        name = host_name(host)
        # Off loopback the service's names are unknown, and the token defeats DNS rebinding.
        any_name = not self._settings.loopback and not self._allowed
        return any_name or is_loopback(name) or name in self._allowed_names

    def _is_same_origin(self, headers: Headers) -> bool:
        origin = headers.get("origin")
        if origin is None:
            # Browsers leave Origin off plain GETs, but say here where those come from.
            return headers.get("sec-fetch-site") in (None, "none", "same-origin")
        scheme, _, authority = origin.lower().partition("://")
        known = authority == headers.get("host", "").lower() or authority in self._allowed
        return scheme in ("http", "https") and known

    def _holders(self, headers: Headers) -> list[str | None]:
        """The name of the request's token, which is None if it has none or none is needed."""
        if not self._tokens:
            return [None]
        scheme, _, given = headers.get("authorization", "").partition(" ")
        sent = given.strip().encode() if scheme.lower() == "bearer" else b""
        return [name for name, t in self._tokens.items() if hmac.compare_digest(sent, t.encode())]
