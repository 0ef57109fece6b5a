"""The one master of a port, which all links and scans of this program share."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

from fieldbus.errors import InputError
from fieldbus.links.address import Address
from fieldbus.links.shared import Shared
from profibus_dpv1.dp.master import SLOT_TIME, Master
from profibus_dpv1.dp.services import DEFAULT_BAUDRATE, SLAVE_ADDRESSES

BUS_OPTIONS = ("baudrate", "master", "slot_time", "watchdog", "cycle", "gsd")

_masters: Shared[Master] = Shared()


@contextlib.contextmanager
def shared_master(address: Address) -> Iterator[Master]:
    """The master of the address's port, which all links on that port share."""
    baudrate = address.integer("baudrate", 1, 12_000_000, DEFAULT_BAUDRATE)
    own = address.integer("master", 0, SLAVE_ADDRESSES[-1], 0)
    slot_time = address.number("slot_time", SLOT_TIME, 10)
    if not slot_time or address.options.get("address") in (own, str(own)):
        wrong = f"address {own} is the master's own" if slot_time else "slot_time must be above 0"
        raise InputError(f"{address.label}: {wrong}.")
    port = address.target
    key = os.path.realpath(port) if port.startswith("/") else port.upper()
    master = _masters.acquire(key, lambda: Master.open(port, baudrate, own, slot_time))
    try:
        if (master.requester.baudrate, master.requester.address) != (baudrate, own):
            raise InputError(
                f"{address.label}: {port} is already open with another baudrate or master address."
            )
        yield master
    finally:
        _masters.release(master)
