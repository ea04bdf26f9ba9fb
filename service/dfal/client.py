"""The service from Python."""

import json
import os
import ssl
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast
from urllib.parse import quote

import httpx

from dfal.events import Progress
from dfal.jobs.records import FINAL_STATES, Dataset, Job, State
from dfal.result import (
    AnyResult,
    DescriptionResult,
    Result,
    SurvivalResult,
    ValidationResult,
    parse_result,
)
from dfal_workers.errors import InputError, as_template

if TYPE_CHECKING:
    from dfal.prediction import Prediction
    from dfal.spec import Spec
    from dfal.studies.check import Report
    from dfal.tables import SiteTables

DEFAULT_URL = "http://127.0.0.1:8000"
_LOOPBACK_NAMES = ("127.0.0.1", "localhost", "::1")
_JSON = {"Content-Type": "application/json"}
_FILE = {"Content-Type": "application/octet-stream"}
_RECONNECT_PAUSE = 0.5


class ServiceError(RuntimeError):
    """The service refused a request, or a job failed. `status` is None if nothing answered."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Event(NamedTuple):
    id: int
    name: str
    data: dict[str, Any]


class Client:
    """`url` and `token` default to DFAL_URL and DFAL_TOKEN.

    `ca_file` is a certificate to trust. `reconnect_seconds` is how long a wait for a job
    outlasts a service that is away. Bad input raises `InputError`, all else `ServiceError`.
    """

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        ca_file: str | Path | None = None,
        timeout: float = 120.0,
        reconnect_seconds: float = 120.0,
    ) -> None:
        url = url or os.environ.get("DFAL_URL") or DEFAULT_URL
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        self._reconnect_seconds = reconnect_seconds
        token = (token or os.environ.get("DFAL_TOKEN", "")).strip()
        if not (token.isascii() and token.isprintable()):
            raise InputError("the token may hold only printable ASCII characters")
        try:
            self._http = httpx.Client(
                base_url=self.url,
                headers={"Authorization": f"Bearer {token}"} if token else None,
                verify=ssl.create_default_context(cafile=ca_file) if ca_file else True,
                timeout=timeout,
                # Shorter than the service's, so a request never meets a closing connection.
                limits=httpx.Limits(keepalive_expiry=2.0),
                trust_env=httpx.URL(self.url).host not in _LOOPBACK_NAMES,
            )
        except httpx.InvalidURL as error:
            raise InputError(f"'{url}' is not a URL: {error}") from None
        except OSError as error:
            raise InputError(f"cannot use the certificate {ca_file}: {error.strerror}") from None

    def solve(
        self,
        spec: "Spec | Mapping[str, Any] | str | Path",
        *,
        on_progress: Callable[[Progress], None] | None = None,
    ) -> Result:
        """Submit a spec and wait for its result."""
        return cast(Result, self.wait(self.submit(spec).id, on_progress=on_progress))

    def fit(self, tables: Iterable[str], loss: str | None = None, **keys: Any) -> Result:
        """Fit a model to tables named SITE:TABLE. `keys` are those of a spec and of its `data`.

        Text columns are categories. With no `penalties`, the result has standard errors.
        """
        from dfal.remote_tables import fit_on_tables

        return self.solve(fit_on_tables(tables, loss, keys, self.tables()))

    def describe(self, tables: Iterable[str], **keys: Any) -> DescriptionResult:
        """A paper's first table. The arguments are as in `fit`."""
        return cast(DescriptionResult, self._study("describe", tables, keys))

    def survival(self, tables: Iterable[str], **keys: Any) -> SurvivalResult:
        """Kaplan-Meier curves and the log-rank test. The arguments are as in `fit`."""
        return cast(SurvivalResult, self._study("survival", tables, keys))

    def validate(
        self, model: Result | Mapping[str, Any] | str | Path, tables: Iterable[str], **keys: Any
    ) -> ValidationResult:
        """The scores and calibration of a result, or of the one in a file, on these tables."""
        from dfal.prediction import load_result

        stored = load_result(model).model_dump(mode="json")
        return cast(ValidationResult, self._study("validate", tables, keys | {"model": stored}))

    def _study(self, kind: str, tables: Iterable[str], keys: Mapping[str, Any]) -> AnyResult:
        from dfal.remote_tables import spec_on_tables

        return self.wait(self.submit(spec_on_tables(kind, tables, keys)).id)

    def submit(
        self,
        spec: "Spec | Mapping[str, Any] | str | Path",
        *,
        upload: bool = True,
        method: str | None = None,
        idempotency_key: str | None = None,
        purpose: str | None = None,
    ) -> Job:
        """Queue a spec, or the spec in a file.

        Files that exist here are uploaded, except those of nodes with a `placement`. Other
        paths, and all with `upload=False`, are looked up under the service's data root.
        `method` and `purpose` replace the spec's.
        """
        body = self._spec_body(spec, upload, method, purpose)
        headers = _JSON | ({"Idempotency-Key": quote(idempotency_key)} if idempotency_key else {})
        return Job.model_validate(self._json("POST", "/v1/jobs", content=body, headers=headers))

    def check(
        self, spec: "Spec | Mapping[str, Any] | str | Path", *, upload: bool = True
    ) -> "Report":
        """Ask the sites what they would say to a spec, without fitting. Uploads as `submit`."""
        from dfal.studies.check import Report

        body = self._spec_body(spec, upload)
        return Report.model_validate(self._json("POST", "/v1/checks", content=body, headers=_JSON))

    def upload(self, file: str | Path | bytes) -> Dataset:
        """Store a file, or its content, for a spec's `dataset` key."""
        if isinstance(file, bytes):
            answer = self._json("POST", "/v1/datasets", content=file, headers=_FILE)
        else:
            name = {"name": Path(file).name.encode(errors="replace").decode()}
            try:
                stream = Path(file).open("rb")  # noqa: SIM115
            except OSError as error:
                raise InputError(f"cannot read {file}: {error.strerror}") from None
            with stream:
                answer = self._json(
                    "POST", "/v1/datasets", content=stream, headers=_FILE, params=name
                )
        return Dataset.model_validate(answer)

    def jobs(
        self, state: State | None = None, limit: int = 100, offset: int = 0, *, search: str = ""
    ) -> list[Job]:
        """Newest first. Each word of `search` must be in a job's name, id or submitter."""
        filters = {key: text for key, text in (("state", state), ("search", search)) if text}
        query = {"limit": limit, "offset": offset} | filters
        return list(map(Job.model_validate, self._json("GET", "/v1/jobs", params=query)["jobs"]))

    def tables(self) -> list["SiteTables"]:
        """What the policies of the running sites let jobs use."""
        from dfal.tables import SiteTables

        return list(map(SiteTables.model_validate, self._json("GET", "/v1/tables")["sites"]))

    def job(self, job_id: str) -> Job:
        return Job.model_validate(self._json("GET", _route(job_id)))

    def spec(self, job_id: str) -> dict[str, Any]:
        """What the job was given, ready to change and submit again."""
        return dict(self._json("GET", _route(job_id, "/spec")))

    def events(self, job_id: str, after: int = 0) -> Iterator[Event]:
        """A job's events from the start, or from after an event's id, until the job ends."""
        deadline = None
        while True:
            try:
                with self._open(
                    "GET", _route(job_id, "/events"), headers={"Last-Event-ID": str(after)}
                ) as response:
                    complete = response.status_code == 204
                    try:
                        for event in _parse_events(response.iter_bytes()):
                            after = event.id
                            complete |= event.name == "state" and _has_ended(event)
                            yield event
                    finally:
                        deadline = time.monotonic() + self._reconnect_seconds
                if complete:
                    return
            except ServiceError as error:
                passing = error.status in (None, 429, 502, 503, 504)
                if not passing or deadline is None or time.monotonic() > deadline:
                    raise
            time.sleep(_RECONNECT_PAUSE)

    def wait(
        self, job_id: str, *, on_progress: Callable[[Progress], None] | None = None
    ) -> AnyResult:
        """Follow a job to its end. One that ends without a result raises an error."""
        result = None
        for event in self.events(job_id):
            if event.name == "progress" and on_progress is not None:
                on_progress(Progress.model_validate(event.data))
            elif event.name == "result":
                result = parse_result(event.data)
        return result or self.result(job_id)

    def result(self, job_id: str) -> AnyResult:
        """The result of a job that has ended."""
        try:
            return parse_result(self._json("GET", _route(job_id, "/result")))
        except ServiceError as error:
            failure = self.job(job_id).error if error.status == 409 else None
            if failure is not None and failure.kind in ("input", "limit"):
                raise InputError(as_template(failure.message, failure.options)) from None
            raise

    def predict(self, job_id: str, rows: Any, **options: Any) -> "Prediction":
        """Score a file, an array, a data frame or a list of rows. `options` are as in `data`."""
        from pydantic_core import to_json

        from dfal.prediction import Prediction
        from dfal.uploading import rows_to_send

        if isinstance(rows, str | Path):
            body = {"dataset": self.upload(rows).id}
        else:
            body = rows_to_send(rows, lambda content: self.upload(content).id)
        text = to_json(options | body, inf_nan_mode="null")
        answer = self._json("POST", _route(job_id, "/predict"), content=text, headers=_JSON)
        return Prediction.model_validate(answer)

    def cancel(self, job_id: str) -> Job:
        return Job.model_validate(self._json("POST", _route(job_id, "/cancel")))

    def delete(self, job_id: str) -> None:
        with self._open("DELETE", _route(job_id)) as response:
            response.read()

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _spec_body(
        self, spec: object, upload: bool, method: str | None = None, purpose: str | None = None
    ) -> str:
        from dfal.spec.loading import locate_spec, parse_spec
        from dfal.uploading import with_uploads

        parsed, base = locate_spec(spec)
        if method is not None:
            from dfal.solving import with_method

            parsed = with_method(parsed, method)
        if purpose is not None:
            given = {key: getattr(parsed, key) for key in parsed.model_fields_set}
            parsed = parse_spec(given | {"purpose": purpose})
        parsed = with_uploads(parsed, base if upload else None, lambda file: self.upload(file).id)
        try:
            return parsed.model_dump_json(exclude_unset=True)
        except ValueError as error:
            raise InputError(f"the spec cannot be sent: {error}") from None

    def _json(self, method: str, route: str, **request: Any) -> Any:
        with self._open(method, route, **request) as response:
            try:
                return json.loads(response.read())
            except ValueError:
                message = f"what answers at {self.url} is not a dfal service"
                raise ServiceError(message, response.status_code) from None

    @contextmanager
    def _open(self, method: str, route: str, **request: Any) -> Iterator[httpx.Response]:
        try:
            with self._http.stream(method, route, **request) as response:
                if not response.is_success:
                    raise _refusal(response)
                yield response
        except httpx.TransportError as error:
            raise ServiceError(f"cannot reach the service at {self.url}: {error}") from None


