"""Set values by RPDO, confirmed from the TPDOs, under all the rules of ``Device.set``."""

from __future__ import annotations

import contextlib
import queue
import time
from collections.abc import Collection, Mapping

from canopen_node import codec
from canopen_node.link import CanopenLink, link_of
from eds_dbc.pdo import RPDO, TPDO, Pdo, can_id_of
from fieldbus.device.device import Device
from fieldbus.device.results import Written
from fieldbus.errors import FieldbusError, NoAnswerError, NotSupportedError
from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject

_SYNC_PAUSE = 0.02


def sync_id(link: CanopenLink) -> int:
    """The identifier on which the node expects SYNC."""
    return can_id_of(link.setting(*codec.SYNC_COB_ID) or codec.SYNC_ID)


class _PdoDetour:
    def __init__(self, link: CanopenLink, sends_sync: bool):
        self._link = link
        self._sends_sync = sends_sync
        self._pdos = [pdo for pdo in link.pdos() if pdo.enabled and not pdo.extended]
        self._sent: set[str] = set()
        #: Once we have sent an RPDO that switches on: the same one, switching off.
        self.undo: tuple[int, bytes] | None = None

    def write(self, item: DeviceObject, values: Mapping[str, Value]) -> bool:
        # The bank goes by SDO: its RPDO would have to repeat the output, which could switch it on again.
        if not item.pdo or item.fields[0].selects:
            return False
        place = (item.number, item.subindex)
        carriers = (
            p for p in self._pdos if p.kind == RPDO and place in [(s.index, s.subindex) for s in p.slots]
        )
        if (pdo := next(carriers, None)) is None:
            raise NotSupportedError(
                f"{self._link.address.label}: no RPDO that is switched on carries {item.name}."
            )
        others, start = 0, 0
        for slot in pdo.slots:
            if (slot.index, slot.subindex) == place:
                start = slot.start
            elif not slot.is_gap:  # so RPDO1 repeats the present bank
                others |= (
                    int.from_bytes(self._link.read_raw(slot.index, slot.subindex), "little") << slot.start
                )
        if values.get("output"):
            self.undo = pdo.can_id, others.to_bytes(pdo.length, "little")
        word = others | int.from_bytes(item.encode(values), "little") << start
        self._sent.update(values)
        self._link.send(pdo.can_id, word.to_bytes(pdo.length, "little"))
        if pdo.is_synchronous:
            self._sync()
        return True

    def _sync(self) -> None:
        if self._sends_sync:
            self._link.send(sync_id(self._link), b"")

    def read(self, names: Collection[str]) -> dict[str, Value] | None:
        if not self._sent.issuperset(names):
            return None
        description = self._link.description
        for pdo in self._pdos:
            comes = pdo.kind == TPDO and (pdo.is_synchronous or pdo.event_ms)
            if comes and description.pdo_values(pdo, bytes(pdo.length)).keys() >= set(names):
                return description.pdo_values(pdo, self._next(pdo))
        return None

    def _next(self, pdo: Pdo) -> bytes:
        link, frames = self._link, queue.SimpleQueue[bytes]()

        def collect(can_id: int, data: bytes) -> None:
            if len(data) >= pdo.length:
                frames.put(data)

        wait = _SYNC_PAUSE * (pdo.transmission or 1) if pdo.is_synchronous else pdo.event_ms / 1000
        deadline = time.monotonic() + link.timeout + wait
        link.hub.subscribe(pdo.can_id, collect)
        try:
            while time.monotonic() < deadline:
                if pdo.is_synchronous:
                    self._sync()
                with contextlib.suppress(queue.Empty):
                    return frames.get(timeout=_SYNC_PAUSE)
        finally:
            link.hub.unsubscribe(pdo.can_id, collect)
        raise NoAnswerError(
            f"{link.address.label} sends no {pdo.name}, so nothing is confirmed. "
            "PDOs flow only once the node has been started, and synchronous ones need SYNC."
        )


def set_by_pdo(device: Device, values: Mapping[str, object], *, sync: bool, consent: bool) -> Written:
    """``Device.set``, with what an RPDO carries sent that way. If switching fails, SDO switches off."""
    link = link_of(device)
    device.check(**values)
    with device.locked():
        detour = None
        try:
            detour = _PdoDetour(link, sync)
            with link.taking(detour):
                return device.set(consent=consent, **values)
        except BaseException as error:
            if detour and detour.undo:  # a synchronous RPDO would else wait in the node for the next SYNC
                with contextlib.suppress(FieldbusError):
                    link.send(*detour.undo)
            if (detour and detour.undo) or not values.get("output", True):
                _switch_off_after(device, error)
            raise


def _switch_off_after(device: Device, error: BaseException) -> None:
    try:
        device.switch_off()
    except FieldbusError as failure:
        error.add_note(f"{device.name} could not be switched off, and ITS OUTPUT MAY STILL BE ON: {failure}")
    else:
        error.add_note("The output was switched off by SDO.")
