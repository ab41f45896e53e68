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
SYN, ACK = 0x02, 0x10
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
        return rules, write_trace(trace, self.frames)


def write_trace(path: Path, frames: list[bytes]) -> Path:
    header = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    path.write_bytes(header + b"".join(
        struct.pack("<IIII", 0, 0, len(f), len(f)) + f for f in frames))
    return path


def checksum(data: bytes) -> int:
    total: int = sum(struct.unpack(f"!{len(data) // 2}H", data))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return ~total & 0xFFFF


def ipv4(src: int, dst: int, proto: int, l4: bytes, has_checksum: bool = True) -> bytes:
    """A packet around a TCP segment or a UDP datagram of even length, whose checksum is filled in."""
    if has_checksum:
        at = 6 if proto == UDP else 16
        l4_sum = checksum(struct.pack("!IIHH", src, dst, proto, len(l4)) + l4) or 0xFFFF
        l4 = l4[:at] + struct.pack("!H", l4_sum) + l4[at + 2:]
    ip = struct.pack("!BBHHHBBHII", 0x45, 0, 20 + len(l4), 0, 0, 64, proto, 0, src, dst)
    return ip[:10] + struct.pack("!H", checksum(ip)) + ip[12:] + l4


def datagram(sport: int, dport: int, payload: bytes = bytes(18)) -> bytes:
    return struct.pack("!HHHH", sport, dport, 8 + len(payload), 0) + payload


def segment(sport: int, dport: int, flags: int = ACK, seq: int = 1, ack: int = 1,
            payload: bytes = bytes(6)) -> bytes:
    return struct.pack("!HHIIBBHHH", sport, dport, seq, ack, 0x50, flags, 512, 0, 0) + payload


def ethernet(src: str, dst: str, packet: bytes) -> bytes:
    return (bytes.fromhex((dst + src).replace(":", "")) + b"\x08\x00" + packet).ljust(60, b"\0")


def frame(src: int, dst: int, sport: int, dport: int, proto: int = UDP, host: int = 1) -> bytes:
    """A 60-byte frame (64 on the wire) with valid checksums."""
    l4 = datagram(sport, dport) if proto == UDP else segment(sport, dport)
    return ethernet(f"0200{0x10000 + host:08x}", ROUTER_MAC, ipv4(src, dst, proto, l4))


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


def tenant(rng: random.Random, hosts: int = 200, connections: int = 20_000) -> Workload:
    """A cloud pipeline: port security, stateful firewall, routing, rewrite."""
    def mac(host: int) -> str:
        return (struct.pack("!HI", 0x0200, 0x10000 + host)).hex(":")

    def address(host: int) -> int:
        return BASE + (host // 10 << 8) + host % 10 + 2

    services = [53, 123, 443, 5060]
    table = ["table=1,priority=1,ip,actions=ct(zone=5,table=2)",
             "table=2,priority=9,ip,ct_state=+trk+est,actions=goto_table:3"]
    table += [f"table=2,priority=5,udp,ct_state=+trk+new,tp_dst={port},"
              "actions=ct(commit,zone=5),goto_table:3" for port in services]
    for host in range(hosts):
        ip = dotted(address(host))
        table.append(f"table=0,priority=5,in_port=1,ip,dl_src={mac(host)},nw_src={ip},"
                     f"actions=load:{host}->reg0,goto_table:1")
        table.append(f"table=4,priority=5,ip,nw_dst={ip},"
                     f"actions=set_field:{mac(host)}->eth_dst,output:{2 + host % 2}")
        if host % 10 == 0:
            table.append(f"table=3,priority=24,ip,nw_dst={dotted(network(address(host), 24))}/24,"
                         f"actions=dec_ttl,set_field:{ROUTER_MAC}->eth_src,goto_table:4")
    peers = [rng.sample(range(hosts), 2) for _ in range(2000)]
    talks = [(*rng.choice(peers), 1024 + n, rng.choice(services)) for n in range(connections)]
    requests = [frame(address(a), address(b), sport, dport, host=a) for a, b, sport, dport in talks]
    rng.shuffle(talks)
    replies = [frame(address(b), address(a), dport, sport, host=b) for a, b, sport, dport in talks]
    return Workload(table, requests + replies)


def build(name: str, seed: int) -> Workload:
    rng = random.Random(seed)
    if name in ("acl", "tenant"):
        return acl(rng) if name == "acl" else tenant(rng)
    return wire(rng, {"1flow": 1, "100k": 100_000}[name])
