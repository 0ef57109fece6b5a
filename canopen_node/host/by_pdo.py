"""Set values by RPDO, confirmed from the TPDOs, under all the rules of ``Device.set``."""

from __future__ import annotations

import contextlib
import queue
import time
from collections.abc import Collection, Mapping

from canopen_node import codec
from canopen_node.description import place_of
from canopen_node.host.link import CanopenLink, link_of
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.pdo import RPDO, TPDO, Pdo, Slot, can_id_of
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


def _places(pdo: Pdo) -> list[Place]:
    return [(slot.index, slot.subindex) for slot in pdo.slots if not slot.is_gap]


def _packed(pdo: Pdo, words: Mapping[Place, int]) -> bytes:
    parts = (
        (words.get((slot.index, slot.subindex), 0) % (1 << slot.bits)) << slot.start for slot in pdo.slots
    )
    return sum(parts).to_bytes(pdo.length, "little")


class PdoTransport:
    """Writes each value that an RPDO carries by that RPDO, and reads it back from the TPDOs."""

    def __init__(self, link: CanopenLink, sends_sync: bool):
        self._link = link
        self._sends_sync = sends_sync
        self._pdos = [pdo for pdo in link.pdos() if pdo.enabled and not pdo.extended]
        self._sent: set[str] = set()
        #: After an RPDO that switches on, this is the same RPDO with the output off.
        self.undo: tuple[int, bytes] | None = None

    def write(self, item: DeviceObject, values: Mapping[str, Value]) -> bool:
        if is_switching_off():  # a switch-off goes by SDO, which is answered and needs no started node
            self.cancel_on()
            return False
        # A selector goes by SDO: its RPDO would have to repeat the output, which could switch it on again.
        if not item.pdo or item.fields[0].selects:
            return False
        pdo, place = self._carrier(item, item.name)[0], place_of(item)
        others = self._with_present_values(pdo, {place: 0})
        if values.get("output"):
            self.undo = pdo.can_id, _packed(pdo, others)
        self._sent.update(values)
        self._send(pdo, others | {place: int.from_bytes(item.encode(values), "little")})
        return True

    def _carrier(self, item: DeviceObject, name: str) -> tuple[Pdo, Slot]:
        """The first RPDO that carries an entry, and the entry's slot in it."""
        for pdo in self._pdos:
            for slot in pdo.slots:
                if pdo.kind == RPDO and (slot.index, slot.subindex) == place_of(item):
                    return pdo, slot
        raise NotSupportedError(f"{self._link.address.label}: no enabled RPDO carries {name}.")

    def _with_present_values(self, pdo: Pdo, words: Mapping[Place, int]) -> dict[Place, int]:
        """These raw values, and those that the RPDO's other entries have in the node."""
        others = [place for place in _places(pdo) if place not in words]
        return {
            **words,
            **{place: int.from_bytes(self._link.read_retrying(*place), "little") for place in others},
        }

    def _send(self, pdo: Pdo, words: Mapping[Place, int]) -> None:
        self._link.send(pdo.can_id, _packed(pdo, words))
        self._sync_for(pdo)

    def cancel_on(self) -> None:
        """Replace our RPDO that switches on, which may still wait in the node for the next SYNC."""
        if self.undo:
            with contextlib.suppress(FieldbusError):
                self._link.send(*self.undo)

    def _sync_for(self, pdo: Pdo) -> None:
        if self._sends_sync and pdo.is_synchronous:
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
                self._sync_for(pdo)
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
        mapped = {place for pdo in self._pdos if pdo.kind == RPDO for place in _places(pdo)}
        for name, value in values.items():
            item, field = link.description.objects.places(name)[0]
            if (place := place_of(item)) in mapped or item.pdo:
                pdo, slot = self._carrier(item, name)
                word = int.from_bytes(item.encode({field.name: value}), "little")
                if word >> slot.bits:
                    raise InputError(
                        f"{link.address.label}: {pdo.name} has only {slot.bits} bits for {name}."
                    )
                self._carriers[place], self._words[place] = pdo, word
        for pdo in self._carriers.values():
            for place in _places(pdo):
                if place not in self._words and not (
                    (other := link.description.item(place)) and other.readable
                ):
                    raise InputError(
                        f"{link.address.label}: {pdo.name} also carries {link.description.label(place)}, "
                        "which cannot be read. Give its value too."
                    )

    def write(self, item: DeviceObject, values: Mapping[str, Value]) -> bool:
        pdo = self._carriers.get(place_of(item))
        if pdo and pdo not in self._done:
            words = self._with_present_values(pdo, self._words)
            self._done.add(pdo)
            self._send(pdo, words)
        return pdo is not None

    def read(self, names: Collection[str]) -> dict[str, Value] | None:
        return None  # an SDO is sure to be answered, whenever this node sends its TPDOs


def set_by_pdo(device: Device, values: Mapping[str, object], *, sync: bool, consent: bool) -> Written:
    """As ``Device.set``, but by RPDO where one carries the value. A switch-off goes by SDO first, and then by RPDO."""
    if device.model.objects.needs_consent or not asks_off(values):
        return _set(device, values, sync, consent)
    device.switch_off()
    try:
        device.check(**values)
        with device.locked(), contextlib.suppress(FieldbusError):
            # This replaces an RPDO that switches on and still waits in the node for a SYNC.
            if not device.mismatch:
                PdoTransport(link_of(device), sync).write(
                    device.model.objects.object_of("output"), {"output": False}
                )
        rest = {name: value for name, value in values.items() if name != "output"}
        written = _set(device, rest, sync, consent) if rest else Written({})
    except FieldbusError as error:
        error.add_note(_OFF_BY_SDO)
        raise
    return Written({"output": False, **written.values}, written.unconfirmed)


def _set(device: Device, values: Mapping[str, object], sync: bool, consent: bool) -> Written:
    link, checked, is_described = link_of(device), device.check(**values), device.model.objects.needs_consent
    check_consent(device._access, f"writing {', '.join(checked)}", consent)
    with device.locked():
        transport = _WholePdos(link, sync, checked) if is_described else PdoTransport(link, sync)
        with link.using(transport):
            try:
                return device.set(consent=consent, **values)
            except BaseException as error:
                if transport.undo and device.switch_off_after(error):
                    error.add_note(_OFF_BY_SDO)
                if is_described and isinstance(error, UnconfirmedError):
                    error.add_note("A node accepts RPDOs only after it has been started.")
                raise
