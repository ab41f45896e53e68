"""An isolated network lab that runs either Turnout or stock Open vSwitch."""

from __future__ import annotations

import argparse
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

OVS_SCHEMA = "/usr/share/openvswitch/vswitch.ovsschema"
OVS_PLAIN = "/usr/lib/openvswitch-switch/ovs-vswitchd"
OVS_DPDK = "/usr/lib/openvswitch-switch-dpdk/ovs-vswitchd-dpdk"


class Failed(Exception):
    """A step of a check did not give the expected result."""


def run(command: str | Sequence[object], *, netns: str | None = None, check: bool = True,
        timeout: float = 60, stdin: str | None = None,
        env: dict[str, str] | None = None) -> str:
    """Runs a command without a shell and returns its standard output."""
    argv = shlex.split(command) if isinstance(command, str) else [str(a) for a in command]
    if netns:
        argv = ["ip", "netns", "exec", netns, *argv]
    try:
        done = subprocess.run(argv, capture_output=True, text=True, timeout=timeout,
                              input=stdin, env=env, errors="replace", check=False)
    except subprocess.TimeoutExpired:
        raise Failed(f"no answer in {timeout} s: {shlex.join(argv)[:200]}") from None
    if check and done.returncode:
        raise Failed(f"{shlex.join(argv)[:200]}: {(done.stderr or done.stdout).strip()[-300:]}")
    return done.stdout


def wait_for(what: str, holds: Callable[[], object], seconds: float = 10) -> None:
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise Failed(f"timed out waiting for {what}")
        time.sleep(0.02)


def wait_for_end(pid: int) -> None:
    wait_for("the daemon to end", lambda: not Path(f"/proc/{pid}").exists())


def kill_daemons(pidfiles: Iterable[Path]) -> None:
    for pidfile in pidfiles:
        pid = int(pidfile.read_text())
        try:
            os.kill(pid, signal.SIGKILL)
        except ProcessLookupError:
            continue
        wait_for_end(pid)


def need(*packages: str) -> None:
    """Installs missing Debian packages. Call it before `isolate`."""
    missing = [p for p in packages if "ok installed" not in run(
        ["dpkg-query", "-Wf", "${Status}", p], check=False)]
    if not missing:
        return
    # The lab starts its own daemons, so the packages' services must stay down.
    policy = Path("/usr/sbin/policy-rc.d")
    ours = not policy.exists()
    if ours:
        policy.write_text("#!/bin/sh\nexit 101\n")
        policy.chmod(0o755)
    try:
        env = {**os.environ, "DEBIAN_FRONTEND": "noninteractive"}
        run("apt-get update", timeout=300, check=False)
        run(["apt-get", "-o", "DPkg::Lock::Timeout=600", "install", "-y",
             "--no-install-recommends", *missing], timeout=1500, env=env)
    finally:
        if ours:
            policy.unlink()


def isolate() -> None:
    """Restarts this script in new network, mount and PID namespaces.

    No packet can leave the lab, and every process, device, namespace and
    scratch file in it goes away when the script ends.
    """
    if os.environ.get("LAB_ISOLATED"):
        run("mount -t sysfs sysfs /sys")
        run("mount -t bpf bpf /sys/fs/bpf")
        run("mount -t tmpfs tmpfs /run")
        run("ip link set lo up")
        return
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    with tempfile.TemporaryDirectory(prefix="lab", ignore_cleanup_errors=True) as scratch:
        env = {**os.environ, "LAB_ISOLATED": "1", "TMPDIR": scratch}
        # The shell is PID 1 inside and reaps the daemons that detach.
        code = subprocess.call(
            ["setpriv", "--pdeathsig", "KILL",
             "unshare", "--net", "--mount", "--pid", "--kill-child", "--mount-proc",
             "sh", "-c", '"$@"; exit $?', "lab", sys.executable, *sys.argv], env=env)
    sys.exit(code)


def add_host(name: str, address: str, netns: str | None = None) -> str:
    """Makes host `name` with `eth0`; returns the veth end that joins a switch in `netns`."""
    link = f"{name}-sw"
    run(f"ip netns add {name}")
    run(f"ip link add {link} type veth peer name eth0 netns {name}", netns=netns)
    run(f"ip link set {link} up", netns=netns)
    run("ip link set lo up", netns=name)
    run("ip link set eth0 up", netns=name)
    run(f"ip addr add {address} dev eth0", netns=name)
    return link


def add_bin_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--bin", type=lambda path: Path(path).resolve(),
                        default=Path(__file__).resolve().parents[2] / "target/release",
                        help="the folder with Turnout's programs")


