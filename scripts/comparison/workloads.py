"""Seeded rule sets and 64-byte packet traces.

Packets enter on OpenFlow port 1 and every one leaves on port 2 or 3, so the
share of each port shows whether two switches made the same decisions.
"""

from __future__ import annotations

import random
import socket
import struct
from dataclasses import dataclass
from pathlib import Path

TCP, UDP = 6, 17
ROUTER_MAC = "02:00:00:00:00:fe"
# Addresses appear only inside replayed frames; nothing routes them.
BASE = 198 << 24 | 18 << 16


@dataclass
class Workload:
    rules: list[str]
    frames: list[bytes]

    def write(self, folder: Path) -> tuple[Path, Path]:
        rules, trace = folder / "rules.txt", folder / "trace.pcap"
        rules.write_text("\n".join(self.rules) + "\n")
        header = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
        trace.write_bytes(header + b"".join(
            struct.pack("<IIII", 0, 0, len(f), len(f)) + f for f in self.frames))
        return rules, trace


def checksum(data: bytes) -> int:
    total: int = sum(struct.unpack(f"!{len(data) // 2}H", data))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return ~total & 0xFFFF


def frame(src: int, dst: int, sport: int, dport: int, proto: int = UDP) -> bytes:
    """A 60-byte frame (64 on the wire) with valid checksums."""
    if proto == UDP:
        l4, at = struct.pack("!HHHH", sport, dport, 26, 0) + bytes(18), 6
    else:
        l4, at = struct.pack("!HHIIBBHHH", sport, dport, 1, 1, 0x50, 0x10, 512, 0, 0) + bytes(6), 16
    l4_sum = checksum(struct.pack("!IIHH", src, dst, proto, 26) + l4) or 0xFFFF
    l4 = l4[:at] + struct.pack("!H", l4_sum) + l4[at + 2:]
    ip = struct.pack("!BBHHHBBHII", 0x45, 0, 46, 0, 0, 64, proto, 0, src, dst)
    ip = ip[:10] + struct.pack("!H", checksum(ip)) + ip[12:]
    macs = bytes.fromhex(ROUTER_MAC.replace(":", "")) + struct.pack("!HI", 0x0200, 0x10001)
    return macs + b"\x08\x00" + ip + l4


def dotted(address: int) -> str:
    return socket.inet_ntoa(struct.pack("!I", address))


def network(address: int, length: int) -> int:
    return address >> (32 - length) << (32 - length)


def inside(rng: random.Random, address: int, length: int) -> int:
    return network(address, length) | rng.getrandbits(32) >> length


def wire(rng: random.Random, flows: int) -> Workload:
    """One rule: the cost of parsing, one lookup and the batch loop."""
    frames = [frame(inside(rng, BASE, 16), inside(rng, BASE + 65536, 16),
                    rng.randrange(1024, 65536), 9) for _ in range(flows)]
    return Workload(["in_port=1,actions=output:2"], frames * max(1, 1024 // flows))


def acl(rng: random.Random, rules: int = 5000, flows: int = 50_000) -> Workload:
    """A stateless 5-tuple firewall with nested prefixes and port ranges."""
    sites = [rng.getrandbits(32) % (200 << 24) + (11 << 24) for _ in range(64)]
    services = [22, 25, 53, 80, 123, 443, 3306, 5432, 6379, 8080, 8443, 9092]
    table, boxes = ["priority=0,actions=output:3"], []
    for priority in range(rules, 0, -1):
        src_len = rng.choice([8, 16, 20, 24, 24, 28, 32, 32])
        dst_len = rng.choice([16, 24, 24, 28, 32, 32, 32])
        src = network(inside(rng, rng.choice(sites), 16), src_len)
        dst = network(inside(rng, rng.choice(sites), 16), dst_len)
        proto, free_bits = rng.choice([TCP, TCP, UDP]), rng.choice([0, 0, 0, 4, 10, 16])
        port = rng.choice(services) if free_bits == 0 else rng.getrandbits(16) >> free_bits << free_bits
        ports = "" if free_bits == 16 else f",tp_dst={port:#x}/{0xFFFF >> free_bits << free_bits:#x}"
        table.append(f"priority={priority},{'tcp' if proto == TCP else 'udp'},"
                     f"nw_src={dotted(src)}/{src_len},nw_dst={dotted(dst)}/{dst_len}{ports},"
                     f"actions=output:{rng.choice([2, 2, 3])}")
        boxes.append((src, src_len, dst, dst_len, proto, port, free_bits))
    # Few rules carry most flows, as in real traffic.
    rng.shuffle(boxes)
    picks = rng.choices(boxes, [1 / (rank + 1) for rank in range(rules)], k=flows)
    return Workload(table, [
        frame(inside(rng, src, src_len), inside(rng, dst, dst_len), rng.randrange(1024, 65536),
              port | rng.getrandbits(16) >> (16 - free_bits), proto)
        for src, src_len, dst, dst_len, proto, port, free_bits in picks])


def build(name: str, seed: int) -> Workload:
    rng = random.Random(seed)
    return acl(rng) if name == "acl" else wire(rng, {"1flow": 1, "100k": 100_000}[name])
