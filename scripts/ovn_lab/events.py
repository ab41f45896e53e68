"""The measurements of `scripts/compare` on the rules that OVN writes for a chassis.

The rules are moved onto three ports: a machine is known by its address on port 1, and is reached on
port 2 or 3. Nothing else in them changes but the numbers of the tunnels' ports.
"""

from __future__ import annotations

import itertools
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple

from comparison import lab
from comparison.events import (
    SMC_ONLY,
    WINDOW,
    Event,
    Result,
    add_sink,
    add_source,
    packet_rate,
    port_counts,
)
from comparison.lab import Failed, Switch
from comparison.workloads import write_trace

from . import traffic
from .large_cloud import PER_CHASSIS, REAL_CHASSIS
from .recording import FIRST_PORT, NEWCOMERS, Recording, recording

PORTS = 1000
FIRST_TUNNEL = 100
WIRE_IN, WIRE_OUT = 4, 5  # The underlay bridge's ports.
CHANGES_A_SECOND = 20  # Ten ports come, and ten go.
PATIENCE = 120
LONGEST_WARM_UP = 20


class Workload(NamedTuple):
    chassis: Recording
    seed: int
    folder: Path


def moved(chassis: Recording, rule: str) -> str:
    machines = chassis.ports[:PER_CHASSIS] + chassis.newcomers

    def entrance(number: int) -> str:
        if number < FIRST_PORT:
            return f"in_port={FIRST_TUNNEL + number}"
        return f"in_port=1,dl_src={machines[number - FIRST_PORT].mac}"

    def output(number: int) -> str:
        return f"output:{FIRST_TUNNEL + number if number < FIRST_PORT else 2 + number % 2}"

    rule = re.sub(r"\bin_port=(\d+)", lambda found: entrance(int(found[1])), rule)
    return re.sub(r"output:(\d+)", lambda found: output(int(found[1])), rule)


@lru_cache
def workload(seed: int, ports: int) -> Workload:
    chassis, folder = recording(ports, seed, NEWCOMERS if ports == PORTS else 0), Path(mkdtemp())
    (folder / "groups.txt").write_text("".join(f"{it}\n" for it in chassis.groups))
    (folder / "rules.txt").write_text("".join(f"{moved(chassis, it)}\n" for it in chassis.rules))
    return Workload(chassis, seed, folder)


def install(switch: Switch, work: Workload) -> None:
    switch.add_bridge("br0", "fail_mode=secure")
    if switch.kind == "ovs":
        # Its limit starts at 10,000 megaflows and rises only slowly.
        switch.appctl("upcall/set-flow-limit 200000")
    option = f"class={traffic.OVN_OPTION_CLASS:#x},type={traffic.OVN_OPTION_TYPE:#x},len=4"
    switch.ofctl(["add-tlv-map", "br0", f"{{{option}}}->tun_metadata0"])
    switch.ofctl(["-O", "OpenFlow15", "add-groups", "br0", work.folder / "groups.txt"])
    switch.ofctl(["-O", "OpenFlow15", "--bundle", "add-flows", "br0", work.folder / "rules.txt"],
                 timeout=PATIENCE)
    for number in (2, 3):
        add_sink(switch, "br0", number)


def sent_locally(switch: Switch) -> list[int]:
    return port_counts(switch, "br0", "tx", 2, 3)


def await_sent(switch: Switch, count: int) -> None:
    def is_done() -> bool:
        time.sleep(0.1)  # Each question costs the switch a little.
        return sum(sent_locally(switch)) >= count

    lab.wait_for(f"{count} packets to be forwarded", is_done, PATIENCE)


def misses(switch: Switch) -> int:
    counts = re.findall(r"miss with \w+ upcall: (\d+)", switch.appctl("dpif-netdev/pmd-stats-show"))
    return sum(map(int, counts))


def await_learning(switch: Switch) -> None:
    deadline, last = time.monotonic() + LONGEST_WARM_UP, misses(switch)
    while True:
        time.sleep(0.5)
        before, last = last, misses(switch)
        if last - before < 10:
            break
        if time.monotonic() > deadline:
            print(f"{switch.kind} still has {2 * (last - before)} misses a second", file=sys.stderr)
            break


def warm_up(switch: Switch) -> None:
    await_learning(switch)
    if switch.kind == "ovs":
        # The megaflows of the connections' first packets would slow it until they expire.
        switch.appctl("revalidator/purge")
        await_learning(switch)
    time.sleep(1)  # For the caches in front of the megaflows.


