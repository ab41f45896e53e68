"""The measurements, each made the same way on either switch."""

from __future__ import annotations

import json
import random
import re
import socket
import struct
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, partial
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from . import lab, workloads
from .lab import Failed, Switch, run

WARM_UP, WINDOW = 3.0, 2.0
PEER_CACHES_FULL = 8.0  # Seconds that the peer needs to learn the large traces.


@dataclass
class Result:
    value: float
    port2_share: float | None = None


@contextmanager
def background(*argv: object, **how: Any) -> Iterator[subprocess.Popen[str]]:
    process = subprocess.Popen([str(a) for a in argv], text=True, **how)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@lru_cache
def workload_files(name: str, seed: int) -> tuple[Path, Path]:
    return workloads.build(name, seed).write(Path(mkdtemp()))


def packet_rate(counters: Callable[[], list[int]], warm_up: float = WARM_UP) -> Result:
    time.sleep(warm_up)
    before, start = counters(), time.monotonic()
    time.sleep(WINDOW)
    sent = [b - a for a, b in zip(before, counters())]
    if not sum(sent):
        raise Failed("no packet was forwarded")
    return Result(sum(sent) / (time.monotonic() - start) / 1e6, sent[0] / sum(sent))


def flow_churn(switch: Switch, stop: threading.Event) -> None:
    """Adds or deletes, 100 times a second, a firewall rule that no packet matches."""
    with socket.socket(socket.AF_UNIX) as channel:
        channel.connect(f"{switch.dir}/br0.mgmt")
        channel.sendall(struct.pack("!BBHI", 4, 0, 8, 0))
        step = 0
        while not stop.wait(0.01):
            fields = struct.pack("!IHII", 0x80000A02, 0x0800, 0x80001804, (240 << 24) + step // 2)
            body = struct.pack("!QQBBHHHIIIH2x", 0, 0, 0, 4 * (step % 2), 0, 0, 2500,
                               0xFFFFFFFF, 0xFFFFFFFF, 0xFFFFFFFF, 0)
            body += struct.pack("!HH", 1, 4 + len(fields)) + fields + bytes(6)
            channel.sendall(struct.pack("!BBHI", 4, 14, 8 + len(body), step) + body)
            step += 1


def add_sink(switch: Switch, bridge: str, number: int) -> None:
    """A port that counts what it gets, and drops it."""
    dpdk = ["type=dpdk", f'options:dpdk-devargs="net_null{number},no-rx=1"']
    switch.add_port(bridge, f"p{number}", f"ofport_request={number}",
                    *(dpdk if switch.dpdk else ["type=null"]))


def add_source(switch: Switch, bridge: str, number: int, trace: Path, loop: bool = True) -> None:
    """A port that receives a trace as fast as the switch takes it."""
    settings = ["type=pcap", f"options:rx_pcap={trace}", f"options:loop={str(loop).lower()}"]
    if switch.dpdk:
        device = f"net_pcap_{trace.stem},rx_pcap={trace},infinite_rx={loop:d}"
        settings = ["type=dpdk", f'options:dpdk-devargs="{device}"']
    switch.add_port(bridge, f"p{number}", f"ofport_request={number}", *settings)


def port_counts(switch: Switch, bridge: str, direction: str, *numbers: int) -> list[int]:
    """The packets of these ports; `direction` is `rx` or `tx`."""
    counts = dict(re.findall(rf"port +(\w+):.*?{direction} pkts=(\d+)",
                             switch.ofctl(f"--no-names dump-ports {bridge}"), re.DOTALL))
    return [int(counts[str(number)]) for number in numbers]


def replay(name: str, switch: Switch, seed: int, warm_up: float = WARM_UP,
           churn: bool = False) -> Result:
    """Replays a trace from memory into null ports: the datapath without a NIC."""
    rules, trace = workload_files(name, seed)
    switch.add_bridge("br0", "fail_mode=secure")
    switch.ofctl(["-O", "OpenFlow13", "add-flows", "br0", rules])
    for number in (2, 3):
        add_sink(switch, "br0", number)
    add_source(switch, "br0", 1, trace)
    sent = partial(port_counts, switch, "br0", "tx", 2, 3)
    stop = threading.Event()
    changer = threading.Thread(target=flow_churn, args=(switch, stop))
    if churn:
        changer.start()
    try:
        result = packet_rate(sent, warm_up)
        # A cold switch may not get through the trace once, so its split says nothing.
        return result if warm_up else Result(result.value)
    finally:
        stop.set()
        if churn:
            changer.join()


def two_ports(name: str, switch: Switch, seed: int) -> Result:
    """Two ports replay a trace at once, each on a bridge of its own."""
    rules, trace = workload_files(name, seed)
    switch.own_tools = True
    bridges = ("br0", "br-phy")
    for bridge in bridges:
        switch.add_bridge(bridge, "fail_mode=secure")
        switch.ofctl(["-O", "OpenFlow13", "add-flows", bridge, rules])
        for number in (2, 3):
            switch.add_port(bridge, f"{bridge}-{number}", f"ofport_request={number}", "type=null")
        switch.add_port(bridge, f"{bridge}-1", "ofport_request=1", "type=pcap",
                        f"options:rx_pcap={trace}", "options:loop=true")
    rate = packet_rate(lambda: [sum(port_counts(switch, it, "tx", 2, 3)) for it in bridges])
    return Result(rate.value)


@contextmanager
def two_hosts(switch: Switch, port_type: str) -> Iterator[None]:
    switch.add_bridge()
    try:
        for n in (1, 2):
            host, address = f"h{n}", f"198.18.0.{n}/24"
            if port_type == "tap":
                switch.add_port("br0", f"tap{n}", "type=tap", f"ofport_request={n}")
                run(f"ip netns add {host}")
                run(f"ip link set tap{n} netns {host}")
                run(f"ip addr add {address} dev tap{n}", netns=host)
                run(f"ip link set tap{n} up", netns=host)
            else:
                switch.add_port("br0", lab.add_host(host, address), f"type={port_type}",
                                f"ofport_request={n}")
        yield
    finally:
        for n in (1, 2):
            run(f"ip link del h{n}-sw", check=False)
            run(f"ip netns del h{n}", check=False)


def afxdp(switch: Switch, seed: int) -> Result:
    """128 small packets circle through a veth pair whose ends are both AF_XDP ports.

    One core pays for sending and receiving, in the switch or in its XDP program. The kernel counts.
    """
    run("ip link add out type veth peer name back")
    try:
        switch.add_bridge("br0", "fail_mode=secure")
        for number, device in ((1, "back"), (2, "out")):
            run(f"ip link set {device} addrgenmode none up")
            switch.add_port("br0", device, "type=afxdp", f"ofport_request={number}")
        switch.ofctl("add-flow br0 in_port=1,udp,actions=output:2")
        time.sleep(1)
        frames = workloads.wire(random.Random(seed), 128).frames[:128]
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as starter:
            starter.bind(("out", 0))
            for frame in frames:
                starter.send(frame)
        counter = Path("/sys/class/net/out/statistics/tx_packets")
        return packet_rate(lambda: [int(counter.read_text())])
    finally:
        run("ip link del out")


def tcp_stream(seconds: int, warm_up: int) -> float:
    """The bits a second of one iperf3 stream from h1 to h2."""
    with background("ip", "netns", "exec", "h2", "iperf3", "-s", stdout=subprocess.DEVNULL):
        lab.wait_for("iperf3", lambda: run("ss -Hltn", netns="h2"))
        outcome = json.loads(run(
            f"iperf3 -c 198.18.0.2 -t {seconds} -O {warm_up} -J --connect-timeout 3000", netns="h1"))
    if "error" in outcome:
        raise Failed(f"iperf3: {outcome['error']}")
    return float(outcome["end"]["sum_received"]["bits_per_second"])


def tcp(port_type: str, switch: Switch, seed: int) -> Result:
    """One stream between two hosts whose offloads stay as Linux sets them."""
    with two_hosts(switch, port_type):
        return Result(tcp_stream(3, 1) / 1e9)


def vhost(switch: Switch, seed: int) -> Result:
    """dpdk-testpmd on core 0 plays two guests that send each other 10,000 flows of small frames."""
    switch.add_bridge("br0", "fail_mode=secure")
    devices = []
    for n in (1, 2):
        switch.add_port("br0", f"vm{n}", "type=dpdkvhostuser", f"ofport_request={n}")
        switch.ofctl(f"add-flow br0 in_port={n},actions=output:{3 - n}")
        devices.append(f"--vdev=net_virtio_user{n},path={switch.dir}/vm{n},queue_size=1024")

    # The guest counts, since the peer keeps no counters for these ports.
    rates: list[int] = []
    with background("timeout", 30, "stdbuf", "-oL", "dpdk-testpmd", "--lcores=0@0,1@0", "--no-pci",
                    "--in-memory", "-m", 256, "--single-file-segments", *devices, "--",
                    "--forward-mode=flowgen", "--flowgen-flows=10000", "--total-num-mbufs=16384",
                    "--rxd=1024", "--txd=1024", "--stats-period=1",
                    stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as guest:
        for line in guest.stdout or ():
            rates += map(int, re.findall(r"Rx-pps: +(\d+)", line))
            if len(rates) == len(devices) * (WARM_UP + WINDOW):
                break
        guest.terminate()
        guest.communicate()
    if not sum(rates):
        raise Failed("the guest received nothing")
    return Result(sum(rates[-len(devices) * int(WINDOW):]) / WINDOW / 1e6)


def idle(switch: Switch, seed: int) -> Result:
    """Processor use with two AF_XDP ports and ten pings a second."""
    with two_hosts(switch, "afxdp"):
        run("ping -c 10 -i 0.1 198.18.0.2", netns="h1")
        before, start = switch.cpu_seconds(), time.monotonic()
        run("ping -c 30 -i 0.1 -w 5 198.18.0.2", netns="h1")
        return Result(100 * (switch.cpu_seconds() - before) / (time.monotonic() - start))


def load_rules(switch: Switch, seed: int, memory: bool = False) -> Result:
    """The stock client adds 200,000 rules as one bundle; the daemon's share is measured."""
    def used() -> float:
        if memory:
            return switch.resident_mib()
        ticks = Path(f"/proc/{switch.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return sum(map(int, ticks)) / 100

    rules = switch.dir / "rules.txt"
    rules.write_text("".join(
        f"table={n % 20},priority={100 + n % 7},tcp,reg0={n % 97},"
        f"nw_dst={workloads.dotted((11 << 24) + (n << 8))}/{24 + n % 3 * 4},tp_dst={n % 1000},"
        f"actions=load:{n}->reg1,resubmit(,{n % 20 + 1})\n" for n in range(200_000)))
    switch.add_bridge("br0", "fail_mode=secure")
    before = used()
    switch.ofctl(["-O", "OpenFlow14", "--bundle", "add-flows", "br0", rules], timeout=120)
    cost = used() - before
    if "flow_count=200000" not in switch.ofctl("dump-aggregate br0"):
        raise Failed("rules are missing")
    return Result(cost)


def add_ports(switch: Switch, seed: int) -> Result:
    """500 ports, each added by one call of the switch's own vsctl, which waits for it."""
    switch.own_tools = switch.kind == "turnout"
    switch.add_bridge()
    start = time.monotonic()
    for n in range(500):
        switch.vsctl(f"add-port br0 p{n} tag={n % 50 + 1} -- set Interface p{n} type=dummy")
    took = time.monotonic() - start
    if len(re.findall(r"^ \d+\(p", switch.ofctl("show br0"), re.MULTILINE)) != 500:
        raise Failed("ports are missing")
    return Result(took)


@dataclass
class Event:
    measure: Callable[[Switch, int], Result]
    unit: str
    peer_settings: dict[str, object] = field(default_factory=dict)
    own_settings: dict[str, object] = field(default_factory=dict)
    dpdk: bool = False
    dummy: bool = False
    less_is_better: bool = False
    needs_turnout: bool = False
    """The peer must be another build of Turnout."""
    prepare: Callable[[int], object] = lambda seed: None
    """Slow work that must be over before a switch starts."""


SMC_ONLY: dict[str, object] = {"smc_enable": "true", "emc_insert_inv_prob": 0}
TSO: dict[str, object] = {"userspace_tso_enable": "true"}
steady = partial(replay, warm_up=PEER_CACHES_FULL)
EVENTS = {
    "1flow": Event(partial(replay, "1flow"), "Mpps", dpdk=True),
    "100k": Event(partial(replay, "100k"), "Mpps", dpdk=True),
    "acl": Event(partial(steady, "acl"), "Mpps", SMC_ONLY, dpdk=True),
    "cold": Event(partial(replay, "acl", warm_up=0), "Mpps", SMC_ONLY, dpdk=True),
    "churn": Event(partial(steady, "acl", churn=True), "Mpps", SMC_ONLY, dpdk=True),
    "tenant": Event(partial(steady, "tenant"), "Mpps", SMC_ONLY, dpdk=True),
    "vhost": Event(vhost, "Mpps", dpdk=True),
    "afxdp": Event(afxdp, "Mpps", own_settings={"kernel_offload": "false"}),
    "xdp": Event(afxdp, "Mpps"),
    "tcp-tap": Event(partial(tcp, "tap"), "Gbit/s", TSO),
    "tcp-veth": Event(partial(tcp, "system"), "Gbit/s", TSO),
    "idle": Event(idle, "% of a core", {"pmd_maxsleep": 500}, less_is_better=True),
    "rules": Event(load_rules, "CPU s", dummy=True, less_is_better=True),
    "memory": Event(partial(load_rules, memory=True), "MiB", dummy=True, less_is_better=True),
    "ports": Event(add_ports, "s", dummy=True, less_is_better=True),
}
THREAD_EVENTS = {f"two-{name}": Event(partial(two_ports, name), "Mpps") for name in ("1flow", "acl")}
