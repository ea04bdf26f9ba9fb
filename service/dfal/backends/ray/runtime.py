"""Start Ray inside this process's lifetime, or join a cluster."""

import atexit
import fcntl
import logging
import os
import secrets
import shutil
import signal
import site
import socket
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import psutil
import ray
from ray._private import auto_init_hook, ray_constants, worker
from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

from dfal.backends.socket_folders import temporary_parent
from dfal_workers.actor import REAL_HOME_VARIABLE
from dfal_workers.errors import InputError
from dfal_workers.mail import NAMESPACE

_FOLDER_PREFIX = "dfal-ray-"
_START_ATTEMPTS = 3
_LONGEST_PARENT = 14  # Ray's sockets lie several folders below it.

_lock = threading.RLock()
_current: "RayRuntime | None" = None


class RayUnavailableError(InputError):
    """Ray cannot be started or joined. The message gives the cause."""


def this_node() -> Any:
    """Ray's record of the node that this process is attached to. It has no public accessor."""
    return worker.global_worker.node


class RayRuntime:
    """This process's connection to Ray."""

    def __init__(self, address: str | None, cleanup: ExitStack) -> None:
        self.address = address
        url = this_node().webui_url
        self.dashboard_url: str | None = f"http://{url}" if url else None
        self._cleanup = cleanup
        self._node = this_node()
        self._owner = os.getpid()

    @property
    def connected(self) -> bool:
        return bool(ray.is_initialized()) and this_node() is self._node

    def healthy(self) -> bool:
        """Whether the head answers within two seconds and counts this machine as alive."""
        try:
            machine = ray.NodeID.from_hex(self._node.node_id)
            return self.connected and all(self._node.get_gcs_client().check_alive([machine], 2))
        except Exception:
            return False

    def shutdown(self) -> None:
        """Stop what `start_ray` started. A Ray that the user started is left alone."""
        global _current
        if os.getpid() != self._owner:
            return
        with _lock:
            if _current is self:
                _current = None
            atexit.unregister(self.shutdown)
            self._cleanup.close()


def start_ray(address: str | None = None, dashboard: bool = False) -> RayRuntime:
    """Join the cluster at `address`, or start one that stays on this machine.

    A process has one Ray: later calls return the first one's runtime.
    """
    global _current
    with _lock:
        if _current is not None and not _current.connected:
            _current.shutdown()
        if _current is not None:
            if address is not None and address != _current.address:
                _require_connected_to(address)
            return _current
        with ExitStack() as cleanup:
            if ray.is_initialized():
                if address is not None:
                    _require_connected_to(address)
            elif address is None:
                _embed_patiently(dashboard, cleanup)
            else:
                _join(address, cleanup)
            _current = RayRuntime(address, cleanup.pop_all())
        atexit.register(_current.shutdown)
        return _current


def _require_connected_to(address: str) -> None:
    actual = ray.get_runtime_context().gcs_address
    if address not in ("auto", actual):
        raise RayUnavailableError(
            f"cannot join Ray at '{address}': this process already uses the Ray at {actual}"
        )


def _embed_patiently(dashboard: bool, cleanup: ExitStack) -> None:
    """Now and then a start runs into Ray's fixed time limit, and a fresh one then succeeds."""
    for attempts_left in reversed(range(_START_ATTEMPTS)):
        try:
            return _embed(dashboard, cleanup)
        except RayUnavailableError:
            if not attempts_left:
                raise
            cleanup.close()


def _embed(dashboard: bool, cleanup: ExitStack) -> None:
    folder = _scratch_folder(cleanup)
    # Finding this file in its home is the only thing that stops Ray probing cloud metadata.
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    variables = {
        "HOME": str(folder),
        REAL_HOME_VARIABLE: os.path.expanduser("~"),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Also on Linux: listen on loopback only.
        # At Ray's default of 15, any other busy program on the machine starves the actors.
        "RAY_worker_niceness": os.environ.get("RAY_worker_niceness", "5"),  # noqa: SIM112
        **_token_variables(dashboard),
    }
    AuthenticationTokenLoader.instance().reset_cache()
    cleanup.callback(AuthenticationTokenLoader.instance().reset_cache)
    cleanup.callback(setattr, ray_constants, "ENABLE_RAY_CLUSTER", ray_constants.ENABLE_RAY_CLUSTER)
    ray_constants.ENABLE_RAY_CLUSTER = False
    cleanup.callback(_stop_embedded, folder)
    try:
        _initialise(variables, address="local", include_dashboard=dashboard, _temp_dir=str(folder))
    except Exception as error:  # Ray raises plain `Exception` when a busy machine starts slowly.
        raise RayUnavailableError(f"Ray did not start: {error}") from error