class Switch:
    """One switch daemon with private run, log and database folders.

    `own_tools` picks Turnout's vsctl and ofctl over the stock ones, and `netns` is where the
    daemon runs.
    """

    dpdk_flags = "--no-pci --in-memory"

    def __init__(self, kind: str, bin_dir: Path, *, dummy: bool, dpdk: bool) -> None:
        self.kind, self.bin_dir = kind, bin_dir
        self.dummy, self.dpdk = dummy, dpdk
        self.own_tools = False
        self.netns: str | None = None
        self.dir = Path(tempfile.mkdtemp(prefix="sw"))
        self.env = {**os.environ, "OVS_RUNDIR": str(self.dir), "OVS_DBDIR": str(self.dir),
                    "OVS_LOGDIR": str(self.dir), "OVS_SYSCONFDIR": str(self.dir),
                    "OVS_SYSLOG_METHOD": "null"}
        self.database_up = False
        if kind == "turnout" and not (self.bin_dir / "vswitchd").exists():
            raise Failed("vswitchd is not built: run `cargo build --release`")

    def start(self, **other_config: object) -> Switch:
        """Starts the daemon; keywords set other_config keys (`_` stands for `-`)."""
        flags = ["--detach", "--no-chdir", "--pidfile", "--log-file", "-vconsole:off"]
        keys = [f'other_config:{k.replace("_", "-")}="{v}"' for k, v in other_config.items()]
        dummy = ["--enable-dummy"] if self.dummy else []
        if self.kind == "turnout":
            self._run([self.bin_dir / "vswitchd", *flags, *dummy])
            if keys:
                self.vsctl(["set", "Open_vSwitch", ".", *keys])
            return self
        if not self.database_up:
            if not (self.dir / "conf.db").exists():
                self._run(["ovsdb-tool", "create", self.dir / "conf.db", OVS_SCHEMA])
            self._run(["ovsdb-server", f"--remote=punix:{self.dir}/db.sock",
                       "--remote=db:Open_vSwitch,Open_vSwitch,manager_options", *flags])
            self.vsctl("--no-wait init")
            self.database_up = True
        if self.dpdk:
            keys += ["other_config:dpdk-init=true", f'other_config:dpdk-extra="{self.dpdk_flags}"']
        if keys:
            self.vsctl(["--no-wait", "set", "Open_vSwitch", ".", *keys])
        daemon = self.dir / "ovs-vswitchd"
        if not daemon.exists():
            daemon.symlink_to(OVS_DPDK if self.dpdk else OVS_PLAIN)
        self._run([daemon, *flags, *dummy, "--disable-system"])
        return self

    @property
    def pid(self) -> int:
        return int((self.dir / "ovs-vswitchd.pid").read_text())

    def resident_mib(self) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.findall(r"VmRSS:\s+(\d+)", status)[0]) / 1024

    def cpu_seconds(self, threads: str = "") -> float:
        """What the daemon's threads whose names start so have used."""
        tasks = Path(f"/proc/{self.pid}/task").iterdir()
        return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks
                   if (task / "comm").read_text().startswith(threads)) / 1e9

    def kill(self) -> None:
        """Ends the switch, and the peer's database server, with SIGKILL."""
        kill_daemons(self.dir.glob("ovs*.pid"))
        self.database_up = False

    def add_bridge(self, name: str = "br0", *settings: str) -> None:
        kind = "dummy" if self.dummy else "netdev"
        self.vsctl(["add-br", name, "--", "set", "Bridge", name,
                    f"datapath_type={kind}", *settings])

    def add_port(self, bridge: str, name: str, *settings: str) -> None:
        extra = ["--", "set", "Interface", name, *settings] if settings else []
        self.vsctl(["add-port", bridge, name, *extra])
        error = self.vsctl(["get", "Interface", name, "error"]).strip()
        if error != "[]":
            raise Failed(f"port {name}: {error}")

    def tool(self, name: str) -> str:
        if self.own_tools:
            return str(self.bin_dir / name)
        return shutil.which(f"ovs-{name}") or f"ovs-{name}"

    def vsctl(self, args: str | Sequence[object], **how: Any) -> str:
        return self._tool("vsctl", args, **how)

    def ofctl(self, args: str | Sequence[object], **how: Any) -> str:
        return self._tool("ofctl", args, **how)

    def appctl(self, args: str | Sequence[object], **how: Any) -> str:
        return self._tool("appctl", args, **how)

    def _tool(self, name: str, args: str | Sequence[object], **how: Any) -> str:
        words = shlex.split(args) if isinstance(args, str) else list(args)
        return run([self.tool(name), *words], env=self.env, **how)

    def _run(self, argv: Sequence[object]) -> str:
        return run(argv, env=self.env, netns=self.netns)
