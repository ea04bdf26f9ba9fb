"""Objects in S3, Google Cloud Storage or Azure. Endpoints and keys come from the environment."""

import io
import os
import posixpath
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cached_property
from pathlib import PurePosixPath
from typing import IO, Any

from dfal_workers.data.storage.base import (
    OUTSIDE_THE_ROOT,
    POLICY_FILE,
    UNDER_A_POLICY,
    Store,
    Stored,
    changed,
    refuse_hidden,
)
from dfal_workers.errors import InputError

_URL = re.compile(r"(s3|gs|az)://([^/]*)(.*)", re.DOTALL)
_BUCKET_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]*")
_SETTINGS = {
    "s3": "AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_REGION and AWS_ENDPOINT_URL",
    "gs": "GOOGLE_APPLICATION_CREDENTIALS",
    "az": "AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY",
}
_ENDPOINTS = {
    "s3": ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"),
    "gs": (),
    "az": ("AZURE_STORAGE_ENDPOINT",),
}
RETRIES = 8
"""With waits that double from a tenth of a second, for a server's error or a lost connection."""
_BROKEN_BODIES = 3
_SMALL_OBJECT = 2**18
"""Up to this size one request for all of it is quicker than several for the columns in use."""
_LARGEST_REQUEST = 2**25
_FETCHED_AHEAD = 16


def parse_url(url: str) -> tuple[str, str]:
    """The bucket's URL, and the key without `.`, `..` or outer slashes."""
    if (match := _URL.fullmatch(url)) is None:
        raise InputError("a URL must begin with s3://, gs:// or az://")
    scheme, bucket, key = match.groups()
    if not _BUCKET_NAME.fullmatch(bucket):
        raise InputError("a URL names only a bucket and a path; endpoints and keys are the host's")
    if not key.isprintable():
        raise InputError("the path holds a character that no file name can have")
    return f"{scheme}://{bucket}", posixpath.normpath(f"/{key.lstrip('/')}")[1:]


class Bucket(Store):
    is_remote = True

    def __init__(self, url: str, root: str | None) -> None:
        """With a `root`, only keys beneath that folder can be had."""
        self._url, self._scheme, self._root = url, url[:2], root

    def check_inside(self, key: str) -> PurePosixPath:
        path = PurePosixPath(key)
        if ".." in path.parts or not path.is_relative_to(self._root or ""):
            raise InputError(OUTSIDE_THE_ROOT)
        return path.relative_to(self._root or "")

    def find(self, key: str) -> Stored | None:
        self._refuse_policy_above(key)
        found = self._head(key) if key else None
        # Some programs mark a folder with an empty object.
        return found if found and found.size else None

    def has(self, key: str) -> bool:
        return self._head(key) is not None

    def walk(self, folder: str, wanted: Callable[[str], bool]) -> Iterator[Stored]:
        self._refuse_policy_above(posixpath.join(folder, POLICY_FILE))
        with self._explained():
            for page in self._client.list(folder or None, chunk_size=1000):
                for each in page:
                    name = each["path"][len(folder) :].lstrip("/")
                    inner, last = posixpath.split(name)
                    if last == POLICY_FILE and self._root is not None and wanted(inner):
                        raise InputError(UNDER_A_POLICY)
                    yield Stored(each["path"], each["size"], each["e_tag"], name)

    def open(self, file: Stored) -> IO[bytes]:
        route = self.check_inside(file.key)
        if self._root is not None:
            refuse_hidden(route)
        stream = _Ranges(lambda start, stop: self._fetch(file, start, stop), file.size)
        return io.BytesIO(stream.read()) if file.size <= _SMALL_OBJECT else stream  # type: ignore[return-value]

    def open_each(self, files: Sequence[Stored]) -> Iterator[Callable[[], IO[bytes]]]:
        """Small objects are fetched ahead, as each costs a round trip and little else."""
        with ThreadPoolExecutor(_FETCHED_AHEAD) as pool:
            opening: deque[Future[IO[bytes]]] = deque()
            for file in files:
                opening.append(pool.submit(self.open, file))
                if len(opening) > _FETCHED_AHEAD:
                    yield opening.popleft().result
            yield from (each.result for each in opening)

    def _refuse_policy_above(self, key: str) -> None:
        route = self.check_inside(key)
        for folder in route.parents if self._root is not None else ():
            if self._head(str(PurePosixPath(self._root or "", folder, POLICY_FILE))):
                raise InputError(UNDER_A_POLICY)

    def _head(self, key: str) -> Stored | None:
        with self._explained(), suppress(FileNotFoundError):
            facts = self._client.head(key)
            return Stored(key, facts["size"], facts["e_tag"])
        return None

    def _fetch(self, file: Stored, start: int, stop: int) -> Any:
        from obstore.exceptions import GenericError, PreconditionError

        options = {"range": (start, stop), "if_match": file.version}
        with self._explained():
            for tries_left in reversed(range(_BROKEN_BODIES)):
                try:
                    reply = self._client.get(file.key, options=options)
                except (PreconditionError, FileNotFoundError):
                    raise changed(file) from None
                # Not every server heeds If-Match.
                if (reply.meta["size"], reply.meta["e_tag"]) != (file.size, file.version):
                    raise changed(file)
                try:
                    return reply.bytes()
                except GenericError:
                    if not tries_left:
                        raise

    @cached_property
    def _client(self) -> Any:
        from obstore.store import from_url

        endpoints = (os.environ.get(name, "") for name in _ENDPOINTS[self._scheme])
        client_options: Any = {"timeout": timedelta(minutes=5), "read_timeout": "30s"}
        if any(endpoint.startswith("http://") for endpoint in endpoints):
            client_options["allow_http"] = True
        retries: Any = {"max_retries": RETRIES, "retry_timeout": timedelta(minutes=3)}
        return from_url(self._url, client_options=client_options, retry_config=retries)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """The library's own text holds the endpoint and the server's reply: not for submitters."""
        from obstore import exceptions

        try:
            yield
        except InputError:
            raise
        except (exceptions.BaseError, OSError, ValueError) as error:
            status = re.search(r"status code: (\d{3}[A-Za-z ]*)", str(error))
            if "NoSuchBucket" in str(error) or "ContainerNotFound" in str(error):
                cause = "there is no such bucket"
            elif status is not None:
                cause = f"the server answered {status[1].strip()}"
            elif "error sending request" in str(error).lower():
                cause = "no server answered"
            else:
                cause = "the request failed"
            advice = f"check the host's {_SETTINGS[self._scheme]}"
            raise InputError(f"cannot open the bucket: {cause}; {advice}") from None


class _Ranges(io.RawIOBase):
    """Fetches just the bytes that are read."""

    def __init__(self, fetch: Callable[[int, int], Any], size: int) -> None:
        self._fetch, self._size, self._position = fetch, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError("a position before the start")
        self._position = position
        return position

    def read(self, size: int = -1, /) -> bytes:
        start = self._position
        stop = self._size if size < 0 else min(self._size, start + size)
        self._position = max(start, stop)
        starts = range(start, stop, _LARGEST_REQUEST)
        return b"".join(self._fetch(at, min(stop, at + _LARGEST_REQUEST)) for at in starts)

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, buffer: Any, /) -> int:
        content = self.read(len(buffer))
        buffer[: len(content)] = content
        return len(content)
