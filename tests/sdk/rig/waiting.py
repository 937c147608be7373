"""Waiting for conditions, and addresses that no other test uses."""

import asyncio
import itertools
import os
import time
from collections.abc import Callable
from ipaddress import IPv4Address
from typing import TypeVar

T = TypeVar("T")

# Far more than anything needs, since a loaded machine must not fail a test.
PATIENCE = 60.0

Address = tuple[str, int]
_ports = itertools.count(20_000)


def wait_for(what: str, look: Callable[[], T | None]) -> T:
    """Gives the first true thing that `look` finds."""
    deadline, pause = time.monotonic() + PATIENCE, 0.002
    while not (found := look()):
        assert time.monotonic() < deadline, f"waited in vain until {what}"
        time.sleep(pause)
        pause = min(pause * 2, 0.05)
    return found


def fresh_address() -> Address:
    """It stays free while its server is down, since each process has a loopback IP of its own."""
    return str(IPv4Address(0x7F40_0000 | os.getpid())), next(_ports)


def text(address: Address) -> str:
    return f"{address[0]}:{address[1]}"


async def until(what: str, look: Callable[[], T | None]) -> T:
    """As `wait_for`, and lets the event loop run."""
    return await asyncio.to_thread(wait_for, what, look)
