"""Machines made of Linux namespaces, joined by a switch that leads nowhere."""

import ctypes
import functools
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil

# Process 1 of a machine. It reaps orphans, and ends with its parent, taking the machine along.
INIT = (
    "import signal, sys; signal.signal(signal.SIGCHLD, signal.SIG_IGN); "
    "print(flush=True); sys.stdin.read()"
)
UNSHARE = ["unshare", "--net", "--mount", "--uts", "--pid", "--fork", "--mount-proc"]
_FIREWALL = """
table inet firewall {{
    chain inbound {{
        type filter hook input priority filter; policy drop;
        iif lo accept; ct state established accept;
    }}
    chain outbound {{
        type filter hook output priority filter; policy drop;
        oif lo accept; ip daddr {address} tcp dport {port} accept;
    }}
}}
"""


@functools.cache
def why_not_possible():
    """The reason that this machine cannot build namespaces, or None."""
    if sys.platform != "linux" or os.geteuid() != 0:
        return "network namespaces need root on Linux"
    for tool in ("ip", "unshare", "nsenter"):
        if shutil.which(tool) is None:
            return f"'{tool}' is not installed"
    trial = [*UNSHARE, "ip", "link", "add", "type", "veth"]
    outcome = subprocess.run(trial, capture_output=True, text=True)
    return f"namespaces are refused: {outcome.stderr.strip()}" if outcome.returncode else None


class Machine:
    """Its own network, mounts, host name and processes."""

    def __init__(self, name):
        self.name = name
        self._holder = subprocess.Popen(
            [*UNSHARE, sys.executable, "-S", "-c", INIT],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        self._holder.stdout.readline()
        self._children = []
        self.pid = psutil.Process(self._holder.pid).children()[0].pid
        self.run("sh", "-c", f"echo {name} > /proc/sys/kernel/hostname")
        # Without IPv6's own chatter, every packet on a link was sent by a program.
        quiet = "/proc/sys/net/ipv6/conf/default/disable_ipv6"
        self.run("sh", "-c", f"[ ! -e {quiet} ] || echo 1 > {quiet}")
        self.run("ip", "link", "set", "lo", "up")

    def run(self, *command):
        return subprocess.run(self._inside(command), check=True, capture_output=True, text=True)

    def start(self, command, **options):
        self._children.append(subprocess.Popen(self._inside(command), **options))
        return self._children[-1]

    def processes(self):
        """Everything that runs here but process 1, as seen from outside."""
        space = os.readlink(f"/proc/{self.pid}/ns/pid")
        found = []
        for process in psutil.process_iter():
            with suppress(OSError, psutil.Error):
                inside = os.readlink(f"/proc/{process.pid}/ns/pid") == space
                if inside and process.pid != self.pid and process.status() != "zombie":
                    found.append(process)
        return found

    def find(self, text):
        """The processes whose command line holds the text."""
        found = []
        for process in self.processes():
            with suppress(psutil.Error):
                if text in " ".join(process.cmdline()):
                    found.append(process)
        return found

    def allow_only(self, address, port):
        """A firewall. Nothing comes in unasked, and connections go out to one place alone."""
        self.run("nft", _FIREWALL.format(address=address, port=port))

    @contextmanager
    def slow_uplink(self, kilobits):
        shaping = ["tbf", "rate", f"{kilobits}kbit", "burst", "2kb", "limit", "1mb"]
        self.run("tc", "qdisc", "add", "dev", "eth0", "root", *shaping)
        try:
            yield
        finally:
            self.run("tc", "qdisc", "delete", "dev", "eth0", "root")

    def traffic(self):
        """Bytes and packets that have left through `eth0`, and bytes that have come in."""
        with open(f"/proc/{self.pid}/net/dev") as table:
            row = next(line for line in table if "eth0:" in line).split(":")[1].split()
        return {"sent": int(row[8]), "packets_sent": int(row[9]), "received": int(row[0])}

    @contextmanager
    def network(self):
        """Sockets that this thread opens meanwhile belong to this machine."""
        with open("/proc/thread-self/ns/net") as ours, open(f"/proc/{self.pid}/ns/net") as theirs:
            _enter(theirs)
            try:
                yield
            finally:
                _enter(ours)

    def destroy(self):
        self._holder.stdin.close()
        for child in self._children:
            child.wait()
        self._holder.wait()
        self._holder.stdout.close()

    def _inside(self, command):
        spaces = ["--net", "--mount", "--uts", "--pid"]
        return ["nsenter", "--target", str(self.pid), *spaces, *map(str, command)]


class Switch(Machine):
    """A bridge. It has no uplink, so nothing that is plugged into it can reach anything else."""

    def __init__(self):
        super().__init__("switch")
        self.run("ip", "link", "add", "bridge0", "up", "type", "bridge")

    def plug(self, machine, address):
        peer = ["peer", "name", "eth0", "netns", str(machine.pid)]
        command = ["ip", "link", "add", "name", machine.name, "type", "veth", *peer]
        subprocess.run(["nsenter", "--target", str(self.pid), "--net", *command], check=True)
        self.run("ip", "link", "set", "dev", machine.name, "master", "bridge0", "up")
        machine.run("ip", "address", "add", f"{address}/24", "dev", "eth0")
        machine.run("ip", "link", "set", "eth0", "up")

    def cut(self, machine):
        """Drop the machine's packets silently: its own link stays up."""
        self.run("ip", "link", "set", "dev", machine.name, "nomaster")

    def heal(self, machine):
        self.run("ip", "link", "set", "dev", machine.name, "master", "bridge0")


def _enter(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
        raise OSError(ctypes.get_errno(), "setns failed")
