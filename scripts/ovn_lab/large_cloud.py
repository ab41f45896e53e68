"""A cloud of any size, in which one chassis is real and the others exist only in the database.

It has switches of 50 ports under one router, each with port security, a stateful firewall and a
load balancer. Every chassis has 100 ports, spread over all switches.
"""

from __future__ import annotations

import json
import random
from collections.abc import Sequence
from ipaddress import IPv4Address
from typing import Any, NamedTuple

from comparison import lab

from .deployment import Central

PER_SWITCH, PER_CHASSIS = 50, 100
PER_TRANSACTION = 50  # Switches; more would not fit on a command line.
ROUTER_MAC = "02:ff:00:00:00:01"
REAL_CHASSIS = IPv4Address("198.19.0.1")  # The others have the addresses that follow.


class Port(NamedTuple):
    switch: int
    host: int

    @property
    def name(self) -> str:
        return f"s{self.switch}h{self.host}"

    @property
    def mac(self) -> str:
        return f"02:00:00:{self.switch >> 8:02x}:{self.switch & 255:02x}:{self.host:02x}"

    @property
    def address(self) -> IPv4Address:
        return IPv4Address("10.0.0.0") + 256 * self.switch + self.host


def port_commands(port: Port) -> list[str]:
    return [f"lsp-add s{port.switch} {port.name}",
            f"lsp-set-addresses {port.name} '{port.mac} {port.address}'",
            f"lsp-set-port-security {port.name} '{port.mac} {port.address}'"]


def switch_commands(number: int, ports: list[Port]) -> list[str]:
    name = f"s{number}"
    backends = ",".join(f"{port.address}:8080" for port in ports[:3])
    return [
        f"ls-add {name}", f"lrp-add router to-{name} {ROUTER_MAC} {Port(number, 1).address}/24",
        f"lsp-add {name} from-{name}", f"lsp-set-type from-{name} router",
        f"lsp-set-addresses from-{name} router",
        f"lsp-set-options from-{name} router-port=to-{name}",
        f"lb-add {name} {Port(number, 2).address}:80 {backends} tcp", f"ls-lb-add {name} {name}",
        *(command for port in ports for command in port_commands(port))]


def firewall_commands(number: int, ports: list[Port], services: Sequence[str]) -> list[str]:
    group = f"g{number}"
    return [
        f"pg-add {group} {' '.join(port.name for port in ports)}",
        f"acl-add {group} from-lport 100 'inport == @{group} && ip' allow-related",
        f"acl-add {group} to-lport 100 'outport == @{group} && ip' drop",
        *(f"acl-add {group} to-lport 200 'outport == @{group} && {allowed}' allow-related"
          for allowed in (*services, f"ip4.src == ${group}_ip4"))]


def chassis_of(place: int) -> IPv4Address:
    """The tunnel address for the port at this place in the list that `build` returns."""
    return REAL_CHASSIS + place // PER_CHASSIS


def bind_elsewhere(central: Central, ports: list[Port]) -> None:
    """Not by ovn-sbctl, which would load the whole database for each chassis."""
    def transact(*operations: object) -> Any:
        request = json.dumps(["OVN_Southbound", *operations])
        return json.loads(lab.run(["ovsdb-client", "transact", central.socket("sb"), request]))

    listing = {"op": "select", "table": "Port_Binding", "where": [],
               "columns": ["_uuid", "logical_port"]}
    rows = {row["logical_port"]: row["_uuid"] for row in transact(listing)[0]["rows"]}
    for number, first in enumerate(range(PER_CHASSIS, len(ports), PER_CHASSIS), 2):
        name, address = f"c{number}", str(chassis_of(first))
        results = transact(
            {"op": "insert", "table": "Encap", "uuid-name": "encap",
             "row": {"type": "geneve", "ip": address, "chassis_name": name}},
            {"op": "insert", "table": "Chassis", "uuid-name": "chassis",
             "row": {"name": name, "encaps": ["named-uuid", "encap"]}},
            *({"op": "update", "table": "Port_Binding", "where": [["_uuid", "==", rows[port.name]]],
               "row": {"chassis": ["named-uuid", "chassis"]}}
              for port in ports[first:first + PER_CHASSIS]))
        if any("error" in result for result in results if result):
            raise lab.Failed(f"cannot add chassis {name}: {results}")


def build(central: Central, count: int, seed: int, services: Sequence[str]) -> list[Port]:
    """Returns the ports chassis by chassis. The first are the real one's, and are not bound yet.

    `services` are matches for what the firewall lets in from other switches.
    """
    central.nbctl("lr-add router")
    ports = [Port(n // PER_SWITCH, 10 + n % PER_SWITCH) for n in range(count)]
    switches = list(enumerate(ports[at:at + PER_SWITCH] for at in range(0, count, PER_SWITCH)))
    for at in range(0, len(switches), PER_TRANSACTION):
        some = switches[at:at + PER_TRANSACTION]
        central.nbctl(*(command for it in some for command in switch_commands(*it)))
        central.nbctl(*(command for it in some for command in firewall_commands(*it, services)))
    central.sync("sb")
    random.Random(seed).shuffle(ports)
    bind_elsewhere(central, ports)
    return ports


def await_rules(central: Central, switch: lab.Switch, plugged: Sequence[Port]) -> None:
    """Waits until the real chassis has caught up. `--wait=hv` would wait for the others too."""
    central.nbctl(*(f"wait-until Logical_Switch_Port {port.name} up=true" for port in plugged))
    central.sync("sb")
    latest = central.nbctl("get NB_Global . nb_cfg").strip()
    switch.vsctl(f"wait-until Bridge br-int external_ids:ovn-nb-cfg={latest}",
                 timeout=central.patience)
