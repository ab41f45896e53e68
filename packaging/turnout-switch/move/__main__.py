"""Moves a host from Open vSwitch to Turnout (`in`), and back (`out`). The package's scripts run it.

Both ways, all that can fail is tried first, while the old switch still forwards. The way back is
finished by `leave` and `arrive`, which Open vSwitch's units run as they start, since apt may install
those only after it has removed this package.
"""

from __future__ import annotations

import json
import os
import shutil
import signal
import sys
import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import devices
import names
import rules
from commands import Failed, end_daemon, run, say, succeeds, transact

STATE = Path("/var/lib/turnout")
OVS_SCHEMA = Path("/usr/share/openvswitch/vswitch.ovsschema")
SYSTEM_ID = Path("/etc/openvswitch/system-id.conf")
# What the way back needs once the package has gone: a copy of this program, and the saved state.
WAY_BACK = Path("/run/turnout-way-back")
HOOKS = {
    "ovsdb-server.service.d/turnout.conf": f"[Service]\nExecStartPre=/usr/bin/python3 -B {WAY_BACK} leave\nTimeoutStartSec=15min\n",
    "ovs-vswitchd.service.d/turnout.conf": f"[Service]\nExecStartPost=/usr/bin/python3 -B {WAY_BACK} arrive\n",
    # The conflict would stop Turnout before its rules have been read.
    "turnout.service.d/open-vswitch.conf": "",
}
RUNTIME_UNITS = Path("/run/systemd/system")


@dataclass
class Saved:
    """What a running switch has besides its database."""

    tables: list[rules.Tables]
    namespaces: list[devices.Namespace]

    @staticmethod
    def from_switch() -> Saved:
        return Saved(rules.save(), devices.save())

    @staticmethod
    def read() -> Saved:
        saved = json.loads((WAY_BACK / "saved.json").read_text())
        return Saved(
            [rules.Tables(**it) for it in saved["tables"]],
            [devices.Namespace(**it) for it in saved["namespaces"]],
        )

    def write(self) -> None:
        (WAY_BACK / "saved.json").write_text(json.dumps(asdict(self)))


def ovs_database() -> Path:
    link = Path("/etc/openvswitch/conf.db")
    return link.resolve() if os.path.lexists(link) else Path("/var/lib/openvswitch/conf.db")


def has_ovs() -> bool:
    """Whether its package is ready to run. apt may have unpacked it, and have yet to set it up."""
    query = ("dpkg-query", "--show", "--showformat=${db:Status-Status}", "openvswitch-switch")
    return succeeds(*query) and run(*query) in ("installed", "triggers-awaited", "triggers-pending")


def is_active(unit: str) -> bool:
    return succeeds("systemctl", "is-active", unit)


def only(action: str, *units: str) -> None:
    """Leaves the units that depend on these alone, so that agents and guests keep running."""
    run("systemctl", "--job-mode=ignore-dependencies", action, *units)


def set_aside(*paths: Path) -> None:
    stamp = time.strftime("%Y%m%d-%H%M%S")
    for path in filter(Path.exists, paths):
        path.rename(f"{path}.{stamp}")


def copy_database(source: Path, target: Path) -> None:
    """The file that was there is kept, with the time in its name."""
    target.parent.mkdir(parents=True, exist_ok=True)
    new = target.with_name(f"{target.name}.new")
    with open(new, "wb") as file:
        os.fchmod(file.fileno(), 0o640)
        file.write(source.read_bytes())
        file.flush()
        os.fsync(file.fileno())
    set_aside(target)
    new.rename(target)


