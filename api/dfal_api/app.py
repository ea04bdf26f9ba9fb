"""The HTTP service, put together."""

from functools import cache

from fastapi import FastAPI
from pydantic import BaseModel

from dfal import __version__
from dfal.events import NetworkLayout
from dfal.spec import Spec
from dfal_api.access import AccessGuard
from dfal_api.context import Context
from dfal_api.metrics import RequestMetrics, new_registry
from dfal_api.openapi import openapi_document
from dfal_api.problems import ProblemDetails, documented, handle_errors
from dfal_api.routes import datasets, jobs, page, results, status, tables


def create_app(service: Context) -> FastAPI:
    app = FastAPI(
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
    for router in (jobs.router, results.router, datasets.router, tables.router, status.router):
        app.include_router(router, responses=documented(401, 403))
    app.include_router(status.probes)
    app.include_router(page.router)
    handle_errors(app)
    app.add_middleware(AccessGuard, settings=service.settings)
    app.add_middleware(RequestMetrics, registry=app.state.registry)
    models: list[type[BaseModel]] = [Spec, ProblemDetails, NetworkLayout, results.NewRows]
    app.openapi = cache(lambda: openapi_document(app, models))  # type: ignore[method-assign]
    return app
