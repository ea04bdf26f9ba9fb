"""The OpenAPI document. Routes read their own bodies, so their schemas are added here."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

BINARY = {"schema": {"type": "string", "format": "binary"}}
FILE_FORM = {"schema": {"type": "object", "properties": {"file": BINARY["schema"]}}}


def reference(model: type[BaseModel]) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/{model.__name__}"}


def request_body(content: dict[str, Any]) -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": content}}


def openapi_document(app: FastAPI, models: list[type[BaseModel]]) -> dict[str, Any]:
    document = get_openapi(
        title=app.title, version=app.version, description=app.description, routes=app.routes
    )
    _, extra = models_json_schema(
        [(model, "validation") for model in models], ref_template="#/components/schemas/{model}"
    )
    components = document["components"]
    components["schemas"] = extra["$defs"] | components["schemas"]
    components["securitySchemes"] = {
        "token": {"type": "http", "scheme": "bearer", "description": "The value of DFAL_TOKEN."}
    }
    for path in document["paths"].values():
        for operation in path.values():
            if "401" in operation["responses"]:
                operation["security"] = [{"token": []}, {}]
    return document