def move_in() -> None:
    has_systemd = RUNTIME_UNITS.exists()
    is_first = not names.are_taken() and not (has_systemd and is_active("turnout"))
    STATE.mkdir(mode=0o750, exist_ok=True)
    if is_first and succeeds("ovs-appctl", "version"):
        if not has_systemd:
            raise Failed(
                "a switch is running, and only one under systemd can be moved; stop it first"
            )
        replace_running_switch()
        return
    theirs, ours = ovs_database(), STATE / "conf.db"
    if (
        is_first
        and theirs.exists()
        and not (ours.exists() and ours.stat().st_mtime > theirs.stat().st_mtime)
    ):
        copy_database(theirs, ours)
        set_aside(STATE / "journal")
    take_names()
    if has_systemd:
        # Open vSwitch's database server may run without its switch.
        if is_first and succeeds("ovs-appctl", "--target", "ovsdb-server", "version"):
            end_daemon("ovsdb-server")
        run("systemctl", "start", "turnout")
    # Turnout had left, and then Open vSwitch did not start.
    if (WAY_BACK / "under-way").exists():
        arrive_with(Saved.read())


def take_names() -> None:
    remove_hooks()
    names.take()
    # This also has systemd read the units again.
    run("systemctl", "enable", "turnout", "turnout-ifup")


def replace_running_switch() -> None:
    # It must be within reach when it is told to exit, as there is no easy way back from there.
    run("ovs-appctl", "--target", "ovsdb-server", "version")
    saved = Saved.from_switch()
    with tempfile.TemporaryDirectory(dir=STATE) as folder:
        journal = Path(folder, "journal")
        rules.rehearse(ovs_database(), saved.tables, journal)
        set_aside(STATE / "journal")
        journal.rename(STATE / "journal")
    # The next start hands the whole folder to the daemon's user, if that is not root.
    os.chown(STATE, 0, 0)
    # The units that now stand for Turnout stay active when Open vSwitch's daemons exit.
    take_names()
    end_daemon("ovsdb-server")
    copy_database(ovs_database(), STATE / "conf.db")
    end_daemon("ovs-vswitchd", "--cleanup")
    try:
        run("systemctl", "start", "turnout")
    except Failed:
        say("Turnout does not start, so Open vSwitch comes back; see journalctl -u turnout")
        only("stop", "turnout")
        hand_back(saved)
        raise
    devices.restore(saved.namespaces)
    count = sum(len(it.rules) for it in saved.tables)
    say(f"Turnout has taken over from Open vSwitch (bridges: {len(saved.tables)}, rules: {count})")


def move_out() -> None:
    if not names.are_taken():
        return
    if not RUNTIME_UNITS.exists():
        give_names_back()
        if OVS_SCHEMA.exists() and (STATE / "conf.db").exists():
            export_database(ovs_database())
        return
    # Only a daemon can read the journal, and Open vSwitch would otherwise forward without the rules.
    if has_ovs() and not succeeds("systemctl", "start", "turnout"):
        say("Turnout does not start, so its rules and addresses are not carried over")
    saved = Saved.from_switch() if is_active("turnout") else Saved([], [])
    rules.check(saved.tables)
    keep_system_id()
    with tempfile.TemporaryDirectory() as folder:
        export_database(Path(folder, "conf.db"))
    hand_back(saved)


def keep_system_id() -> None:
    """Open vSwitch overwrites the database's ID with that of this file, which a purge deletes."""
    if is_active("turnout"):
        name = run("ovs-vsctl", "--if-exists", "get", "Open_vSwitch", ".", "external_ids:system-id")
        if name := name.strip().strip('"'):
            SYSTEM_ID.parent.mkdir(exist_ok=True)
            SYSTEM_ID.write_text(f"{name}\n")


def export_database(target: Path) -> None:
    copy_database(STATE / "conf.db", target)
    # ovs-ctl would start with an empty database if its own conversion failed.
    if OVS_SCHEMA.exists():
        trim_prefixes(target)
        # The conversion reads every old record by the other schema, too.
        run("ovsdb-tool", "compact", target)
        run("ovsdb-tool", "convert", target, OVS_SCHEMA)


