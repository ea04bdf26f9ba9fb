"""Uploads, for specs to name with `dataset`."""

from typing import Annotated

from fastapi import APIRouter, Query, Request
from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool

from dfal.checking import ColumnInfo, columns_of
from dfal.jobs.records import Dataset
from dfal_api.bodies import chunks, declared_length, media_type
from dfal_api.context import Service
from dfal_api.forms import FileForm
from dfal_api.openapi import BINARY, request_body
from dfal_api.problems import documented
from dfal_workers.errors import InputError

router = APIRouter(prefix="/v1/datasets", tags=["datasets"])

_FORM = {"schema": {"type": "object", "properties": {"file": BINARY["schema"]}}}


class DatasetList(BaseModel):
    datasets: list[Dataset]


class ColumnList(BaseModel):
    columns: list[ColumnInfo]


@router.post(
    "",
    status_code=201,
    responses=documented(400, 408, 413, 422, 507),
    openapi_extra=request_body(
        {
            "application/octet-stream": BINARY,
            "text/csv": BINARY | {"example": "age,bmi,y\n54,27.1,151\n61,22.4,75\n"},
            "multipart/form-data": _FORM,
        }
    ),
)
async def upload_dataset(
    request: Request,
    service: Service,
    name: Annotated[str, Query(max_length=1000, description="The file's name.")] = "",
) -> Dataset:
    """Store a data or graph file. The body is the file itself, or a form with one file."""
    settings, store = service.settings, service.jobs.datasets
    upload = store.begin(declared_length(request, settings.max_upload, "--max-upload"))
    try:
        form = None
        if media_type(request) == "multipart/form-data":
            form = FileForm(request.headers["content-type"], upload.write)
        async for chunk in chunks(
            request, settings.max_upload, "--max-upload", settings.client_timeout
        ):
            await run_in_threadpool((form or upload).write, chunk)
        name_in_form = form.file_name() if form else ""
        if not upload.size:
            raise InputError("the file is empty")
        return await run_in_threadpool(store.keep, upload, name or name_in_form)
    finally:
        upload.discard()


@router.get("")
def list_datasets(service: Service) -> DatasetList:
    """Every upload."""
    return DatasetList(datasets=service.jobs.datasets.describe_all())


@router.get("/{id}/columns", responses=documented(404, 422))
async def get_columns(id: str, service: Service) -> ColumnList:
    """The columns of an uploaded table, for choosing a target."""

    def read() -> ColumnList:
        content = service.jobs.datasets.read(id)
        return ColumnList(columns=columns_of(content, service.jobs.settings.limits))

    async with service.heavy_work:
        return await run_in_threadpool(read)


@router.delete("/{id}", status_code=204, responses=documented(404, 409, 422, 507))
def delete_dataset(id: str, service: Service) -> None:
    """Remove an upload that no queued or running job uses."""
    service.jobs.delete_dataset(id)
