"""What the cloud can do, a scene at a time. Each scene checks what it shows."""

from __future__ import annotations

import re
from collections.abc import Callable

from comparison.lab import Failed, run, wait_for

from .cloud import DB1, DB2, OUTSIDE, ROUTER, WEB1, WEB2, Cloud, Machine
from .deployment import Chassis
from .hosts import PATIENCE, converse, ping, reaches

FLOATING = "203.0.113.11"
# An address of each family that stands for port 8080 of web1.
VIRTUAL = {"10.0.9.9": WEB1.ipv4, "fd00:9::9": WEB1.ipv6}


def expect(what: str, got: object, wanted: object = True) -> None:
    if got != wanted:
        raise Failed(f"{what}: expected {wanted}, got {got}")
    print(f"  {what}" if wanted is True else f"  {what}: {got}")


def eventually(what: str, holds: Callable[[], object]) -> None:
    wait_for(f"this: {what}", holds, seconds=PATIENCE)
    print(f"  {what}")


def expect_tcp(client: str, target: tuple[str, int], server: str, outcome: str,
               port: int | None = None) -> None:
    seconds = 2.5 if outcome == "no answer" else PATIENCE
    got = converse(client, target, server, port or target[1], seconds)
    seen = "" if outcome in ("refused", "no answer") else f", as {server} sees its source"
    expect(f"TCP from {client} to port {target[1]} of {target[0]}{seen}", got, outcome)


def expect_contact(client: Machine, server: Machine) -> None:
    for source, target in ((client.ipv4, server.ipv4), (client.ipv6, server.ipv6)):
        expect(f"{client.name} pings {target}", reaches(client.name, target))
        expect_tcp(client.name, (target, 5432), server.name, source)


def tunnels(cloud: Cloud) -> None:
    """The chassis find each other, and learn what the switch can do"""
    def check(chassis: Chassis) -> None:
        find = "--bare --columns=bfd_status find Interface type=geneve"
        eventually(f"BFD on {chassis.name}'s tunnel is up",
                   lambda: "state=up" in chassis.switch.vsctl(find))
        eventually(f"{chassis.name}'s controller has read the capabilities",
                   lambda: "ct_zero_snat, state: supported" in chassis.controller_log())

    for chassis in cloud.chassis.values():
        check(chassis)


def switching(_: Cloud) -> None:
    """Switching across the tunnel"""
    expect_contact(WEB1, WEB2)


def routing(_: Cloud) -> None:
    """Routing, on one chassis and across the tunnel"""
    expect_contact(WEB1, DB1)
    expect_contact(WEB2, DB1)
    expect("the router answers when the TTL runs out",
           "Time to live exceeded" in ping(WEB1.name, DB2.ipv4, "-t", "1"))


def dhcp(cloud: Cloud) -> None:
    """DHCP"""
    cloud.apply("--id=@lease create DHCP_Options cidr=10.0.1.0/24 options:server_id=10.0.1.1 "
                "options:server_mac='\"02:00:00:00:01:01\"' options:router=10.0.1.1 "
                "options:lease_time=3600", "set Logical_Switch_Port web1 dhcpv4_options=@lease")
    script = cloud.central.dir / "show-lease"
    script.write_text('#!/bin/sh\n[ "$1" != bound ] || echo "$ip via $router"\n')
    script.chmod(0o755)
    lease = run(f"busybox udhcpc -i eth0 -f -q -n -t 15 -T 2 -s {script}", netns=WEB1.name)
    expect("web1's lease", lease.strip(), f"{WEB1.ipv4} via 10.0.1.1")


def port_security(cloud: Cloud) -> None:
    """Port security"""
    def forged_pings_arrive() -> bool:
        def count() -> str:
            return run("nstat -asz IcmpInEchos", netns=WEB1.name).split()[-2]

        before = count()
        ping(WEB2.name, WEB1.ipv4, "-I", "10.0.1.99", seconds=1)
        return count() != before

    run("ip address add 10.0.1.99/32 dev eth0", netns=WEB2.name)
    eventually("web2 can forge its address", forged_pings_arrive)
    cloud.apply(f"lsp-set-port-security web2 '{WEB2.mac} {WEB2.ipv4} {WEB2.ipv6}'")
    expect("now it cannot", not forged_pings_arrive())
    run("ip address del 10.0.1.99/32 dev eth0", netns=WEB2.name)
    expect_contact(WEB2, WEB1)


