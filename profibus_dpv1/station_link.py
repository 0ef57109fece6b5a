"""What the links to an IF-PB1 and to any other slave share."""

from __future__ import annotations

import contextlib
import threading

from fieldbus.links.address import Address
from fieldbus.links.connection import Connection
from fieldbus.links.link import Link
from profibus_dpv1.decoder import Decoder
from profibus_dpv1.dp import fdl
from profibus_dpv1.dp.services import SLAVE_ADDRESSES, WATCHDOG
from profibus_dpv1.dp.shared_master import BUS_OPTIONS, shared_master


class StationLink(Link):
    """A link to one station, through the master of its port. ``options`` are the subclass's own URL options."""

    default_timeout = 3.0
    _cleanup: contextlib.ExitStack

    def __init__(self, address: Address, *options: str):
        super().__init__(address)
        address.only("address", *options, *BUS_OPTIONS)
        self._number = address.integer("address", SLAVE_ADDRESSES[0], SLAVE_ADDRESSES[-1])
        self._watchdog = address.number("watchdog", WATCHDOG, 650) or None

    def _open_master(self, stack: contextlib.ExitStack, decoder: Decoder) -> None:
        """Get the port's master. The trace leaves out the background cycle, which would hide the caller's requests."""
        self._master = master = stack.enter_context(shared_master(self.address))

        def tap(is_sent: bool, raw: bytes) -> None:
            for event in [decoder.decode(*each) for each in fdl.split(raw)]:
                is_wanted = event.kind == "diagnosis" or threading.current_thread() is not master.thread
                if is_wanted and event.station in (self._number, None):
                    self.trace(">" if is_sent else "<", raw.hex(" ").upper(), event.__str__)

        if self.address.trace:
            master.requester.taps.append(tap)
            stack.callback(master.requester.taps.remove, tap)

    def close(self) -> None:
        """After the last link to a slave, its outputs return to the clear state."""
        self._cleanup.close()

    def reopen(self) -> None:
        self._master.reopen()

    @property
    def tcp_connection(self) -> Connection | None:
        return self._master.requester.connection

    @property
    def station_address(self) -> object:
        return self._number
