"""Traffic between hosts, each of which is a network namespace."""

from __future__ import annotations

import ctypes
import os
import socket
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from ipaddress import ip_address

from comparison.lab import Failed, run

CLONE_NEWNET = 0x40000000
BULK = 1 << 20
PATIENCE = 30  # Seconds, for what must happen. A router loses packets while it finds a neighbour.
LIBC = ctypes.CDLL(None, use_errno=True)


def _enter(namespace: int) -> None:
    if LIBC.setns(namespace, CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot enter a network namespace")


@contextmanager
def _inside(host: str) -> Iterator[None]:
    with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{host}") as away:
        _enter(away.fileno())
        try:
            yield
        finally:
            _enter(home.fileno())


def ping(host: str, address: str, *flags: str, seconds: int = PATIENCE) -> str:
    """Pings until an answer or an error comes, or the time is up."""
    return run(["ping", "-c", "1", "-w", str(seconds), *flags, address], netns=host, check=False)


def reaches(host: str, address: str, *flags: str, seconds: int = PATIENCE) -> bool:
    return f" bytes from {address}: " in ping(host, address, *flags, seconds=seconds)


def _carry(sender: socket.socket, receiver: socket.socket, size: int) -> None:
    data = os.urandom(size)
    with ThreadPoolExecutor(1) as pool, receiver.makefile("rb") as arriving:
        sending = pool.submit(sender.sendall, data)
        if arriving.read(size) != data:
            raise Failed("TCP data was damaged on its way")
        sending.result()


def converse(client: str, target: tuple[str, int], server: str, port: int,
             seconds: float, size: int = BULK) -> str:
    """Connects to `target`, which should lead to `port` of `server`, and moves `size` bytes each way.

    Returns the client's address as the server saw it, or else "refused", or after `seconds`
    "no answer".
    """
    family = socket.AF_INET if ip_address(target[0]).version == 4 else socket.AF_INET6
    with _inside(server):
        listener = socket.create_server(("", port), family=family)
    with _inside(client):
        caller = socket.socket(family)
    with listener, caller:
        caller.settimeout(seconds)
        try:
            caller.connect(target)
        except ConnectionRefusedError:
            return "refused"
        except TimeoutError:
            return "no answer"
        listener.settimeout(PATIENCE)
        callee, (seen_as, *_) = listener.accept()
        with callee:
            for end in (caller, callee):
                end.settimeout(PATIENCE)
            _carry(caller, callee, size)
            _carry(callee, caller, size)
        return str(seen_as)
