"""``sim``: a virtual device in this process, with no wire between."""

from __future__ import annotations

import contextlib

from fieldbus.errors import FieldbusError, NoAnswerError
from fieldbus.events import Event
from fieldbus.links.address import Address
from fieldbus.links.link import ByteLink
from fieldbus.objects.catalogue import find_model
from fieldbus.sim.create import virtual_device
from fieldbus.virtual.base import RefusalError, VirtualDevice
from fieldbus.virtual.faults import times_heard


class SimLink(ByteLink):
    """A link straight to the device ``virtual``. With any fault of a reply, that reply is lost.

    A late request takes effect just before the next one.
    """

    title = "the simulator"
    confirm_time = 0.0
    is_simulated = True

    def __init__(self, address: Address, virtual: VirtualDevice):
        super().__init__(address)
        self.virtual = virtual
        self._late_write: tuple[int, int | None, bytes] | None = None
        self.probe_series = virtual.probe_series or virtual.model.series

    def read_raw(self, number: int, subindex: int | None) -> bytes:
        self._show("query", number, subindex, b"")
        if self._reachable().faults.draw_for_request() not in (None, "double_request"):
            raise self._no_answer()
        try:
            data = self.virtual.read(number, subindex)
        except RefusalError as error:
            raise self._refused("read", number, subindex, error) from None
        if self.virtual.faults.draw():
            raise self._no_answer()
        self._show("reply", number, subindex, data)
        return data

    def write_raw(self, number: int, subindex: int | None, data: bytes) -> None:
        self._show("write", number, subindex, data)
        virtual = self._reachable()
        fault = virtual.faults.draw_for_request(lambda: virtual.fields_written(number, subindex, data))
        if fault not in (None, "double_request"):
            self._late_write = (number, subindex, data) if fault == "delay_request" else None
            if not virtual.answers_writes:
                return
            raise self._no_answer()
        try:
            for _ in range(times_heard(fault)):
                virtual.write(number, subindex, data)
        except RefusalError as error:
            raise self._refused("write", number, subindex, error) from None

    def reset(self) -> None:
        self.virtual.reset()

    def close(self) -> None:
        pass

    def _reachable(self) -> VirtualDevice:
        if self.virtual.faults.offline:
            raise NoAnswerError(f"{self.address.label} did not answer: it is offline.")
        late, self._late_write = self._late_write, None
        if late:
            with contextlib.suppress(RefusalError):
                self.virtual.write(*late)
        return self.virtual

    def _no_answer(self) -> NoAnswerError:
        return NoAnswerError(f"{self.address.label} did not answer: a fault was injected.")

    def _refused(self, verb: str, number: int, subindex: int | None, error: RefusalError) -> FieldbusError:
        item = self.virtual.objects.at(number, subindex)
        what = f"to {verb} {item.label} ({item.name})" if item else f"to {verb} object {number}"
        return self.virtual.error_for_host(self.address.label, what, error)

    def _show(self, kind: str, number: int, subindex: int | None, data: bytes) -> None:
        if self.address.trace and (item := self.virtual.objects.at(number, subindex)):
            values = item.decode(data, write=kind == "write") if data and item.fits(data) else {}
            event = Event("", kind, f"{item.label} ({item.name})", values, item)
            self.trace("<" if kind == "reply" else ">", data.hex(" ").upper() or "-", lambda: event)


def open_link(address: Address) -> SimLink:
    address.only("load")
    virtual = virtual_device(address.model or find_model(address.target))
    virtual.load = address.number("load", virtual.load, 1e12)
    return SimLink(address, virtual)
