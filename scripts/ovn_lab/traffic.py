"""Seeded traffic for a recorded chassis: 20,000 connections among 2,000 pairs of machines.

Frames have 64 bytes on the wire, and every one is forwarded.
"""

from __future__ import annotations

import random
import struct
from collections.abc import Sequence
from dataclasses import dataclass

from comparison.workloads import ACK, SYN, TCP, UDP, datagram, ethernet, ipv4, segment

from .large_cloud import PER_CHASSIS, REAL_CHASSIS, ROUTER_MAC, Port, chassis_of
from .recording import TCP_SERVICES, UDP_SERVICES, Recording

CONNECTIONS, PAIRS = 20_000, 2_000
OWN_MAC, NEXT_HOP_MAC = "02:fe:00:00:00:01", "02:fe:00:00:00:02"  # On the underlay.
GENEVE_PORT, OVN_OPTION_CLASS, OVN_OPTION_TYPE = 6081, 0x102, 0x80


@dataclass
class Connection:
    client: Port
    server: Port
    client_port: int
    service: int


def _connections(rng: random.Random, pairs: Sequence[Sequence[Port]],
                 services: Sequence[int]) -> tuple[list[Connection], list[Connection]]:
    """In the order of their requests, and in that of their replies."""
    picks = (rng.choice(pairs) for _ in range(CONNECTIONS))
    opened = [Connection(client, server, 10_000 + number, rng.choice(services))
              for number, (client, server) in enumerate(picks)]
    return opened, rng.sample(opened, len(opened))


def _local_pairs(rng: random.Random, chassis: Recording) -> list[list[Port]]:
    return [rng.sample(chassis.ports[:PER_CHASSIS], 2) for _ in range(PAIRS)]


def _frame(source: Port, target: Port, protocol: int, l4: bytes) -> bytes:
    """As the machine `source` sends it."""
    return ethernet(source.mac, target.mac if source.switch == target.switch else ROUTER_MAC,
                    ipv4(int(source.address), int(target.address), protocol, l4))


def _udp_request(it: Connection) -> bytes:
    return _frame(it.client, it.server, UDP, datagram(it.client_port, it.service))


def udp(chassis: Recording, seed: int) -> list[bytes]:
    """A request of each connection, and then a reply."""
    rng = random.Random(seed)
    asking, answering = _connections(rng, _local_pairs(rng, chassis), UDP_SERVICES)
    return [*map(_udp_request, asking),
            *(_frame(it.server, it.client, UDP, datagram(it.service, it.client_port))
              for it in answering)]


def tcp(chassis: Recording, seed: int) -> list[list[bytes]]:
    """Four traces: the three steps of the handshakes, and a segment of data each way.

    Each may be repeated for ever: to a tracker those are retransmissions inside the window.
    """
    rng = random.Random(seed)
    asking, answering = _connections(rng, _local_pairs(rng, chassis), TCP_SERVICES)

    def requests(flags: int, seq: int, ack: int, payload: bytes = b"") -> list[bytes]:
        return [_frame(it.client, it.server, TCP,
                       segment(it.client_port, it.service, flags, seq, ack, payload))
                for it in asking]

    def replies(flags: int, seq: int, ack: int, payload: bytes = b"") -> list[bytes]:
        return [_frame(it.server, it.client, TCP,
                       segment(it.service, it.client_port, flags, seq, ack, payload))
                for it in answering]

    data = bytes(6)
    return [requests(SYN, 0, 0), replies(SYN | ACK, 0, 1), requests(ACK, 1, 1),
            requests(ACK, 1, 1, data) + replies(ACK, 1, 1 + len(data), data)]


def remote(chassis: Recording, seed: int) -> tuple[list[bytes], list[bytes]]:
    """Local machines' UDP requests to those of other chassis, and the replies in Geneve."""
    rng = random.Random(seed)
    local, far = chassis.ports[:PER_CHASSIS], chassis.ports[PER_CHASSIS:]
    homes = {port: chassis_of(place) for place, port in enumerate(chassis.ports)}
    pairs = [(rng.choice(local), rng.choice(far)) for _ in range(PAIRS)]
    asking, answering = _connections(rng, pairs, UDP_SERVICES)

    def reply(it: Connection) -> bytes:
        # The sender's chassis has done the routing.
        switch, is_routed = f"s{it.client.switch}", it.client.switch != it.server.switch
        inner = ethernet(ROUTER_MAC if is_routed else it.server.mac, it.client.mac, ipv4(
            int(it.server.address), int(it.client.address), UDP,
            datagram(it.service, it.client_port)))
        entrance = f"from-{switch}" if is_routed else it.server.name
        geneve = struct.pack("!BBHIHBBHH", 2, 0x40, 0x6558, chassis.keys[switch] << 8,
                             OVN_OPTION_CLASS, OVN_OPTION_TYPE, 1,
                             chassis.keys[entrance], chassis.keys[it.client.name])
        outer = datagram(rng.randrange(32768, 65536), GENEVE_PORT, geneve + inner)
        return ethernet(NEXT_HOP_MAC, OWN_MAC, ipv4(
            int(homes[it.server]), int(REAL_CHASSIS), UDP, outer, has_checksum=False))

    return [*map(_udp_request, asking)], [*map(reply, answering)]
