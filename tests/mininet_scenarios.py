"""Runs Mininet on whatever ovs-vsctl and ovs-ofctl are on the path. Needs private namespaces."""

import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from mininet.net import Mininet  # type: ignore[import-not-found]
from mininet.node import OVSBridge, OVSController, OVSSwitch  # type: ignore[import-not-found]
from mininet.topo import LinearTopo  # type: ignore[import-not-found]

# Mininet's first-use set-up would raise limits of the whole machine.
Mininet.inited = True


def output(*argv: str) -> str:
    return subprocess.run(argv, check=True, capture_output=True, text=True).stdout


def eventually(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 30
    while not holds():
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.05)


def reaches(net: Any, source: str, target: str) -> bool:
    return " 1 received" in net[source].cmd("ping -c 1 -W 1", net[target].IP())


@contextmanager
def network(**settings: Any) -> Iterator[Any]:
    """Three switches in a row with a host on each, of which nothing must be left afterwards."""
    net = Mininet(topo=LinearTopo(k=3), **settings)
    try:
        net.start()
        yield net
    finally:
        net.stop()
    assert output("ovs-vsctl", "list-br") == ""
    eventually("the devices to go", lambda: len(output("ip", "-o", "link").splitlines()) == 1)


def default_switch_with_a_controller() -> None:
    with network(controller=OVSController) as net:
        assert net.waitConnected(timeout=30, delay=0.1)
        assert net.pingAll(timeout="5") == 0
        assert "nw_dst=10.0.0.3" in net["s2"].dpctl("dump-flows")


def user_datapath_with_passive_ports() -> None:
    user_switch = partial(OVSSwitch, datapath="user")
    with network(switch=user_switch, controller=None, listenPort=6654) as net:
        assert not reaches(net, "h1", "h3")
        for switch in net.switches:
            output("ovs-ofctl", "add-flow", f"tcp:127.0.0.1:{switch.listenPort}", "actions=normal")
        eventually("the rules to work", lambda: reaches(net, "h1", "h3"))


def standalone_bridges_with_flaps() -> None:
    with network(switch=OVSBridge, controller=None) as net:
        assert net.pingAll(timeout="5") == 0
        net.configLinkStatus("s1", "s2", "down")
        assert not reaches(net, "h1", "h3")
        eventually("the port to be down", lambda: (
            "LINK_DOWN" in net["s1"].dpctl("show").split("(s1-eth2)")[1].split("LOCAL")[0]))
        net.configLinkStatus("s1", "s2", "up")
        eventually("the link to return", lambda: reaches(net, "h1", "h3"))

        net["s3"].detach("s3-eth1")
        assert not reaches(net, "h1", "h3")
        net["s3"].attach("s3-eth1")
        eventually("the port to return", lambda: reaches(net, "h1", "h3"))


if __name__ == "__main__":
    default_switch_with_a_controller()
    user_datapath_with_passive_ports()
    standalone_bridges_with_flaps()
