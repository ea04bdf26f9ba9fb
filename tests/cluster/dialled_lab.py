"""Three hospitals behind firewalls, which dial a service over TLS from the small package.

north, south ─────────────► api ◄──► head (Ray)
west ────────► proxy ─────►
"""

import os
import shutil
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import yaml

from tests.cluster import namespaces
from tests.cluster.lab import SITES, Lab, wait_for
from tests.cluster.manifests import ROOT
from tests.sites.hospitals import patients

SITE_PROGRAMS = ROOT / ".venv-site/bin"
SERVICE_PORT = 8000
PROXY_PORT = 8888
BEHIND_THE_PROXY = "west"
HANG_SECONDS = 4
_PROXY_SETTINGS = f"Port {PROXY_PORT}\nConnectPort {SERVICE_PORT}\nLogLevel Connect\nTimeout 600\n"


def why_not_possible():
    """The reason that this machine cannot build the lab, or None."""
    if reason := namespaces.why_not_possible():
        return reason
    if not (SITE_PROGRAMS / "dfal").exists():
        return "the small package is not installed: run 'make setup-site'"
    for tool in ("nft", "openssl", "tinyproxy"):
        if shutil.which(tool) is None:
            return f"'{tool}' is not installed"
    return None


class DialledLab(Lab):
    machine_names = ("head", "api", "proxy", *SITES, "user")
    scheme = "https"

    def __init__(self, cleanup, impatient):
        self.tables = {site: patients(seed) for seed, site in enumerate(SITES)}
        super().__init__(cleanup, impatient)

    def run_at(self, site, program, *arguments):
        """Run a program of the small package's environment on a site's machine."""
        variables = [f"{name}={value}" for name, value in self._site_environment(site).items()]
        command = ["env", "-iC", self._inside("/data"), *variables, SITE_PROGRAMS / program]
        return self.machines[site].run(*command, *arguments).stdout

    def connected_sites(self):
        """None while the service is down."""
        with suppress(httpx.HTTPError):
            sites = self.request("GET", "/v1/sites").raise_for_status().json()["sites"]
            return {site["name"] for site in sites if site["connected"]}

    def wait_until_ready(self):
        wait_for(lambda: self.connected_sites() == set(SITES), "all sites to connect")

    def _start_containers(self):
        self._start_from_compose("head", "--include-dashboard=false")
        self._issue_certificates()
        self._start_proxy()
        with ThreadPoolExecutor() as pool:
            key_lines = "".join(pool.map(self._initialise_site, SITES))
            list(pool.map(self._write_policy, SITES, [key_lines] * len(SITES)))
        self._start_service(key_lines)
        for site in SITES:
            self._start_site(site)

    def _issue_certificates(self):
        """A private authority signs the service's. Everyone gets the authority's."""

        def issue(name, *options):
            request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1"
            files = ["-subj", f"/CN={name}", "-out", f"{name}.pem", "-keyout", f"{name}.key"]
            command = [*request.split(), *files, *options]
            subprocess.run(command, cwd=self.folder("api"), check=True, capture_output=True)

        issue("authority", "-addext", "keyUsage=critical,keyCertSign")
        issue(
            "service",
            *("-CA", "authority.pem", "-CAkey", "authority.key"),
            *("-addext", f"subjectAltName=DNS:api,IP:{self.addresses['api']}"),
            *("-addext", "basicConstraints=critical,CA:FALSE"),
        )
        shutil.copy(self.folder("api") / "authority.pem", self.base)

    def _start_proxy(self):
        (self.folder("proxy") / "tinyproxy.conf").write_text(_PROXY_SETTINGS)
        command = ["tinyproxy", "-d", "-c", self.base / "m/tinyproxy.conf"]
        self._start("proxy", command, {"PATH": os.environ["PATH"]})

    def _initialise_site(self, site):
        """Gives the line with its public key."""
        self.tables[site].write_csv(self.folder(site) / "data/patients.csv")
        if site == BEHIND_THE_PROXY:
            self.machines[site].allow_only(self.addresses["proxy"], PROXY_PORT)
        else:
            self.machines[site].allow_only(self.addresses["api"], SERVICE_PORT)
        return self.run_at(site, "dfal", "site", "init", ".", "--name", site)

    def _write_policy(self, site, key_lines):
        policy = yaml.safe_load(self.run_at(site, "dfal", "policy", "draft"))
        policy["group"] = yaml.safe_load(key_lines)
        (self.folder(site) / "data/dfal-policy.yaml").write_text(yaml.safe_dump(policy))

    def _start_service(self, key_lines):
        (self.folder("api") / "sites.txt").write_text(key_lines)
        own = self.base / "m"
        self._start_from_compose(
            "api",
            *("--sites", own / "sites.txt"),
            *("--tls-cert", own / "service.pem", "--tls-key", own / "service.key"),
            *(("--hang-timeout", HANG_SECONDS) if self._impatient else ()),
        )

    def _start_site(self, site):
        command = [SITE_PROGRAMS / "dfal", "site", "run", self._inside("/data")]
        command += ["--url", f"https://api:{SERVICE_PORT}", "--ca", self.base / "authority.pem"]
        self._start(site, command, self._site_environment(site))

    def _site_environment(self, site):
        """It has no token, and no PYTHONPATH that could lend it a package."""
        variables = {"PATH": os.environ["PATH"], "HOME": f"{self.base}/m/home"}
        if "NUMBA_CACHE_DIR" in os.environ:
            variables["NUMBA_CACHE_DIR"] = os.environ["NUMBA_CACHE_DIR"]
        if site == BEHIND_THE_PROXY:
            variables["HTTPS_PROXY"] = f"http://proxy:{PROXY_PORT}"
        return variables

    def _trust(self):
        return ssl.create_default_context(cafile=self.base / "authority.pem")
