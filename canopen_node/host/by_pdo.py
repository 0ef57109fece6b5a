"""Set values by RPDO, confirmed from the TPDOs, under all the rules of ``Device.set``."""

from __future__ import annotations

import contextlib
import queue
import time
from collections.abc import Collection, Mapping

from canopen_node import codec
from canopen_node.host.link import CanopenLink, link_of
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.pdo import RPDO, TPDO, Pdo, can_id_of
from fieldbus import Device
from fieldbus.device.guards import check_consent
from fieldbus.device.results import Written
from fieldbus.device.switching_off import asks_off
from fieldbus.errors import FieldbusError, InputError, NoAnswerError, NotSupportedError, UnconfirmedError
from fieldbus.links.priority import is_switching_off
from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject

_SYNC_PAUSE = 0.02
_OFF_BY_SDO = "The output was switched off by SDO."


def sync_id(link: CanopenLink) -> int:
    """The identifier on which the node expects SYNC."""
    return can_id_of(link.setting(*codec.SYNC_COB_ID) or codec.SYNC_ID)


class PdoTransport:
    """Writes by RPDO what one carries, and reads those values back from the TPDOs."""

    def __init__(self, link: CanopenLink, sends_sync: bool):
        self._link = link
        self._sends_sync = sends_sync
        self._pdos = [pdo for pdo in link.pdos() if pdo.enabled and not pdo.extended]
        self._sent: set[str] = set()
        #: Once we have sent an RPDO that switches on: the same one, switching off.
        self.undo: tuple[int, bytes] | None = None

    def write(self, item: DeviceObject, values: Mapping[str, Value]) -> bool:
        if is_switching_off():  # a switch-off goes by SDO, which is answered and needs no started node
            self.cancel_on()
            return False
        # A selector goes by SDO: its RPDO would have to repeat the output, which could switch it on again.
        if not item.pdo or item.fields[0].selects:
            return False
        place = (item.number, item.subindex)
        carriers = (
            p for p in self._pdos if p.kind == RPDO and place in [(s.index, s.subindex) for s in p.slots]
        )
        if (pdo := next(carriers, None)) is None:
            raise NotSupportedError(f"{self._link.address.label}: no enabled RPDO carries {item.name}.")
        others, start = 0, 0
        for slot in pdo.slots:
            if (slot.index, slot.subindex) == place:
                start = slot.start
            elif not slot.is_gap:  # the other entries of the RPDO keep their present values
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

    def cancel_on(self) -> None:
        """Replace our RPDO that switches on, which may still wait in the node for the next SYNC."""
        if self.undo:
            with contextlib.suppress(FieldbusError):
                self._link.send(*self.undo)

    def _sync(self) -> None:
        if self._sends_sync:
            self._link.send(sync_id(self._link), b"")

    def read(self, names: Collection[str]) -> dict[str, Value] | None:
        if is_switching_off() or not self._sent.issuperset(names):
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
        deadline = time.perf_counter() + link.timeout + wait
        link.hub.subscribe(pdo.can_id, collect)
        try:
            while time.perf_counter() < deadline:
                if pdo.is_synchronous:
                    self._sync()
                with contextlib.suppress(queue.Empty):
                    return frames.get(timeout=_SYNC_PAUSE)
        finally:
            link.hub.unsubscribe(pdo.can_id, collect)
        raise NoAnswerError(
            f"{link.address.label} sends no {pdo.name}, so nothing is confirmed. A node sends PDOs only "
            "after it has been started. Synchronous PDOs also need SYNC."
        )