def acls(cloud: Cloud) -> None:
    """A stateful firewall that rejects and logs"""
    inbound = "acl-add databases to-lport {} 'outport == @databases && {}' {}"
    cloud.apply("pg-add databases db1 db2", "meter-add logs drop 100 pktps")
    cloud.apply("acl-add databases from-lport 100 'inport == @databases && ip' allow-related",
                inbound.format(100, "ip", "drop"),
                inbound.format(200, "(icmp || tcp.dst == {5432, 6432})", "allow-related"),
                "--log --name=telnet --meter=logs "
                + inbound.format(300, "tcp.dst == 23", "reject"))
    expect_contact(WEB1, DB2)
    expect("a ping in fragments is answered", reaches(WEB1.name, DB2.ipv4, "-s3000"))
    expect_tcp(WEB1.name, (DB2.ipv4, 22), DB2.name, "no answer")
    expect_tcp(DB2.name, (WEB1.ipv4, 22), WEB1.name, DB2.ipv4)
    for address in (DB2.ipv4, DB2.ipv6):
        expect_tcp(WEB1.name, (address, 23), DB2.name, "refused")
    eventually("the rejection is logged", lambda: (
        'name="telnet", verdict=reject' in cloud.chassis["right"].controller_log()))


def load_balancers(cloud: Cloud) -> None:
    """Load balancers, with hairpin"""
    def endpoint(address: str, port: int) -> str:
        return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"

    for number, (virtual, real) in enumerate(VIRTUAL.items()):
        cloud.apply(f"lb-add site{number} {endpoint(virtual, 80)} {endpoint(real, 8080)} tcp",
                    f"ls-lb-add web site{number}", f"ls-lb-add db site{number}")
    for virtual, source in zip(VIRTUAL, (DB2.ipv4, DB2.ipv6), strict=True):
        expect_tcp(DB2.name, (virtual, 80), WEB1.name, source, 8080)
        expect_tcp(WEB1.name, (virtual, 80), WEB1.name, virtual, 8080)


def nat(cloud: Cloud) -> None:
    """Source NAT and a floating address"""
    cloud.apply(f"lr-nat-add router snat {ROUTER} 10.0.0.0/16",
                f"lr-nat-add router dnat_and_snat {FLOATING} {WEB1.ipv4}")
    expect_tcp(DB1.name, (OUTSIDE, 443), "outside", ROUTER)
    expect_tcp(WEB1.name, (OUTSIDE, 443), "outside", FLOATING)
    expect_tcp("outside", (FLOATING, 443), WEB1.name, OUTSIDE)


def gateway_mtu(cloud: Cloud) -> None:
    """A gateway with a small MTU"""
    cloud.apply("set Logical_Router_Port to-public options:gateway_mtu=1200")
    expect("a long ping is told the MTU",
           "mtu = 1200" in ping(WEB1.name, OUTSIDE, "-M", "do", "-s", "1300"))
    expect_tcp(WEB2.name, (OUTSIDE, 443), "outside", ROUTER)


def restart(cloud: Cloud) -> None:
    """A switch is killed and started again"""
    switch = cloud.chassis["left"].switch
    switch.kill()
    expect("web1 is cut off", not reaches(WEB1.name, WEB2.ipv4, seconds=1))
    switch.start()
    eventually("web1 is back", lambda: reaches(WEB1.name, OUTSIDE, seconds=1))
    expect_contact(WEB1, DB2)
    expect_tcp(DB1.name, ("10.0.9.9", 80), WEB1.name, DB1.ipv4, 8080)


def offload(cloud: Cloud) -> None:
    """The kernel forwards bulk TCP, through the ACLs and the router"""
    switches = [chassis.switch for chassis in cloud.chassis.values()]

    def by_threads() -> int:
        stats = "".join(switch.appctl("dpif-netdev/pmd-stats-show") for switch in switches)
        return sum(map(int, re.findall(r"packets received: (\d+)", stats)))

    def is_mostly_offloaded(server: Machine) -> bool:
        def sent() -> int:
            return int(run("cat /sys/class/net/eth0/statistics/tx_packets", netns=WEB1.name))

        before = by_threads(), sent()
        converse(WEB1.name, (server.ipv4, 5432), server.name, 5432, PATIENCE, size=64 << 20)
        return by_threads() - before[0] < (sent() - before[1]) / 2

    eventually("most of a transfer on one chassis is offloaded", lambda: is_mostly_offloaded(DB1))
    eventually("so is most of one between two", lambda: is_mostly_offloaded(DB2))


def logs(cloud: Cloud) -> None:
    """The controllers' logs"""
    print(f"  {run('ovn-controller --version').splitlines()[0]}")
    for name, chassis in cloud.chassis.items():
        states = dict(re.findall(r"OVS Feature: (\w+), state: (.*)", chassis.controller_log()))
        print(f"  features found on {name}: {' '.join(sorted(states))}")
        expect("all are supported", set(states.values()) == {"supported"})
        errors = re.findall(r".*(?:OFPT_ERROR|OpenFlow error|\|ofp_\w+\|WARN).*",
                            chassis.controller_log())
        expect(f"OpenFlow errors on {name}", "\n".join(errors) or "none", "none")


SCENES = (tunnels, switching, routing, dhcp, port_security, acls, load_balancers, nat,
          gateway_mtu, restart, offload, logs)
