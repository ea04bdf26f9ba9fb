"""The life of `dfal serve`: start in order, watch Ray, and stop with nothing left behind."""

import logging
import os
import signal
import socket
import ssl
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import FrameType

import uvicorn

from dfal.backends.switchboard import Switchboard
from dfal.inputs import resolved_root
from dfal.jobs.folder import StateFolder
from dfal.jobs.manager import JobManager
from dfal.jobs.settings import JobSettings
from dfal_api.app import create_app
from dfal_api.connections import Connection, Connections
from dfal_api.context import Context, HttpSettings
from dfal_api.site_keys import SiteKeys
from dfal_workers.data.storage.base import POLICY_FILE
from dfal_workers.dialling import pieces
from dfal_workers.dialling.addresses import is_loopback
from dfal_workers.errors import InputError
from dfal_workers.records import Record
from dfal_workers.site.policy.rules import read_policy

logger = logging.getLogger("dfal.serve")

_PROBE_SECONDS = 1.0
"""Soon enough to notice a lost Ray, and too seldom to cost anything."""
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class ServerSettings(Record):
    host: str
    port: int
    state_dir: Path
    tls_cert: Path | None = None
    tls_key: Path | None = None
    sites: Path | None = None
    address: str | None = None
    dashboard: bool = True
    placement_timeout: float | None = None
    call_timeout: float | None = None
    hang_timeout: float | None = None
    head_timeout: float = 30.0
    stop_timeout: float = 20.0


class Server(uvicorn.Server):
    def __init__(
        self, service: Context, tls: ssl.SSLContext | None = None, hang_timeout: float = 30.0
    ) -> None:
        """A site that answers no ping for `hang_timeout` seconds counts as lost."""
        app = create_app(service)
        self.connections = Connections(service.settings, tls, app.request_metrics.count)
        config = uvicorn.Config(
            app,
            http=partial(Connection, self.connections),  # type: ignore[arg-type]
            loop="asyncio",
            ws="websockets-sansio",
            ws_max_size=pieces.MOST_BYTES,
            ws_ping_interval=hang_timeout / 3,
            ws_ping_timeout=hang_timeout,
            ws_per_message_deflate=False,
            lifespan="off",
            log_level="warning",
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=3,
        )
        super().__init__(config)
        self._jobs = service.jobs

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        # Uvicorn would raise the signal again afterwards, before the jobs are put away.
        self.should_exit = True

    async def on_tick(self, counter: int) -> bool:
        self.connections.drop_stalled()
        return await super().on_tick(counter)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._jobs.suspend()
        await super().shutdown(sockets)
        self.connections.drop_all()


class RayWatch:
    """Asks Ray in the background, so that readiness costs a request nothing."""

    def __init__(self, probe: Callable[[], bool], patience: float) -> None:
        self.healthy = True
        self.lost = False
        self._probe = probe
        self._patience = patience

    def run(self, server: Server, stopping: threading.Event) -> None:
        failing_since = 0.0
        while not stopping.wait(_PROBE_SECONDS):
            if self.healthy:
                failing_since = time.monotonic()
            self.healthy = self._probe()
            if not self.healthy and time.monotonic() - failing_since > self._patience:
                logger.error("Ray's head is lost; start the service again to resume its jobs")
                self.lost = server.should_exit = True
                return


def serve(settings: ServerSettings, jobs: JobSettings, http: HttpSettings) -> int:
    """Returns the exit code: 0 after a signal, 1 after losing Ray's head."""
    root = resolved_root(jobs.data_root)
    tls = load_tls(settings.tls_cert, settings.tls_key)
    switchboard = Switchboard(SiteKeys(settings.sites)) if settings.sites else Switchboard()
    with ExitStack() as cleanup:
        listener = cleanup.enter_context(listen(settings.host, settings.port, bool(http.tokens)))
        _set_up_log()
        _say_what_jobs_can_read(root, settings.address is not None)
        _on_stop_signals(lambda *_: sys.exit(0))
        bound, port = listener.getsockname()[:2]
        http = replace(http, loopback=is_loopback(bound))
        if http.loopback:
            http = replace(http, allowed_hosts=(*http.allowed_hosts, settings.host))
        manager = JobManager(StateFolder(settings.state_dir), jobs)

        # A job that outlasts the stop timeout must not start a second Ray with its next call.
        os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"
        from dfal.backends.ray.backend import RayBackend
        from dfal.backends.ray.runtime import start_ray

        runtime = start_ray(settings.address, settings.dashboard)
        cleanup.callback(runtime.shutdown)
        backend = RayBackend(
            warm=True,
            placement_timeout=settings.placement_timeout,
            call_timeout=settings.call_timeout,
            hang_timeout=settings.hang_timeout,
            switchboard=switchboard,
        )
        cleanup.callback(backend.close)
        watch = RayWatch(runtime.healthy, settings.head_timeout)
        service = Context(manager, http, lambda: watch.healthy, runtime.dashboard_url, switchboard)
        server = Server(service, tls, backend.deadlines.hang)
        _on_stop_signals(server.handle_exit)
        cleanup.callback(manager.close, settings.stop_timeout)
        manager.start(backend, runtime.healthy)
        threading.Thread(target=watch.run, args=(server, manager.stopping), daemon=True).start()

        name = f"[{settings.host}]" if ":" in settings.host else settings.host
        print(f"dfal service:  {'https' if tls else 'http'}://{name}:{port}")
        print(f"Ray dashboard: {_describe_dashboard(runtime.dashboard_url)}", flush=True)
        if not http.loopback and not tls:
            logger.warning("without TLS, the token and all requests cross the network readable")
        server.run([listener])
    return int(watch.lost)


def listen(host: str, port: int, has_tokens: bool) -> socket.socket:
    """Bound before Ray starts, so that a port in use is reported at once."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        if not has_tokens and not is_loopback(str(address[0])):
            raise InputError(
                f"set DFAL_TOKEN or --tokens to listen on {host}, which others can reach"
            )
        listener = socket.create_server(address, family=family, backlog=2048)
    except OSError as error:
        raise InputError(f"cannot listen on {host}, port {port}: {error.strerror}") from None
    # Connections inherit this. Without it, a response written in two parts waits 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _say_what_jobs_can_read(root: Path | str, on_cluster: bool) -> None:
    try:
        policy = read_policy(root)
    except InputError as error:
        logger.error("the policy cannot be read, so it refuses every job: %s", error)
        return
    if policy is not None:
        logger.info("jobs can read only the tables of %s/%s", root, POLICY_FILE)
        return
    others = ", and under the root of each host that has none" if on_cluster else ""
    logger.warning(
        "there is no %s, so submitters can read everything under the data root %s%s; "
        "'dfal policy draft' starts one",
        *(POLICY_FILE, root, others),
    )


def _describe_dashboard(url: str | None) -> str:
    if url is None:
        return "off"
    usual = os.environ.get("RAY_AUTH_TOKEN_PATH", "~/.ray/auth_token")
    where = "RAY_AUTH_TOKEN" if "RAY_AUTH_TOKEN" in os.environ else usual
    return f"{url}  (it asks for the token in {where})"


def load_tls(certificate: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if certificate is None:
        if key is not None:
            raise InputError("--tls-key goes with --tls-cert")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"cannot use {certificate} and {key or 'the key in it'} as a PEM certificate and an "
            f"unencrypted key: {error.strerror}"
        ) from None
    return context


def _on_stop_signals(handler: Callable[[int, FrameType | None], None]) -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, handler)


def _set_up_log() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    package = logging.getLogger("dfal")
    package.addHandler(handler)
    package.setLevel(logging.INFO)
    package.propagate = False
