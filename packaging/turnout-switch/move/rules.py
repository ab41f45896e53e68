"""What was set over OpenFlow: reading it from one switch, and giving it to the other."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from commands import Failed, end_daemon, rows, run, transact

VERSIONS = ",".join(f"OpenFlow1{minor}" for minor in range(6))
PARSED_AT_ONCE = 2000
PORT_FLAGS = {
    "NO_RECV": "no-receive",
    "NO_RECV_STP": "no-receive-stp",
    "NO_FLOOD": "no-flood",
    "NO_FWD": "no-forward",
    "NO_PACKET_IN": "no-packet-in",
}
HOLD_PACKETS = {
    "op": "mutate",
    "table": "Open_vSwitch",
    "where": [],
    "mutations": [
        ["other_config", "delete", ["set", ["flow-restore-wait"]]],
        ["other_config", "insert", ["map", [["flow-restore-wait", "true"]]]],
    ],
}


@dataclass
class Tables:
    """Those of one bridge, in the words of ovs-ofctl."""

    bridge: str
    oldest_version: str
    tlv_map: str
    meters: list[str]
    groups: list[str]
    rules: list[str]
    # What only OpenFlow 1.0 can say: an action whose header the match does not ask for, and
    # mod_vlan_vid or mod_vlan_pcp, which add a tag only if there is none.
    old_rules: list[str]
    fragments: str
    port_flags: list[list[str]]


def save() -> list[Tables]:
    bridges = rows("Bridge", "name", "protocols", "datapath_id")
    # One that has no ID does not run.
    return [read(it["name"], it["protocols"]) for it in bridges if it["datapath_id"]]


def read(bridge: str, protocols: str | list[str]) -> Tables:
    versions = [protocols] if isinstance(protocols, str) else protocols or VERSIONS.split(",")
    oldest = min(versions)

    def dump(command: str, *flags: str, version: str = VERSIONS) -> str:
        return run("ovs-ofctl", "-O", version, "--no-names", *flags, command, bridge)

    options = re.findall(
        r"^ *(0x\w+|0)\s+(0x\w+|0)\s+(\d+)\s+(\w+)$", dump("dump-tlv-map"), re.MULTILINE
    )
    meters = dump("dump-meters") if max(versions) >= "OpenFlow13" else ""
    try:
        rules = dump("dump-flows", "--no-stats").splitlines()
    except Failed as failure:
        hint = "if they use a feature that this Open vSwitch lacks, delete those first"
        raise Failed(f"cannot read the rules of {bridge}; {hint}: {failure}") from failure
    old = old_rules(bridge, rules) if oldest == "OpenFlow10" else {}
    # Only OpenFlow 1.0 has all the flags.
    ports = re.findall(
        r"^ (\w+)\(.*\n +config: +(.*)", dump("dump-ports-desc", version=oldest), re.MULTILINE
    )
    return Tables(
        bridge=bridge,
        oldest_version=oldest,
        tlv_map=",".join("{{class={},type={},len={}}}->{}".format(*it) for it in options),
        meters=[
            " ".join(it.split())
            for it in re.findall(r"^meter=.*(?:\ntype=.*)*", meters, re.MULTILINE)
        ],
        groups=re.findall(r"^ (group_id=.*)", dump("dump-groups"), re.MULTILINE),
        rules=[rule for rule in rules if rule not in old],
        old_rules=list(old.values()),
        fragments=dump("get-frags").strip(),
        port_flags=[
            [port, PORT_FLAGS[flag]]
            for port, flags in ports
            for flag in flags.split()
            if flag in PORT_FLAGS
        ],
    )


def refusals(rules: list[str]) -> dict[str, str]:
    """The rules that Open vSwitch's own parser refuses, with its reasons. It stops at each."""
    found, start = {}, 0
    while batch := rules[start : start + PARSED_AT_ONCE]:
        try:
            run("ovs-ofctl", "-O", VERSIONS, "parse-flows", "-", feed="\n".join(batch))
            start += len(batch)
        except Failed as failure:
            if not (place := re.search(r"-:(\d+): (.*)", str(failure))):
                raise
            start += int(place[1])
            found[rules[start - 1]] = place[2]
    return found


