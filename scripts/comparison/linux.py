"""Hosts on veths, joined either by Turnout or by Linux's bridge, router and VXLAN device.

Turnout has its defaults and ordinary ports, and the hosts have Linux's default offloads. The client
runs on core 0 and the server on core 1.
"""

from __future__ import annotations

import json
import os
import re
import signal
import subprocess
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from tempfile import mkdtemp

from . import lab
from .events import background
from .lab import Failed, Switch, run

PACKAGES = ("gcc", "libc6-dev", "iperf3", "iproute2", "iputils-ping", "nftables", "procps")
SECONDS = 2
CLIENT, SERVER = "198.18.0.1", "198.18.0.2"
PINGER, PINGED = "198.18.0.3", "198.18.0.4"
SERVICE, BACKEND = "198.18.9.9", "198.18.1.2"
GATEWAY_MAC, CLIENT_MAC, SERVER_MAC = (f"02:00:00:00:00:0{n}" for n in (9, 1, 2))

ROUTE = f"dec_ttl,mod_dl_src:{GATEWAY_MAC}"
SERVICE_RULES = f"""\
table=0,priority=1,ip,actions=ct(zone=1,nat,table=1)
table=1,priority=9,ip,ct_state=+trk+est,actions=resubmit(,2)
table=1,priority=5,tcp,ct_state=+trk+new,in_port=1,nw_dst={SERVICE},\
actions=ct(commit,zone=1,nat(dst={BACKEND}),table=2)
table=2,ip,nw_dst={BACKEND},actions={ROUTE},mod_dl_dst:{SERVER_MAC},output:2
table=2,ip,nw_dst={CLIENT},actions={ROUTE},mod_dl_dst:{CLIENT_MAC},output:1
"""
SERVICE_NFT = f"""\
table ip service {{
  chain translate {{
    type nat hook prerouting priority dstnat
    ip daddr {SERVICE} dnat to {BACKEND}
  }}
  chain guard {{
    type filter hook forward priority filter; policy drop
    ct state established accept
    ct state new iif client-sw meta l4proto tcp accept
  }}
}}
"""


class Network:
    """The namespaces and switches of one lap. Without Turnout's `programs`, Linux forwards."""

    def __init__(self, programs: Path | None, cleanup: ExitStack) -> None:
        self.programs, self.cleanup = programs, cleanup

    def namespace(self, name: str) -> str:
        run(f"ip netns add {name}")
        self.cleanup.callback(run, f"ip netns del {name}")
        run("ip link set lo up", netns=name)
        return name

    def host(self, name: str, address: str, node: str) -> str:
        link = lab.add_host(name, f"{address}/24", node)
        self.cleanup.callback(run, f"ip netns del {name}")
        return link

    def switch(self, node: str, links: list[str]) -> Switch | None:
        """Turnout, with these ports on `br0`, if this lap is its."""
        if not self.programs:
            return None
        switch = Switch("turnout", self.programs, dummy=False, dpdk=False)
        switch.own_tools, switch.netns = True, node
        self.cleanup.callback(switch.kill)
        switch.start().vsctl("add-br br0")
        for number, link in enumerate(links, 1):
            switch.add_port("br0", link, f"ofport_request={number}")
        return switch

    def bridge(self, node: str, links: list[str]) -> Switch | None:
        if switch := self.switch(node, links):
            return switch
        run("ip link add br0 up type bridge", netns=node)
        for link in links:
            run(f"ip link set {link} master br0", netns=node)
        return None

    def serve(self, *argv: object) -> None:
        """Runs a TCP server, and its children, until the lap ends."""
        process = subprocess.Popen(
            ["ip", "netns", "exec", "server", "taskset", "-c", "1", *map(str, argv)],
            stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True)
        self.cleanup.callback(process.wait)
        self.cleanup.callback(os.killpg, process.pid, signal.SIGKILL)
        lab.wait_for("the server", lambda: run("ss -Hltn", netns="server"))


def bridged(net: Network) -> str:
    """Two containers on a learning bridge."""
    node = net.namespace("node")
    net.bridge(node, [net.host("client", CLIENT, node), net.host("server", SERVER, node)])
    return SERVER


def four_hosts(net: Network, offloads: bool = True) -> str:
    """Two more containers on the bridge, which have nothing to do with the client and the server."""
    node = net.namespace("node")
    hosts = {"client": CLIENT, "server": SERVER, "pinger": PINGER, "pinged": PINGED}
    switch = net.bridge(node, [net.host(*host, node) for host in hosts.items()])
    if switch and not offloads:
        switch.vsctl("set Open_vSwitch . other_config:kernel-offload=false")
    return SERVER


def to_host(net: Network) -> str:
    """The server is the switch's own host, whose address is on the bridge's port."""
    node = net.namespace("server")
    net.bridge(node, [net.host("client", CLIENT, node)])
    run(f"ip address add {SERVER}/24 dev br0", netns=node)
    run("ip link set br0 up", netns=node)
    return SERVER