def _route(job_id: str, rest: str = "") -> str:
    if not job_id.strip("."):
        raise InputError(f"'{job_id}' is not a job's id")
    return f"/v1/jobs/{quote(job_id, safe='')}{rest}"


def _has_ended(state: Event) -> bool:
    return state.data["state"] in FINAL_STATES


def _refusal(response: httpx.Response) -> Exception:
    try:
        detail = str(json.loads(response.read())["detail"])
    except (ValueError, KeyError, TypeError):
        detail = f"{response.url} answered {response.status_code} {response.reason_phrase}"
    if response.status_code in (413, 422):
        return InputError(detail)
    return ServiceError(detail, response.status_code)


def _parse_events(chunks: Iterator[bytes]) -> Iterator[Event]:
    # Split as bytes: a text reader would also break lines at separators inside names.
    pending = bytearray()
    for chunk in chunks:
        searched = max(0, len(pending) - 1)
        pending += chunk
        while (end := pending.find(b"\n\n", searched)) >= 0:
            lines = bytes(pending[:end]).split(b"\n")
            del pending[: end + 2]
            searched = 0
            fields = dict(line.partition(b": ")[::2] for line in lines)
            if b"event" in fields:
                name = fields[b"event"].decode()
                yield Event(int(fields[b"id"]), name, json.loads(fields[b"data"]))
