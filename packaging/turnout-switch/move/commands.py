"""Running programs, and asking whichever switch runs."""

from __future__ import annotations

import json
import os
import select
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

PATIENCE = 300  # Seconds, for any one program.


class Failed(Exception):
    """The move cannot go on. The text is for the administrator."""


def run(*words: str | Path, feed: str = "", env: Mapping[str, str] | None = None) -> str:
    line = " ".join(map(str, words))
    try:
        result = subprocess.run(
            words,
            input=feed,
            env=env,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Failed(f"`{line}` did not run: {error}") from error
    if result.returncode:
        raise Failed(f"`{line}` failed: {result.stderr.strip() or result.stdout.strip()}")
    return result.stdout


def succeeds(*words: str | Path) -> bool:
    try:
        run(*words)
    except Failed:
        return False
    return True


def say(text: str) -> None:
    print(f"turnout-switch: {text}", flush=True)


def rows(table: str, *columns: str, env: Mapping[str, str] | None = None) -> list[dict[str, Any]]:
    """A column that is not set holds an empty list."""
    wanted = f"--columns={','.join(columns)}"
    listing = json.loads(run("ovs-vsctl", "--format=json", wanted, "list", table, env=env))
    return [
        {name: cell[1] if isinstance(cell, list) else cell for name, cell in zip(columns, row)}
        for row in listing["data"]
    ]


def transact(database: Path, *operations: Mapping[str, Any]) -> None:
    """Changes a database file that no server has open."""
    answer = run("ovsdb-tool", "transact", database, json.dumps(["Open_vSwitch", *operations]))
    if any(result and "error" in result for result in json.loads(answer)):
        raise Failed(f"cannot change {database}: {answer.strip()}")


def end_daemon(name: str, *flags: str, env: Mapping[str, str] | None = None) -> None:
    """Returns once the process has gone, which is later than its answer."""
    folder = (env or os.environ).get("OVS_RUNDIR", "/run/openvswitch")
    process = os.pidfd_open(int(Path(folder, f"{name}.pid").read_text()))
    try:
        run("ovs-appctl", "--target", name, "exit", *flags, env=env)
        if not select.select([process], [], [], PATIENCE)[0]:
            raise Failed(f"{name} does not exit")
    finally:
        os.close(process)