def old_rules(bridge: str, rules: list[str]) -> dict[str, str]:
    """For each rule that needs OpenFlow 1.0, joins its cookie and timeouts to its actions from the one
    listing that shows those as they were given."""
    listing, refused = run("ovs-appctl", "bridge/dump-flows", bridge), refusals(rules)
    entry = r"^(?:table_id=(\d+), )?.*n_bytes=\d+, (\S*?),?actions=(.*)"
    newer = re.compile(r"push_vlan|goto_table|meter:|write_actions|write_metadata|clear_actions")
    given = {
        (table, match): actions
        for table, match, actions in re.findall(entry, listing, re.MULTILINE)
        if (refused or "mod_vlan_" in actions) and not newer.search(actions)
    }
    found = {}
    for rule in rules if given else []:
        head = re.sub(
            r" (reset_counts|no_\w+_counts|importance=\d+,)", "", rule.split(" actions=")[0]
        )
        # The match is the last word, unless it is empty.
        match = "".join(head.split()[-1:])
        if match.endswith((",", "send_flow_rem", "check_overlap")):
            match = ""
        actions = given.get(("".join(re.findall(r" table=(\d+),", head)), match))
        if actions and (rule in refused or "mod_vlan_" in actions):
            found[rule] = f"{head.replace('check_overlap', '')} actions={actions}"
    return found


def check(saved: list[Tables]) -> None:
    """Fails on a rule that Open vSwitch's own parser does not take."""
    for tables in saved:
        for rule, reason in refusals(tables.rules).items():
            raise Failed(f"Open vSwitch would not take this rule of {tables.bridge}: {rule}: {reason}")


def restore(saved: list[Tables], env: Mapping[str, str] | None = None) -> list[str]:
    """Fills the tables of a switch that was started with HOLD_PACKETS, and then lets it forward.
    Returns the failures. A bridge that has one is left without rules, since a part of them might
    forward what the whole forbade."""
    failures = []
    for tables in saved:
        try:
            load(tables, env)
        except Failed as failure:
            failures.append(f"bridge {tables.bridge} does not take its rules: {failure}")
            with contextlib.suppress(Failed):
                run("ovs-ofctl", "-O", VERSIONS, "del-flows", tables.bridge, env=env)
    run("ovs-vsctl", "remove", "Open_vSwitch", ".", "other_config", "flow-restore-wait", env=env)
    return failures


def load(tables: Tables, env: Mapping[str, str] | None) -> None:
    def send(command: str, *words: str, feed: str = "", version: str = VERSIONS) -> None:
        flags = ("-O", version, "--no-names")
        run("ovs-ofctl", *flags, command, tables.bridge, *words, feed=feed, env=env)

    if tables.tlv_map:
        send("add-tlv-map", tables.tlv_map)
    for meter in tables.meters:
        send("add-meter", meter)
    if tables.groups:
        # A bucket may name another group, so all groups come first, without their buckets.
        empty = (f"add {group.split(',')[0]},type=all" for group in tables.groups)
        whole = (f"modify {group}" for group in tables.groups)
        send("add-groups", "-", feed="\n".join([*empty, *whole]))
    send("replace-flows", "-", feed="\n".join(tables.rules))
    if tables.old_rules:
        send("add-flows", "-", feed="\n".join(tables.old_rules), version="OpenFlow10")
    if tables.fragments != "normal":
        send("set-frags", tables.fragments)
    for port, flag in tables.port_flags:
        send("mod-port", port, flag, version=tables.oldest_version)


def rehearse(database: Path, saved: list[Tables], journal: Path) -> None:
    """Has a Turnout without devices or network take the configuration and the rules, while Open
    vSwitch still forwards. That finds what would fail, and leaves a journal from which the real
    start has its rules at once."""
    working = {
        it["name"]: it["type"]
        for it in rows("Interface", "name", "type", "error")
        if not it["error"]
    }
    if nics := [name for name, kind in working.items() if kind == "dpdk"]:
        raise Failed(f"{', '.join(nics)} must first go back to the kernel's driver; see dpdk.md")
    with tempfile.TemporaryDirectory(prefix="turnout-") as folder:
        env = os.environ | dict.fromkeys(("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"), folder)
        copy = Path(shutil.copyfile(database, Path(folder, "conf.db")))
        # Unix sockets reach out of a network namespace, to guests and managers that are in use.
        no_guests = (
            {
                "op": "update",
                "table": "Interface",
                "where": [["type", "==", kind]],
                "row": {"type": "dummy"},
            }
            for kind in ("dpdkvhostuser", "dpdkvhostuserclient")
        )
        no_managers = {"manager_options": ["set", []]}
        transact(
            copy,
            HOLD_PACKETS,
            *no_guests,
            {"op": "update", "table": "Open_vSwitch", "where": [], "row": no_managers},
        )
        flags = ("--detach", "--pidfile", "--enable-dummy=override", "--syslog-method=null")
        run("unshare", "--net", "vswitchd", *flags, env=env)
        try:
            for row in rows("Interface", "name", "error", env=env):
                if row["error"] and row["name"] in working:
                    raise Failed(f"Turnout cannot serve interface {row['name']}: {row['error']}")
            if failures := restore(saved, env):
                raise Failed("\n".join(failures))
        finally:
            end_daemon("ovs-vswitchd", env=env)
        shutil.move(Path(folder, "journal"), journal)