class _WholePdos(PdoTransport):
    """For another vendor's node: each RPDO goes out once, with all the values of the request that it carries."""

    def __init__(self, link: CanopenLink, sends_sync: bool, values: Mapping[str, Value]):
        super().__init__(link, sends_sync)
        self._carriers: dict[Place, Pdo] = {}
        self._words: dict[Place, int] = {}
        self._done: set[Pdo] = set()
        for name, value in values.items():
            item, field = link.description.objects.places(name)[0]
            place = (item.number, item.subindex or 0)
            slots = ((pdo, slot) for pdo in self._pdos if pdo.kind == RPDO for slot in pdo.slots)
            pdo, slot = next(
                (pair for pair in slots if (pair[1].index, pair[1].subindex) == place), (None, None)
            )
            if pdo is None or slot is None:
                if item.pdo:
                    raise NotSupportedError(f"{link.address.label}: no enabled RPDO carries {name}.")
                continue
            word = int.from_bytes(item.encode({field.name: value}), "little")
            if word >> slot.bits:
                raise InputError(f"{link.address.label}: {pdo.name} has only {slot.bits} bits for {name}.")
            self._carriers[place], self._words[place] = pdo, word
        for pdo in self._carriers.values():
            for slot in pdo.slots:
                other = link.description.item(place := (slot.index, slot.subindex))
                if not (slot.is_gap or place in self._words or (other and other.readable)):
                    raise InputError(
                        f"{link.address.label}: {pdo.name} also carries {link.description.label(place)}, "
                        "which cannot be read. Give its value too."
                    )

    def write(self, item: DeviceObject, values: Mapping[str, Value]) -> bool:
        if (pdo := self._carriers.get((item.number, item.subindex or 0))) is None:
            return False
        self._sent.update(values)
        if pdo in self._done:
            return True
        word = 0
        for slot in (slot for slot in pdo.slots if not slot.is_gap):
            if (part := self._words.get((slot.index, slot.subindex))) is None:
                part = int.from_bytes(self._link.read_retrying(slot.index, slot.subindex), "little")
            word |= (part & (1 << slot.bits) - 1) << slot.start
        self._done.add(pdo)
        self._link.send(pdo.can_id, word.to_bytes(pdo.length, "little"))
        if pdo.is_synchronous:
            self._sync()
        return True

    def read(self, names: Collection[str]) -> dict[str, Value] | None:
        return None  # an SDO is sure to be answered, whenever this node sends its TPDOs


def _set_described(
    device: Device, link: CanopenLink, values: Mapping[str, object], sync: bool, consent: bool
) -> Written:
    checked = device.check(**values)
    check_consent(device._access, f"writing {', '.join(checked)}", consent)
    with device.locked(), link.using(_WholePdos(link, sync, checked)):
        try:
            return device.set(consent=consent, **values)
        except UnconfirmedError as error:
            error.add_note("A node accepts RPDOs only after it has been started.")
            raise


def set_by_pdo(device: Device, values: Mapping[str, object], *, sync: bool, consent: bool) -> Written:
    """``Device.set``, with what an RPDO carries sent that way. A switch-off goes by SDO first, and then by RPDO too."""
    link = link_of(device)
    if device.model.objects.needs_consent:
        return _set_described(device, link, values, sync, consent)
    if not asks_off(values):
        return _set(device, link, values, sync, consent)
    device.switch_off()
    try:
        device.check(**values)
        with device.locked(), contextlib.suppress(FieldbusError):
            # This replaces an RPDO that switches on and still waits in the node for a SYNC.
            if not device.mismatch:
                PdoTransport(link, sync).write(device.model.objects.object_of("output"), {"output": False})
        rest = {name: value for name, value in values.items() if name != "output"}
        written = _set(device, link, rest, sync, consent) if rest else Written({})
    except FieldbusError as error:
        error.add_note(_OFF_BY_SDO)
        raise
    return Written({"output": False, **written.values}, written.unconfirmed)


def _set(
    device: Device, link: CanopenLink, values: Mapping[str, object], sync: bool, consent: bool
) -> Written:
    device.check(**values)
    with device.locked():
        transport = PdoTransport(link, sync)
        with link.using(transport):
            try:
                return device.set(consent=consent, **values)
            except BaseException as error:
                if transport.undo and device.switch_off_after(error):
                    error.add_note(_OFF_BY_SDO)
                raise
