"""The rules that OVN writes for one chassis of a large cloud, and how they change.

OVN runs against stock Open vSwitch, so the rules owe nothing to Turnout. That takes a while, and
the result is kept in target/ovn-rules until OVN or the code that drives it changes.
"""

from __future__ import annotations

import hashlib
import json
import random
import re
import sys
from dataclasses import asdict, dataclass
from functools import lru_cache
from pathlib import Path

from comparison import lab
from comparison.lab import Switch

from . import large_cloud
from .deployment import Central, Chassis
from .large_cloud import PER_CHASSIS, PER_SWITCH, REAL_CHASSIS, Port

CACHE = Path(__file__).resolve().parents[2] / "target/ovn-rules"
UDP_SERVICES, TCP_SERVICES = (53, 123, 443, 5060), (22, 80, 443, 5432)
FIRST_PORT = 1000  # The OpenFlow number of the first local port; OVN's tunnels get lower ones.
NEWCOMERS = 10


@dataclass
class Recording:
    ports: list[Port]
    """Chassis by chassis, the local ones first."""
    rules: list[str]
    groups: list[str]
    tunnels: dict[str, int]
    """The OpenFlow port for each other chassis's address."""
    keys: dict[str, int]
    """What stands in a Geneve header for each logical switch and port."""
    newcomers: list[Port]
    """Further local ports, whose OpenFlow numbers follow the others'."""
    changes: list[tuple[list[str], list[str]]]
    """For each newcomer in turn, the rules that went and those that came."""


def _plug(switch: Switch, ports: list[Port], first_number: int) -> None:
    switch.vsctl(" ".join(
        f"-- add-port br-int {port.name} -- set Interface {port.name} type=dummy "
        f"ofport_request={number} external_ids:iface-id={port.name}"
        for number, port in enumerate(ports, first_number)))


def _rules(switch: Switch) -> set[str]:
    lines = switch.ofctl("-O OpenFlow15 --no-stats --no-names dump-flows br-int").splitlines()
    return {line.strip() for line in lines}


def _keys(central: Central) -> dict[str, int]:
    def listing(table: str, name: str) -> list[list[str]]:
        text = lab.run(["ovn-sbctl", f"--db={central.socket('sb')}", "--format=csv", "--data=bare",
                        "--no-headings", f"--columns={name},tunnel_key", "list", table])
        return [line.rsplit(",", 1) for line in text.splitlines()]

    return {**{name: int(key) for name, key in listing("Port_Binding", "logical_port")},
            **{re.findall(r"\bname=(\w+)", ids)[0]: int(key)
               for ids, key in listing("Datapath_Binding", "external_ids")}}


def _tunnels(switch: Switch) -> dict[str, int]:
    text = switch.vsctl("--format=csv --data=bare --columns=ofport,options find Interface type=geneve")
    return {address: int(number)
            for number, address in re.findall(r"^(\d+),.*remote_ip=([\d.]+)", text, re.MULTILINE)}


def _record(central: Central, switch: Switch, count: int, seed: int, newcomers: int) -> Recording:
    services = [f"{protocol}.dst == {{{', '.join(map(str, numbers))}}}"
                for protocol, numbers in (("udp", UDP_SERVICES), ("tcp", TCP_SERVICES))]
    ports = large_cloud.build(central, count, seed, services)
    switch.start().add_bridge("br-int", "fail_mode=secure")
    _plug(switch, ports[:PER_CHASSIS], FIRST_PORT)
    Chassis(central, "c1", switch, str(REAL_CHASSIS))
    lab.wait_for("the tunnels", lambda: len(_tunnels(switch)) == count // PER_CHASSIS - 1,
                 central.patience)
    large_cloud.await_rules(central, switch, ports[:PER_CHASSIS])
    rules = _rules(switch)
    groups = re.findall(r"group_id=.*", switch.ofctl("-O OpenFlow15 dump-groups br-int"))
    recording = Recording(ports, sorted(rules), groups, _tunnels(switch), _keys(central), [], [])

    rng = random.Random(seed)
    for number in range(newcomers):
        port = Port(rng.randrange(count // PER_SWITCH), 100 + number)
        central.nbctl(*large_cloud.port_commands(port))
        row = central.nbctl(f"get Logical_Switch_Port {port.name} _uuid").strip()
        central.nbctl(f"add Port_Group g{port.switch} ports {row}")
        _plug(switch, [port], FIRST_PORT + PER_CHASSIS + number)
        large_cloud.await_rules(central, switch, [port])
        before, rules = rules, _rules(switch)
        recording.newcomers.append(port)
        recording.changes.append((sorted(before - rules), sorted(rules - before)))
    return recording


@lru_cache
def recording(count: int, seed: int, newcomers: int = 0) -> Recording:
    """For a cloud of `count` logical ports. The seed picks the chassis of each."""
    sources = [Path(it).read_bytes() for it in (__file__, large_cloud.__file__)]
    digest = hashlib.sha256(b"".join(sources) + lab.run("ovn-northd --version").encode())
    file = CACHE / f"{count}-{seed}-{newcomers}-{digest.hexdigest()[:12]}.json"
    if not file.exists():
        print(f"OVN is writing the rules for {count} ports and seed {seed}", file=sys.stderr)
        central, switch = Central(patience=1800), Switch("ovs", Path(), dummy=True, dpdk=False)
        try:
            made = _record(central, switch, count, seed, newcomers)
        finally:
            lab.kill_daemons([*central.dir.glob("*.pid"), *switch.dir.glob("*.pid")])
        CACHE.mkdir(parents=True, exist_ok=True)
        file.with_suffix(".new").write_text(json.dumps(asdict(made)))
        file.with_suffix(".new").rename(file)
    fields = json.loads(file.read_text())
    for name in ("ports", "newcomers"):
        fields[name] = [Port(*port) for port in fields[name]]
    return Recording(**fields)
