"""Debian's unmodified OVN daemons, with their databases on unix sockets."""

from __future__ import annotations

import os
import shlex
import tempfile
from pathlib import Path

from comparison.lab import Switch, run

PACKAGES = ("ovn-central", "ovn-host", "openvswitch-switch", "iproute2")
DAEMON = ("--detach", "--no-chdir", "--pidfile", "--log-file", "-vconsole:off")


def use_peers(folder: Path) -> None:
    """Puts the programs that `scripts/newer-peers` has unpacked before the machine's own."""
    os.environ["PATH"] = f"{folder}/bin:{os.environ['PATH']}"
    os.environ["OVN_PKGDATADIR"] = f"{folder}/root/usr/share/ovn"


def folders(folder: Path) -> dict[str, str]:
    names = ("RUNDIR", "LOGDIR", "DBDIR", "SYSCONFDIR")
    return {**os.environ, "OVS_SYSLOG_METHOD": "null",
            **{f"{project}_{name}": str(folder) for project in ("OVS", "OVN") for name in names}}


class Central:
    """The northbound and southbound databases, and ovn-northd between them."""

    def __init__(self, patience: float = 30) -> None:
        self.patience = patience
        self.dir = Path(tempfile.mkdtemp(prefix="ovn"))
        self.env = folders(self.dir)
        schemas = os.environ.get("OVN_PKGDATADIR", "/usr/share/ovn")
        for name in ("nb", "sb"):
            file = self.dir / f"{name}.db"
            run(["ovsdb-tool", "create", file, f"{schemas}/ovn-{name}.ovsschema"])
            run(["ovsdb-server", *DAEMON[:2], f"--pidfile={name}.pid",
                 f"--remote=p{self.socket(name)}", file], env=self.env)
        run(["ovn-northd", *DAEMON, f"--ovnnb-db={self.socket('nb')}",
             f"--ovnsb-db={self.socket('sb')}"], env=self.env)

    def socket(self, database: str) -> str:
        return f"unix:{self.dir}/{database}.sock"

    def nbctl(self, *commands: str) -> str:
        words = [word for command in commands for word in ("--", *shlex.split(command))]
        return run(["ovn-nbctl", f"--db={self.socket('nb')}", *words],
                   env=self.env, timeout=self.patience)

    def sync(self, up_to: str = "hv") -> None:
        """Waits until every chassis, or with `sb` only ovn-northd, has caught up."""
        run(["ovn-nbctl", f"--db={self.socket('nb')}", f"--wait={up_to}", "sync"],
            env=self.env, timeout=self.patience)


class Chassis:
    """A running switch, and the ovn-controller that drives it."""

    def __init__(self, central: Central, name: str, switch: Switch, address: str,
                 **settings: str) -> None:
        self.name, self.switch = name, switch
        settings |= {"system_id": name, "ovn_remote": central.socket("sb"),
                     "ovn_encap_type": "geneve", "ovn_encap_ip": address}
        switch.vsctl(["set", "Open_vSwitch", ".", *(
            f'external_ids:{key.replace("_", "-")}="{value}"' for key, value in settings.items())])
        run(["ovn-controller", *DAEMON], env=folders(switch.dir), netns=switch.netns)
        switch.vsctl("wait-until Bridge br-int")

    def plug(self, device: str, logical_port: str) -> None:
        self.switch.add_port("br-int", device, f"external_ids:iface-id={logical_port}")

    def controller_log(self) -> str:
        return (self.switch.dir / "ovn-controller.log").read_text()