def checked_rate(sent: Callable[[], list[int]], received: Callable[[], list[int]]) -> Result:
    """A switch that drops packets must not count as forwarding the rest."""
    before, start = sum(received()), time.monotonic()
    result = packet_rate(sent, warm_up=0)
    offered = (sum(received()) - before) / (time.monotonic() - start) / 1e6
    if result.value < 0.9 * offered:
        raise Failed(f"only {result.value:.3f} of {offered:.3f} Mpps were forwarded")
    return result


def local_rate(switch: Switch) -> Result:
    return checked_rate(partial(sent_locally, switch), partial(port_counts, switch, "br0", "rx", 1))


def start_udp(switch: Switch, work: Workload) -> None:
    trace = write_trace(work.folder / "udp.pcap", traffic.udp(work.chassis, work.seed))
    install(switch, work)
    add_source(switch, "br0", 1, trace)


def warm(switch: Switch, seed: int, ports: int = PORTS) -> Result:
    start_udp(switch, workload(seed, ports))
    warm_up(switch)
    return local_rate(switch)


def cold(switch: Switch, seed: int) -> Result:
    """The first two seconds. A switch may not get through the trace once, so its split says nothing."""
    start_udp(switch, workload(seed, PORTS))
    return Result(packet_rate(partial(sent_locally, switch), warm_up=0).value)


def tcp(switch: Switch, seed: int) -> Result:
    work = workload(seed, PORTS)
    *handshake, data = traffic.tcp(work.chassis, seed)
    install(switch, work)
    # Each step is repeated until it is through, since Open vSwitch drops a new port's first packets.
    for step, frames in enumerate(handshake):
        add_source(switch, "br0", 1, write_trace(work.folder / f"step{step}.pcap", frames))
        await_sent(switch, sum(sent_locally(switch)) + len(frames))
        switch.vsctl("del-port p1")
    add_source(switch, "br0", 1, write_trace(work.folder / "data.pcap", data))
    warm_up(switch)
    return local_rate(switch)


def add_underlay(switch: Switch, tunnels: dict[str, int]) -> None:
    switch.add_bridge("br-phy", "fail_mode=secure", f'other_config:hwaddr="{traffic.OWN_MAC}"')
    add_sink(switch, "br-phy", WIRE_OUT)
    switch.ofctl(f"add-flow br-phy in_port=LOCAL,udp,actions=output:{WIRE_OUT}")
    switch.ofctl(f"add-flow br-phy in_port={WIRE_IN},actions=LOCAL")
    lab.run(f"ip address add {REAL_CHASSIS}/16 dev br-phy")
    lab.run("ip link set br-phy up")
    for address, number in tunnels.items():
        switch.add_port("br0", f"t{number}", "type=geneve", f"options:remote_ip={address}",
                        "options:key=flow", f"ofport_request={FIRST_TUNNEL + number}")
        switch.appctl(f"tnl/neigh/set br-phy {address} {traffic.NEXT_HOP_MAC}")


def remote(switch: Switch, seed: int) -> Result:
    """Requests leave for other chassis in Geneve, and about as many replies come from there."""
    work = workload(seed, PORTS)
    requests, replies = traffic.remote(work.chassis, seed)
    install(switch, work)
    add_underlay(switch, work.chassis.tunnels)

    def sent_far() -> list[int]:
        return port_counts(switch, "br-phy", "tx", WIRE_OUT)

    def received() -> list[int]:
        return port_counts(switch, "br0", "rx", 1) + port_counts(switch, "br-phy", "rx", WIRE_IN)

    add_source(switch, "br0", 1, write_trace(work.folder / "requests.pcap", requests))
    lab.wait_for("the requests to leave", lambda: sent_far()[0] >= len(requests), PATIENCE)
    add_source(switch, "br-phy", WIRE_IN, write_trace(work.folder / "replies.pcap", replies))
    warm_up(switch)
    # One switch shares its thread among the two sources by packets and the other by time, so only the
    # split of what is delivered here can be compared.
    before = sent_locally(switch)
    total = checked_rate(lambda: sent_locally(switch) + sent_far(), received)
    delivered = [b - a for a, b in zip(before, sent_locally(switch), strict=True)]
    if not 0.25 < sum(delivered) / (total.value * 1e6 * WINDOW) < 0.75:
        raise Failed("one direction had most of the packets")
    return Result(total.value, delivered[0] / sum(delivered))


def write_changes(work: Workload) -> list[Path]:
    """A bundle for each port that comes, and then those that undo them, the last one first."""
    def match(rule: str) -> str:
        fields = re.sub(r"^cookie=\w+, ", "", rule.partition(" actions=")[0])
        return fields if fields.startswith("table=") else f"table=0, {fields}"

    changes = work.chassis.changes
    files = []
    for number, change in enumerate([*changes, *((came, went) for went, came in changes[::-1])]):
        went, came = ([moved(work.chassis, rule) for rule in rules] for rules in change)
        deleted = sorted(set(map(match, went)) - set(map(match, came)))
        files.append(work.folder / f"change{number}.txt")
        files[-1].write_text("".join([*(f"delete_strict {it}\n" for it in deleted),
                                      *(f"add {it}\n" for it in came)]))
    return files