def service(net: Network) -> str:
    """A router with a stateful firewall, which translates a service's address."""
    node, gateways = net.namespace("node"), {}
    for name, address, mac in (("client", CLIENT, CLIENT_MAC), ("server", BACKEND, SERVER_MAC)):
        gateway = f"{address.rpartition('.')[0]}.254"
        gateways[net.host(name, address, node)] = gateway
        run(f"ip link set eth0 address {mac}", netns=name)
        run(f"ip neigh add {gateway} lladdr {GATEWAY_MAC} dev eth0", netns=name)
        run(f"ip route add default via {gateway}", netns=name)
    if switch := net.switch(node, list(gateways)):
        switch.vsctl("set-fail-mode br0 secure")
        switch.ofctl("replace-flows br0 -", stdin=SERVICE_RULES)
        return SERVICE
    for link, gateway in gateways.items():
        run(f"ip link set {link} address {GATEWAY_MAC}", netns=node)
        run(f"ip address add {gateway}/24 dev {link}", netns=node)
    run("sysctl -w net.ipv4.ip_forward=1", netns=node)
    run("nft -f -", netns=node, stdin=SERVICE_NFT)
    return SERVICE


def overlay(net: Network) -> str:
    """Two machines joined by VXLAN, each with the tunnel's address on its NIC."""
    left, right = net.namespace("left"), net.namespace("right")
    run("ip link add wire netns left type veth peer name wire netns right")
    ends = {left: "198.19.0.1", right: "198.19.0.2"}
    for node, far, host, address in ((left, right, "client", CLIENT),
                                     (right, left, "server", SERVER)):
        run(f"ip address add {ends[node]}/24 dev wire", netns=node)
        run("ip link set wire up", netns=node)
        switch = net.bridge(node, [net.host(host, address, node)])
        run("ip link set eth0 mtu 1450", netns=host)
        if switch:
            switch.add_port("br0", "far", "type=vxlan", "options:key=7",
                            f"options:remote_ip={ends[far]}")
        else:
            run(f"ip link add far up master br0 type vxlan id 7 dstport 4789 remote {ends[far]}",
                netns=node)
    return SERVER


@lru_cache
def hostload() -> Path:
    program = Path(mkdtemp()) / "hostload"
    run(["gcc", "-O2", "-o", program, Path(__file__).with_name("hostload.c")])
    return program


def stream(net: Network, address: str) -> float:
    """The gigabits a second of one TCP stream."""
    net.serve("iperf3", "-s")
    outcome = json.loads(run(
        f"taskset -c 0 iperf3 -c {address} -t {SECONDS} -O 1 -J --connect-timeout 5000",
        netns="client", check=False))
    if "error" in outcome:
        raise Failed(f"iperf3: {outcome['error']}")
    return float(outcome["end"]["sum_received"]["bits_per_second"]) / 1e9


def load(mode: str, net: Network, address: str) -> float:
    """The thousands a second that `hostload` completes, after a warm-up."""
    net.serve(hostload(), "serve")
    rates = [run(["taskset", "-c", "0", hostload(), mode, address, seconds], netns="client")
             for seconds in (0.5, SECONDS)]
    return float(rates[-1]) / 1e3


def delay_beside_stream(net: Network, address: str) -> float:
    """The 99th percentile of 2,000 pings, in microseconds, while other hosts run a TCP stream."""
    net.serve("iperf3", "-s")
    with background(*f"ip netns exec client taskset -c 0 iperf3 -c {address} -t 60".split(),
                    stdout=subprocess.DEVNULL) as bulk:
        run(f"ping -c 5 -i 0.2 {PINGED}", netns="pinger")
        replies = run(f"ping -n -c 2000 -i 0.002 {PINGED}", netns="pinger")
        if bulk.poll() is not None:
            raise Failed("the stream has ended")
    times = sorted(map(float, re.findall(r"time=([\d.]+)", replies)))
    if len(times) != 2000:
        raise Failed(f"{2000 - len(times)} pings were lost")
    return 1000 * times[1979]


@dataclass
class Event:
    #: Builds the network, and returns the address that the client is to use.
    network: Callable[[Network], str]
    measure: Callable[[Network, str], float]
    unit: str
    less_is_better: bool = False

    def lap(self, programs: Path | None) -> float:
        with ExitStack() as cleanup:
            net = Network(programs, cleanup)
            if not (value := self.measure(net, self.network(net))):
                raise Failed("no packet was forwarded")
            return value


EVENTS = {
    "stream": Event(bridged, stream, "Gbit/s"),
    "rr": Event(bridged, partial(load, "rr"), "k trips/s"),
    "udp": Event(bridged, partial(load, "udp"), "kpps"),
    "host": Event(to_host, stream, "Gbit/s"),
    "service": Event(service, stream, "Gbit/s"),
    "connect": Event(service, partial(load, "connect"), "k conn/s"),
    "overlay": Event(overlay, stream, "Gbit/s"),
    "overlay-rr": Event(overlay, partial(load, "rr"), "k trips/s"),
    "beside": Event(four_hosts, delay_beside_stream, "µs", less_is_better=True),
    "beside-threads": Event(partial(four_hosts, offloads=False), delay_beside_stream, "µs",
                            less_is_better=True),
}
