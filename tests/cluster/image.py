"""A Dockerfile without a container engine: its steps and commands, each under `chroot`.

In place of the base image stand this machine's /usr, beneath a layer that takes all writes, and
a Python that borrows the tests' packages.
"""

import shlex
import shutil
import subprocess
import sys
import sysconfig
import venv
from contextlib import ExitStack
from pathlib import Path

import certifi
import pytest

from tests.cluster.manifests import ROOT, build_steps
from tests.cluster.namespaces import Machine

PYTHON = "opt/python"
ETC = ("alternatives", "ld.so.cache", "login.defs", "nsswitch.conf", "skel")
# For the last one, pip takes 0 to mean "no isolation".
OFFLINE = {"PIP_NO_INDEX": "1", "PIP_DISABLE_PIP_VERSION_CHECK": "1", "PIP_NO_BUILD_ISOLATION": "0"}


class Image:
    def __init__(self, folder, dockerfile="Dockerfile"):
        self.folder = folder
        self.user, self.workdir = "0", "/"
        self.environment = {"PATH": f"/{PYTHON}/bin:/usr/local/bin:/usr/bin:/usr/sbin:/bin:/sbin"}
        _lay_base(folder)
        with ExitStack() as cleanup:
            builder = Sandbox(self, folder, cleanup)
            for keyword, text in build_steps(dockerfile):
                self._follow(keyword, text, builder)

    def container(self, name, cleanup, shm_size="64m"):
        """A copy to run in. Docker, too, fills a new volume from the image's folder."""
        folder = self.folder.with_name(name)
        subprocess.run(["cp", "--archive", self.folder, folder], check=True)
        return Sandbox(self, folder, cleanup, shm_size)

    def _follow(self, keyword, text, builder):
        match keyword:
            case "RUN" if text.startswith("apt-get "):
                pass  # It needs Debian's archive.
            case "RUN":
                builder.run("sh", "-c", text, **OFFLINE)
            case "COPY":
                *sources, target = shlex.split(text)
                for source in sources:
                    builder.copy_in(ROOT / source, target)
            case "ENV":
                self.environment.update(pair.split("=", 1) for pair in shlex.split(text))
            case "USER":
                self.user = text
            case "WORKDIR":
                self.workdir = text
            case _:
                assert keyword in ("FROM", "EXPOSE", "CMD"), f"{keyword} is not imitated"


class Sandbox:
    """A machine whose commands see only the folder, and run as the image says."""

    def __init__(self, image, folder, cleanup, shm_size="64m"):
        self.image, self.folder = image, folder
        self.machine = Machine(folder.name)
        cleanup.callback(self.machine.destroy)
        layers = f"lowerdir=/usr,upperdir={folder}/.usr/upper,workdir={folder}/.usr/work"
        try:
            self._mount("/usr", "--types", "overlay", "--options", layers, "none")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"an overlay mount is refused: {error.stderr}")
        self._mount("/proc", "--types", "proc", "none")
        self._mount("/dev", "--rbind", "/dev")
        self._mount("/dev/shm", "--types", "tmpfs", "--options", f"size={shm_size}", "none")
        for path in {Path(sysconfig.get_path("purelib")), Path(sys.base_prefix)}:
            if not path.is_relative_to("/usr"):
                self.bind(path, path)

    def path(self, inside):
        """Where the tests find what the container has there."""
        return Path(f"/proc/{self.machine.pid}/root{self.folder}/{inside}")

    def bind(self, source, target, read_only=True):
        """As under Docker, missing folders on the way are made by root."""
        point = self.path(target)
        point.parent.mkdir(parents=True, exist_ok=True)
        (point.mkdir if Path(source).is_dir() else point.touch)(exist_ok=True)
        self._mount(target, "--bind", "--read-only" if read_only else "--rw", source)

    def copy_in(self, source, target):
        if source.is_dir():
            ignored = shutil.ignore_patterns("__pycache__")
            shutil.copytree(source, self.path(target), ignore=ignored, dirs_exist_ok=True)
        else:
            self.path(target.rpartition("/")[0]).mkdir(parents=True, exist_ok=True)
            shutil.copy(source, self.path(target))

    def run(self, *command, **variables):
        try:
            return self.machine.run(*self._as_image(command, variables)).stdout
        except subprocess.CalledProcessError as error:
            pytest.fail(f"{command} failed:\n{error.stdout}{error.stderr}")

    def start(self, *command, **variables):
        # At Ray's own niceness, any other busy test would starve the actors.
        variables |= {"RAY_worker_niceness": "0", "PYTHONUNBUFFERED": "1"}
        with (self.folder / "log").open("a") as log:
            quiet = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            return self.machine.start(self._as_image(command, variables), **quiet)

    def _mount(self, target, *options):
        self.machine.run("mount", *options, f"{self.folder}/{target}")

    def _as_image(self, command, variables):
        pairs = [f"{name}={value}" for name, value in (self.image.environment | variables).items()]
        user = f"--userspec={self.image.user}:{self.image.user}"
        return ["chroot", user, self.folder, "env", "-iC", self.image.workdir, *pairs, *command]


def _lay_base(root):
    for name in ("etc", "dev", "home", "proc", "tmp", "usr", ".usr/upper", ".usr/work"):
        (root / name).mkdir(parents=True)
    (root / "tmp").chmod(0o1777)
    (root / "root").mkdir(mode=0o711)  # This machine's Python may lie below it.
    for name in ("bin", "sbin", "lib", "lib64"):
        (root / name).symlink_to(f"usr/{name}")
    found = [path for name in ETC if (path := Path("/etc", name)).exists()]
    subprocess.run(["cp", "--archive", *found, root / "etc"], check=True)
    (root / "etc/ssl/certs").mkdir(parents=True)
    shutil.copy(certifi.where(), root / "etc/ssl/certs/ca-certificates.crt")
    (root / "etc/passwd").write_text("root:x:0:0::/root:/bin/bash\n")
    (root / "etc/group").write_text("root:x:0:\n")
    (root / "etc/hosts").write_text("127.0.0.1 localhost\n")

    venv.create(root / PYTHON, symlinks=True)
    # This lends the dependencies, but not the editable install, which needs its own .pth file.
    packages = next((root / PYTHON / "lib").glob("*/site-packages"))
    (packages / "lent.pth").write_text(sysconfig.get_path("purelib"))
    for name in ("pip", "ray"):
        script = shutil.copy(Path(sysconfig.get_path("scripts"), name), root / PYTHON / "bin")
        _, body = Path(script).read_text().split("\n", 1)
        Path(script).write_text(f"#!/{PYTHON}/bin/python\n{body}")