@contextmanager
def ports_coming_and_going(switch: Switch, work: Workload) -> Iterator[None]:
    stop, files = threading.Event(), write_changes(work)

    def change() -> float:
        """Returns the changes that it has made in a second."""
        start, count = time.monotonic(), 0
        for count, file in enumerate(itertools.cycle(files), 1):
            lab.run(["taskset", "-c", 0, switch.tool("ofctl"), "-O", "OpenFlow15", "--no-names",
                     "--bundle", "add-flows", "br0", file], env=switch.env)
            if stop.wait(start + count / CHANGES_A_SECOND - time.monotonic()):
                break
        return count / (time.monotonic() - start)

    with ThreadPoolExecutor(1) as threads:
        pace = threads.submit(change)
        try:
            yield
        finally:
            stop.set()
    # A peer that falls behind has an easier time, which only understates the ratio.
    if pace.result() < 0.9 * CHANGES_A_SECOND and switch.kind == "turnout":
        raise Failed(f"the switch took only {pace.result():.1f} changes a second")


def churn(switch: Switch, seed: int) -> Result:
    work = workload(seed, PORTS)
    start_udp(switch, work)
    warm_up(switch)
    with ports_coming_and_going(switch, work):
        time.sleep(1)
        return local_rate(switch)


class Learning(NamedTuple):
    seconds: float
    """Of the poll-mode thread's processor time, with the packets that hit."""
    micros: float
    """What the thread has spent on each miss, by its own clock."""
    mib: float


def miss_micros(switch: Switch) -> float:
    (micros,) = re.findall(r"([\d.]+) us/upcall", switch.appctl("dpif-netdev/pmd-perf-show"))
    return float(micros)


def learn(switch: Switch, seed: int) -> Learning:
    """Sends the trace twice, for new connections and for established ones. No later packet misses."""
    work = workload(seed, PORTS)
    frames = 2 * traffic.udp(work.chassis, seed)
    trace = write_trace(work.folder / "twice.pcap", frames)
    install(switch, work)
    before = switch.cpu_seconds("pmd")
    add_source(switch, "br0", 1, trace, loop=False)
    await_sent(switch, len(frames))
    seconds = switch.cpu_seconds("pmd") - before
    return Learning(seconds, miss_micros(switch), switch.resident_mib())


def later_miss(switch: Switch, seed: int) -> Result:
    """The cost of a miss in a switch that has run for a while, and whose megaflows have expired."""
    learn(switch, seed)
    switch.vsctl("del-port p1 -- set Open_vSwitch . other_config:max-idle=500")
    lab.wait_for("the megaflows to expire", lambda: "flows: 0\n" in switch.appctl("dpctl/show"))
    switch.vsctl("remove Open_vSwitch . other_config max-idle")
    switch.appctl("dpctl/flush-conntrack")
    switch.appctl("dpif-netdev/pmd-stats-clear")
    before, work = sum(sent_locally(switch)), workload(seed, PORTS)
    add_source(switch, "br0", 1, work.folder / "twice.pcap", loop=False)
    await_sent(switch, 2 * before)
    return Result(miss_micros(switch))


def rate(measure: Callable[[Switch, int], Result], ports: int = PORTS) -> Event:
    return Event(measure, "Mpps", SMC_ONLY, dpdk=True, prepare=lambda seed: workload(seed, ports))


def cost(figure: Callable[[Learning], float], unit: str) -> Event:
    return Event(lambda switch, seed: Result(figure(learn(switch, seed))), unit,
                 less_is_better=True, needs_turnout=True, prepare=lambda seed: workload(seed, PORTS))


RATES = {
    "ovn": rate(warm),
    "ovn-cold": rate(cold),
    "ovn-tcp": rate(tcp),
    "ovn-remote": rate(remote),
    "ovn-churn": rate(churn),
    "ovn-large": rate(partial(warm, ports=10 * PORTS), 10 * PORTS),
}
COSTS = {
    "ovn-miss": cost(lambda it: it.micros, "us"),
    "ovn-later-miss": Event(later_miss, "us", less_is_better=True, needs_turnout=True,
                            prepare=lambda seed: workload(seed, PORTS)),
    "ovn-learn": cost(lambda it: it.seconds, "CPU s"),
    "ovn-memory": cost(lambda it: it.mib, "MiB"),
}
