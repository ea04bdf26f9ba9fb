"""A spec as the body of a request."""

from fastapi import HTTPException, Request

from dfal.spec import Spec, parse_spec
from dfal_api.bodies import bounded_json, media_type
from dfal_api.context import Context
from dfal_workers.errors import LimitError


def require_json(request: Request) -> None:
    if "yaml" in media_type(request) or media_type(request).startswith("multipart/"):
        raise HTTPException(415, "send the spec as JSON, or use 'dfal submit'")


def spec_in(body: bytes, service: Context) -> Spec:
    document = bounded_json(body, service.settings)
    _check_node_count(document, service.jobs.settings.limits.nodes)
    return parse_spec(document)


def _check_node_count(document: object, limit: int) -> None:
    """Ahead of validation, which builds several objects for each node."""
    nodes = document.get("nodes") if isinstance(document, dict) else None
    if isinstance(nodes, list) and len(nodes) > limit:
        raise LimitError(f"{len(nodes):,} nodes are more than the limit of {limit:,} (--max-nodes)")
