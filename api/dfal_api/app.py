"""The HTTP service, put together."""

from functools import cache

from fastapi import FastAPI
from pydantic import BaseModel
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dfal import __version__
from dfal.events import NetworkLayout
from dfal.spec import Spec
from dfal_api.access import AccessGuard, with_safety_headers
from dfal_api.context import Context
from dfal_api.metrics import RequestMetrics, new_registry
from dfal_api.openapi import openapi_document
from dfal_api.problems import ProblemDetails, documented, handle_errors
from dfal_api.routes import (
    checks,
    datasets,
    expressions,
    jobs,
    page,
    results,
    sites,
    status,
    tables,
)


class Application(FastAPI):
    request_metrics: RequestMetrics

    def build_middleware_stack(self) -> ASGIApp:
        # `add_middleware` would put these inside the layer that sends a 500, unseen by them.
        inner = super().build_middleware_stack()
        return _with_head(self.request_metrics.around(with_safety_headers(inner)))


def create_app(service: Context) -> Application:
    app = Application(
        title="dfal",
        version=__version__,
        description="Fit one convex model to data that stays at several sites.",
        # The stock documentation pages load scripts from the internet.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.context = service
    app.state.registry = new_registry(service)
    app.request_metrics = RequestMetrics(app.state.registry)
    for routes in (jobs, results, checks, expressions, datasets, tables, sites, status):
        app.include_router(routes.router, responses=documented(401, 403))
    app.include_router(status.probes)
    app.include_router(page.router)
    handle_errors(app)
    app.add_middleware(AccessGuard, settings=service.settings)
    models: list[type[BaseModel]] = [Spec, ProblemDetails, NetworkLayout, results.NewRows]
    app.openapi = cache(lambda: openapi_document(app, models))  # type: ignore[method-assign]
    return app


def _with_head(app: ASGIApp) -> ASGIApp:
    """Answer HEAD as GET, and end with the headers. To a stream, its reader has then left."""

    async def answer(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_headers_only(message: Message) -> None:
            if message["type"] == "http.response.start":
                await send(message)
                await send({"type": "http.response.body"})

        if scope.get("method") == "HEAD":
            await app({**scope, "method": "GET"}, receive, send_headers_only)
        else:
            await app(scope, receive, send)

    return answer