def trim_prefixes(database: Path) -> None:
    """Older schemas allow fewer of them. They are only hints for Open vSwitch's classifier."""
    tables = json.loads(OVS_SCHEMA.read_text())["tables"]
    most = tables["Flow_Table"]["columns"]["prefixes"]["type"]["max"]
    select = {"op": "select", "table": "Flow_Table", "where": [], "columns": ["_uuid", "prefixes"]}
    answer = run("ovsdb-tool", "query", database, json.dumps(["Open_vSwitch", select]))
    for row in json.loads(answer)[0]["rows"]:
        # A set of one is written as its element.
        if isinstance(row["prefixes"], list) and len(row["prefixes"][1]) > most:
            where = [["_uuid", "==", row["_uuid"]]]
            kept = {"prefixes": ["set", row["prefixes"][1][:most]]}
            transact(database, {"op": "update", "table": "Flow_Table", "where": where, "row": kept})


def give_names_back() -> None:
    names.give_back()
    run("systemctl", "--no-reload", "disable", "turnout-ifup")
    if OVS_SCHEMA.exists():
        succeeds("systemctl", "--no-reload", "enable", "openvswitch-switch")
    if has_ovs():
        run("systemctl", "--no-reload", "disable", "turnout")


def hand_back(saved: Saved) -> None:
    shutil.rmtree(WAY_BACK, ignore_errors=True)
    shutil.copytree(Path(__file__).parent, WAY_BACK)
    WAY_BACK.chmod(0o700)
    saved.write()
    for name, text in HOOKS.items():
        (RUNTIME_UNITS / name).parent.mkdir(exist_ok=True)
        (RUNTIME_UNITS / name).write_text(text)
    only("stop", *names.STAND_INS)
    give_names_back()
    run("systemctl", "daemon-reload")
    if has_ovs():
        for unit in names.STAND_INS:
            only("start", unit)
        say("Open vSwitch is the switch again")
        if (WAY_BACK / "failures").exists():
            say((WAY_BACK / "failures").read_text())
    else:
        say("Turnout keeps running, until openvswitch-switch is installed and takes over")


def leave() -> None:
    if is_active("turnout"):
        Saved.from_switch().write()
        end_daemon("ovs-vswitchd", "--cleanup")
    else:
        succeeds("vswitchd", "unshield")
    # After a start that has failed, Open vSwitch has the database already.
    if (STATE / "conf.db").exists():
        export_database(ovs_database())
        transact(ovs_database(), rules.HOLD_PACKETS)
        set_aside(STATE / "conf.db")
    (WAY_BACK / "under-way").touch()


def arrive_with(saved: Saved) -> None:
    (WAY_BACK / "under-way").unlink()
    try:
        failures = rules.restore(saved.tables)
    finally:
        # These come second, since an ARP request that met no rules is repeated only after a second.
        devices.restore(saved.namespaces)
    # Exiting with an error would have systemd stop the switch.
    if failures:
        report = "\n".join([*failures, f"The rules are in {WAY_BACK}/saved.json."])
        say(report)
        (WAY_BACK / "failures").write_text(report)
    else:
        shutil.rmtree(WAY_BACK)


def arrive() -> None:
    arrive_with(Saved.read())
    remove_hooks()
    succeeds("systemctl", "--no-reload", "disable", "turnout")
    run("systemctl", "daemon-reload")


def remove_hooks() -> None:
    for name in HOOKS:
        (RUNTIME_UNITS / name).unlink(missing_ok=True)


def main() -> None:
    steps = {"in": move_in, "out": move_out, "leave": leave, "arrive": arrive}
    steps["conntrack"] = names.link_conntrack
    if len(sys.argv) != 2 or sys.argv[1] not in steps:
        sys.exit(__doc__)
    # The session that runs apt may hang up while its bridge is away.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    # A host that has never had Open vSwitch has no ovs-vsctl before or after.
    os.environ["PATH"] += f":/usr/sbin:/sbin:{names.OURS}/bin"
    for name in [name for name in os.environ if name.startswith("OVS_")]:
        del os.environ[name]
    try:
        steps[sys.argv[1]]()
    except (Failed, OSError) as failure:
        sys.exit(f"turnout-switch: {failure}")


if __name__ == "__main__":
    main()
