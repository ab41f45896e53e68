"""Open vSwitch's names on a host: its commands, its ifupdown hooks and its units.

Its own files are set aside rather than overwritten, so going back needs no download.
"""

from __future__ import annotations

import shutil
from pathlib import Path

from commands import run, say

OURS = Path("/usr/lib/turnout")
UNITS = Path("/etc/systemd/system")
# The folder exists for as long as Turnout has the names.
DIVERTED = OURS / "diverted"

LINKS = {
    "/usr/bin/ovs-vsctl": "bin/ovs-vsctl",
    "/usr/bin/ovs-dpctl": "bin/ovs-dpctl",
    "/usr/share/openvswitch/scripts/ovs-ctl": "bin/ovs-ctl",
    "/etc/network/if-pre-up.d/openvswitch": "ifupdown",
    "/etc/network/if-post-down.d/openvswitch": "ifupdown",
}
STAND_INS = ["ovsdb-server.service", "ovs-vswitchd.service", "openvswitch-switch.service"]
# These go into /etc, which overrides a package's units whether those are in /lib or in /usr/lib.
UNIT_FILES = dict.fromkeys(STAND_INS, "stand-in.service") | {
    "ovs-record-hostname.service": "ovs-record-hostname.service",
    "turnout.service.d/open-vswitch.conf": "open-vswitch.conf",
}
DAEMON = OURS / "bin/ovs-vswitchd"


def are_taken() -> bool:
    return DIVERTED.exists()


def divert(action: str, path: str) -> None:
    aside = DIVERTED / path.strip("/").replace("/", "_")
    run("dpkg-divert", "--package", "turnout-switch", "--rename", "--divert", aside, action, path)


def is_our_unit(path: Path) -> bool:
    return path.is_file() and "by the package turnout-switch" in path.read_text()


def link_conntrack(is_wanted: bool = True) -> None:
    """Agents end connections with `conntrack -D`. The link comes before the real program on the
    path, and passes that on to the switch. It exists only while the real program does."""
    link, target = Path("/usr/local/sbin/conntrack"), OURS / "conntrack"
    if link.is_symlink() and link.readlink() == target:
        link.unlink()
    if is_wanted and Path("/usr/sbin/conntrack").exists():
        try:
            link.symlink_to(target)
        except OSError as error:
            say(f"`conntrack -D` will not reach the switch: {error}")


def take() -> None:
    DIVERTED.mkdir(exist_ok=True)
    link_conntrack()
    for name, target in LINKS.items():
        divert("--add", name)
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).unlink(missing_ok=True)
        Path(name).symlink_to(OURS / target)
    run("update-alternatives", "--install", "/usr/sbin/ovs-vswitchd", "ovs-vswitchd", DAEMON, "900")
    for name, source in UNIT_FILES.items():
        unit = UNITS / name
        # The administrator may have masked or replaced the unit.
        if unit.exists() and not is_our_unit(unit):
            unit.rename(f"{unit}.before-turnout")
        unit.parent.mkdir(exist_ok=True)
        shutil.copyfile(OURS / "units" / source, unit)


def give_back() -> None:
    link_conntrack(False)
    for name in UNIT_FILES:
        unit, earlier = UNITS / name, UNITS / f"{name}.before-turnout"
        if is_our_unit(unit):
            unit.unlink()
        if earlier.exists():
            earlier.rename(unit)
    run("update-alternatives", "--remove", "ovs-vswitchd", DAEMON)
    for name, target in LINKS.items():
        if Path(name).is_symlink() and Path(name).readlink() == OURS / target:
            Path(name).unlink()
        divert("--remove", name)
    DIVERTED.rmdir()