def _token_variables(dashboard: bool) -> dict[str, str]:
    """A dashboard asks its visitor for the token, so it takes the one in Ray's usual file."""
    if "RAY_AUTH_TOKEN" in os.environ or "RAY_AUTH_TOKEN_PATH" in os.environ:
        return {}
    token = secrets.token_hex(32)
    if dashboard:
        path = Path(os.path.expanduser("~/.ray/auth_token"))
        with suppress(OSError):
            path.parent.mkdir(exist_ok=True)
            with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
                file.write(token)
        with suppress(OSError):
            token = path.read_text().strip() or token
    return {"RAY_AUTH_TOKEN": token}


def _scratch_folder(cleanup: ExitStack) -> Path:
    """A private folder, locked while in use so that one left by `kill -9` can be told apart."""
    parent = temporary_parent(_LONGEST_PARENT)
    for marker in parent.glob(f"{_FOLDER_PREFIX}*/in-use"):
        with suppress(OSError), marker.open() as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if marker.stat().st_uid == os.getuid():
                shutil.rmtree(marker.parent)
    folder = Path(tempfile.mkdtemp(prefix=_FOLDER_PREFIX, dir=parent))
    fcntl.flock(cleanup.enter_context((folder / "new").open("w")), fcntl.LOCK_EX)
    (folder / "new").rename(folder / "in-use")
    cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _stop_embedded(folder: Path) -> None:
    """Ray does not wait for its workers and agents, which would write to the folder again."""
    family: list[psutil.Process] = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if any(str(folder) in word for word in child.cmdline()):
                family += [child, *child.children(recursive=True)]
    for process in family:
        with suppress(psutil.Error):
            if process.status() == psutil.STATUS_STOPPED:
                process.kill()
    node = this_node()
    if node is not None and node.get_temp_dir_path() == str(folder):
        ray.shutdown()
    for process in family:
        with suppress(psutil.Error):
            process.kill()


def _join(address: str, cleanup: ExitStack) -> None:
    if address != "auto":
        _require_listener(address)
    try:
        _initialise({}, address=address)
    except (ConnectionError, RuntimeError, ValueError) as error:
        ray.shutdown()
        cause = " ".join(str(error.__cause__ or error).split())
        raise RayUnavailableError(
            f"cannot join Ray at '{address}': {cause} This machine must be part of the cluster "
            "('ray start --address=… --num-cpus=0') and hold its token (RAY_AUTH_TOKEN)."
        ) from error
    cleanup.callback(ray.shutdown)


def _require_listener(address: str) -> None:
    """Ray itself retries a wrong address for minutes."""
    try:
        parts = urlsplit(f"//{address}")
        host = parts.hostname
        port = parts.port
    except ValueError:
        host = port = None
    if "://" in address or host is None or port is None:
        raise RayUnavailableError(
            f"'{address}' is not a Ray address: give the head's HOST:PORT, such as 10.0.0.1:6379, "
            "or 'auto' for the cluster that this machine is part of"
        )
    try:
        socket.create_connection((host, port), timeout=10).close()
    except OSError as error:
        raise RayUnavailableError(
            f"cannot reach Ray at '{address}': {error.strerror or error}"
        ) from None


def _initialise(variables: Mapping[str, str], **options: Any) -> None:
    # Under `uv run`, Ray would otherwise upload the current folder, data and all.
    ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = False
    # A call that came after the shutdown would otherwise start a Ray with none of these settings.
    auto_init_hook.enable_auto_connect = False
    # Ray prints news of dead workers on stdout, which may be a result, and has no setting for it.
    worker.print_to_stdstream = _log_news
    quiet = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}

    def initialise() -> None:
        with _environment({**quiet, **variables}), redirect_stdout(sys.stderr):
            ray.init(
                namespace=NAMESPACE, log_to_driver=False, logging_level=logging.ERROR, **options
            )

    if threading.current_thread() is not threading.main_thread():
        _on_lasting_thread(initialise)
        return
    handler = signal.getsignal(signal.SIGTERM)
    try:
        initialise()
    finally:
        # Ray's own handler exits through `atexit`, which is better than the default only.
        if handler not in (signal.SIG_DFL, None):
            signal.signal(signal.SIGTERM, handler)


def _log_news(data: Any, ignore_prefix: bool) -> None:
    logging.getLogger("dfal.ray").info("Ray: %s", " ".join(data["lines"]))


def _on_lasting_thread(action: Callable[[], None]) -> None:
    """Ray's processes die with the thread that started them, so that thread never ends."""
    outcome: Future[None] = Future()

    def act_and_stay() -> None:
        try:
            action()
        except BaseException as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(None)
            threading.Event().wait()

    threading.Thread(target=act_and_stay, name="dfal-ray-parent", daemon=True).start()
    outcome.result()


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
