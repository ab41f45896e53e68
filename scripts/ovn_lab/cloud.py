"""A small cloud: two chassis, two logical switches, a router, and a host outside.

    outside -- br-ex                        web: 10.0.1.0/24  fd00:1::/64
                 |                          db:  10.0.2.0/24  fd00:2::/64
    left ===== right        (Geneve)        public: 203.0.113.0/24
    web1 db1   web2 db2
"""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from comparison import lab
from comparison.lab import Switch, run

from .deployment import Central, Chassis

ROUTER, OUTSIDE = "203.0.113.1", "203.0.113.200"
MTU = 1400  # Leaves room for Geneve.


class Machine(NamedTuple):
    name: str
    subnet: int
    number: int
    chassis: str

    @property
    def mac(self) -> str:
        return f"02:00:00:00:0{self.subnet}:{self.number}"

    @property
    def ipv4(self) -> str:
        return f"10.0.{self.subnet}.{self.number}"

    @property
    def ipv6(self) -> str:
        return f"fd00:{self.subnet}::{self.number}"


SUBNETS = {1: "web", 2: "db"}
WEB1, WEB2, DB1, DB2 = MACHINES = (
    Machine("web1", 1, 11, "left"), Machine("web2", 1, 12, "right"),
    Machine("db1", 2, 11, "left"), Machine("db2", 2, 12, "right"))


def _start_switch(namespace: str, programs: Path) -> Switch:
    switch = Switch("turnout", programs, dummy=False, dpdk=False)
    switch.own_tools, switch.netns = True, namespace
    return switch.start()


class Cloud:
    def __init__(self, programs: Path) -> None:
        self.central = Central()
        self._add_chassis(programs)
        self._add_logical_network()
        for machine in MACHINES:
            self._add_machine(machine)
        self.central.nbctl(*(f"wait-until Logical_Switch_Port {machine.name} up=true"
                             for machine in MACHINES))
        self.central.sync()

    def apply(self, *commands: str) -> None:
        for command in commands:
            print(f"$ ovn-nbctl {command}")
        self.central.nbctl(*commands)
        self.central.sync()

    def _add_chassis(self, programs: Path) -> None:
        for name in ("left", "right"):
            run(f"ip netns add {name}")
        run("ip link add wire netns left up type veth peer name wire netns right")
        run("ip link set wire up", netns="right")
        left, right = (_start_switch(name, programs) for name in ("left", "right"))
        # One chassis leaves its tunnels to the host's stack, and one has an underlay bridge.
        run("ip address add 198.19.0.1/24 dev wire", netns="left")
        right.vsctl("add-br br-phy -- add-port br-phy wire -- add-br br-ex")
        run("ip address add 198.19.0.2/24 dev br-phy", netns="right")
        run("ip link set br-phy up", netns="right")
        right.add_port("br-ex", self._add_host("outside", f"{OUTSIDE}/24", "right"))
        self.chassis = {
            "left": Chassis(self.central, "left", left, "198.19.0.1"),
            "right": Chassis(self.central, "right", right, "198.19.0.2",
                             ovn_bridge_mappings="physical:br-ex")}

    def _add_logical_network(self) -> None:
        def attach(switch: str, number: int, networks: str) -> list[str]:
            return [f"ls-add {switch}",
                    f"lrp-add router to-{switch} 02:00:00:00:0{number}:01 {networks}",
                    f"lsp-add {switch} from-{switch}", f"lsp-set-type from-{switch} router",
                    f"lsp-set-addresses from-{switch} router",
                    f"lsp-set-options from-{switch} router-port=to-{switch}"]

        self.central.nbctl(
            "lr-add router",
            *(command for number, name in SUBNETS.items()
              for command in attach(name, number, f"10.0.{number}.1/24 fd00:{number}::1/64")),
            *attach("public", 9, f"{ROUTER}/24"),
            "lsp-add public uplink", "lsp-set-type uplink localnet",
            "lsp-set-addresses uplink unknown", "lsp-set-options uplink network_name=physical",
            # With a standby gateway, OVN watches the tunnel with BFD.
            "lrp-set-gateway-chassis to-public right 20")
        self.central.nbctl("lrp-set-gateway-chassis to-public left 10")

    @staticmethod
    def _add_host(name: str, address: str, chassis: str) -> str:
        link = lab.add_host(name, address)
        run(f"ip link set {link} netns {chassis} up")
        return link

    def _add_machine(self, machine: Machine) -> None:
        link = self._add_host(machine.name, f"{machine.ipv4}/24", machine.chassis)
        for command in (f"link set eth0 address {machine.mac} mtu {MTU}",
                        f"address add {machine.ipv6}/64 dev eth0 nodad",
                        f"route add default via 10.0.{machine.subnet}.1",
                        f"route add default via fd00:{machine.subnet}::1"):
            run(f"ip {command}", netns=machine.name)
        self.central.nbctl(
            f"lsp-add {SUBNETS[machine.subnet]} {machine.name}",
            f"lsp-set-addresses {machine.name} '{machine.mac} {machine.ipv4} {machine.ipv6}'")
        self.chassis[machine.chassis].plug(link, machine.name)
