"""The host's side of internal ports. Each switch makes its own devices for them, so a move must
give the new ones the namespaces, addresses and routes of the old."""

from __future__ import annotations

import json
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from commands import Failed, rows, run, say

Link = dict[str, Any]

HOST = "/proc/1/ns/net"
# The kernel datapath's, the userspace datapath's, and Turnout's.
KINDS = ("openvswitch", "tun", "veth")
UNWRITABLE_SETTINGS = ("mc_forwarding", "mtu", "stable_secret")
FOREVER = 0xFFFFFFFF


@dataclass
class Namespace:
    """How to set up the devices of one network namespace. Lists are commands of `ip -batch`."""

    path: str
    # These run in the host's namespace, where the switch makes every device.
    moves: list[str] = field(default_factory=list)
    links: list[str] = field(default_factory=list)
    sysctls: list[str] = field(default_factory=list)
    addresses: list[str] = field(default_factory=list)
    routes: list[str] = field(default_factory=list)

    def run(self, *words: str, feed: str = "") -> str:
        entry = () if self.path == HOST else ("nsenter", f"--net={self.path}")
        return run(*entry, *words, feed=feed)


def namespace_paths() -> list[str]:
    """One path for each namespace that has a name or a process, the host's first."""
    found: dict[int, str] = {}
    for path in [Path(HOST), *Path("/run/netns").glob("*"), *Path("/proc").glob("[0-9]*/ns/net")]:
        try:
            found.setdefault(os.stat(path).st_ino, str(path))
        except OSError:
            continue  # The process has ended.
    return list(found.values())


def kind(link: Link) -> str:
    return str(link.get("linkinfo", {}).get("info_kind"))


def save() -> list[Namespace]:
    interfaces = rows("Interface", "name", "type", "mac_in_use", "ofport")
    missing = {
        row["name"]: row["mac_in_use"]
        for row in interfaces
        if row["type"] in ("internal", "tap") and row["ofport"] not in ([], -1)
    }
    saved = []
    for path in namespace_paths():
        if not missing:
            break
        namespace = Namespace(path)
        try:
            links = json.loads(namespace.run("ip", "-details", "-json", "address"))
        except Failed:
            if os.path.exists(path) and path.startswith("/proc"):
                raise
            continue  # The namespace has gone, perhaps leaving its name behind.
        ports = {}
        for port, mac in list(missing.items()):
            if link := find(links, port, None if path == HOST else mac):
                ports[port] = link
                del missing[port]
        if ports:
            describe(namespace, ports, links)
            saved.append(namespace)
    for port in missing:
        say(f"the device of port {port} was not found, so its addresses are not carried over")
    return saved


def find(links: list[Link], port: str, mac: str | None) -> Link | None:
    """Containers often rename the device, which is then known by its address."""
    fitting = [link for link in links if kind(link) in KINDS]
    named = (link for link in fitting if link["ifname"] == port)
    return next(named, None) or next(
        (it for it in fitting if mac and it.get("address") == mac), None
    )


def describe(namespace: Namespace, ports: dict[str, Link], links: list[Link]) -> None:
    for port, link in ports.items():
        if namespace.path != HOST:
            namespace.moves.append(
                f"link set dev {port} netns {namespace.path} name {link['ifname']}"
            )
    carried = {link["ifname"]: link for link in ports.values()}
    # What sits on top of a device goes with it. The listing has the lower device first.
    for link in links:
        name, lower = link["ifname"], link.get("link")
        if lower in carried and kind(link) != "veth":
            if kind(link) != "vlan":
                raise Failed(
                    f"{name}, a {kind(link)} device on {lower}, would be lost; delete it first"
                )
            vlan = link["linkinfo"]["info_data"]
            tag = f"protocol {vlan['protocol']} id {vlan['id']}"
            namespace.links.append(f"link add link {lower} name {name} type vlan {tag}")
            carried[name] = link

    for name, link in carried.items():
        namespace.links.append(f"link set dev {name} address {link['address']} mtu {link['mtu']}")
        if link.get("master", "ovs-system") != "ovs-system":
            namespace.links.append(f"link set dev {name} master {link['master']}")
        if "UP" in link["flags"]:
            namespace.addresses.append(f"link set dev {name} up")
        namespace.addresses += [address(name, it) for it in link["addr_info"]]
        if any(it["family"] == "inet" and it.get("dynamic") for it in link["addr_info"]):
            say(f"{name} has a leased address; restart its DHCP client after the move")
    namespace.sysctls = sysctls(namespace, list(carried))
    namespace.routes = routes(namespace, set(carried))


def address(device: str, info: dict[str, Any]) -> str:
    peer = f" peer {info['address']}" if "address" in info else ""
    words = [f"address replace {info['local']}{peer}/{info['prefixlen']} dev {device}"]
    words += [
        f"{key} {info[key]}" for key in ("broadcast", "scope", "label", "metric") if key in info
    ]
    words += [flag for flag in ("noprefixroute", "mngtmpaddr") if info.get(flag)]
    if info["valid_life_time"] != FOREVER:
        words += [
            f"valid_lft {info['valid_life_time']} preferred_lft {info['preferred_life_time']}"
        ]
    # The host has had the address all along, and checking it again would take a second.
    return " ".join(words + ["nodad"] * (info["family"] == "inet6"))


def sysctls(namespace: Namespace, devices: list[str]) -> list[str]:
    """Those in which the devices differ from a new one."""
    folders = [f"/proc/sys/net/ipv{n}/conf/{name}" for n in "46" for name in ["default", *devices]]
    # grep fails on the files that cannot be read, and without IPv6.
    listing = namespace.run("sh", "-c", 'grep -rs . "$@" || true', "sh", *folders)
    values = {
        it[:3]: it[3]
        for it in re.findall(r"^/proc/sys/(.*/conf)/(.*)/(\w+):(.*)", listing, re.MULTILINE)
    }
    return [
        f"{folder}/{device}/{key}={value}"
        for (folder, device, key), value in values.items()
        if value != values.get((folder, "default", key)) and key not in UNWRITABLE_SETTINGS
    ]


def routes(namespace: Namespace, devices: set[str]) -> list[str]:
    """With the permanent neighbours. The kernel makes its own routes again."""
    commands = []
    for everything, family in (("0.0.0.0/0", "-4"), ("::/0", "-6")):
        for line in namespace.run(
            "ip", family, "-oneline", "route", "show", "table", "all"
        ).splitlines():
            # ifupdown2 marks its gateways as the kernel's too.
            is_automatic = " proto kernel " in line and " via " not in line
            if devices & set(re.findall(r"\bdev (\S+)", line)) and not is_automatic:
                line = re.sub(r"\\|\b(linkdown|dead)\b|(?<=\d)sec\b", " ", line)
                commands.append("route replace " + re.sub(r"^default\b", everything, line))
    # A gateway may be reached by one of the routes that have none.
    commands.sort(key=lambda command: " via " in command)
    for it in json.loads(namespace.run("ip", "-json", "neighbour", "show", "nud", "permanent")):
        if it["dev"] in devices:
            commands.append(f"neighbour replace {it['dst']} dev {it['dev']} lladdr {it['lladdr']}")
    return commands


def restore(saved: list[Namespace]) -> None:
    """Goes on after a failure, since the rest may be what keeps the host within reach."""
    batch = ("ip", "-force", "-batch", "-")
    for namespace in saved:
        steps = [
            (Namespace(HOST), batch, namespace.moves),
            (namespace, batch, namespace.links),
            (namespace, ("sysctl", "--quiet", "--load=-"), namespace.sysctls),
            (namespace, batch, namespace.addresses + namespace.routes),
        ]
        for place, program, lines in steps:
            try:
                if lines:
                    place.run(*program, feed="\n".join(lines) + "\n")
            except Failed as failure:
                say(f"{failure}\nIts input was:\n" + "\n".join(lines))
