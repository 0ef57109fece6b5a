"""The DBC messages of CANopen nodes: NMT, SYNC, EMCY, PDOs, SDO and heartbeat."""

from __future__ import annotations

import dataclasses
import logging
import math
from collections.abc import Iterator, Mapping

from eds_dbc.dbc.field_signals import field_signals
from eds_dbc.dbc.model import Message, Signal
from eds_dbc.dictionary.codes import EMERGENCY_CODES, NMT_ID, SYNC_ID, AbortCode, NmtCommand, NmtState
from eds_dbc.dictionary.entry_names import Place, entry_names
from eds_dbc.dictionary.from_objects import dictionary_of
from eds_dbc.dictionary.importer import ImportedModel
from eds_dbc.dictionary.model import address
from eds_dbc.dictionary.pdo import MAX_PDO_BITS, TPDO, Slot, emergency_id, pdos
from fieldbus.objects.alarm import alarm_object
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Field

log = logging.getLogger("fieldbus")

_NMT_COMMANDS = {command.value: command.text for command in NmtCommand}
_NMT_STATES = {state.value: state.text for state in NmtState}
_ABORT_CODES = {code.value: code.meaning for code in AbortCode}
_ABORT = 0x80
_SEGMENTS = range(0x20)


@dataclasses.dataclass(frozen=True, slots=True)
class _Direction:
    """The command bytes of SDO frames in one direction."""

    with_value: Mapping[int, str]
    with_address: Mapping[int, str]
    others: Mapping[int, str]


def _expedited(command: int, verb: str) -> dict[int, str]:
    sized = {command | 1 | (4 - size) << 2: f"{verb} {size} byte{'s' * (size > 1)}" for size in (1, 2, 3, 4)}
    return {command: verb, **sized}


_REQUEST = _Direction(
    _expedited(0x22, "write"),
    {0x20: "write in segments", 0x21: "write in segments", 0x40: "read", _ABORT: "abort"},
    dict.fromkeys(_SEGMENTS, "segment") | dict.fromkeys((0x60, 0x70), "read segment"),
)
_REPLY = _Direction(
    _expedited(0x42, "value"),
    {0x40: "value in segments", 0x41: "value in segments", 0x60: "written", _ABORT: "abort"},
    dict.fromkeys(_SEGMENTS, "segment") | dict.fromkeys((0x20, 0x30), "segment written"),
)


def network_messages(nodes: Mapping[int, str], host: str) -> list[Message]:
    """NMT and SYNC, for nodes given by their IDs."""
    names = tuple(nodes.values())
    signals = (
        Signal("nmt_command", 0, 8, choices=_NMT_COMMANDS),
        Signal("nmt_node_id", 8, 8, maximum=127, choices={0: "all", **nodes}),
    )
    comment = "Changes a node's state. Both resets reboot a VE3PUID, which may then start with its output on."
    return [
        Message("NMT", NMT_ID, 2, signals, (host,), names, comment),
        Message("SYNC", SYNC_ID, 0, (), (host,), names, "Triggers synchronous PDOs."),
    ]


def _imported_signal(field: Field, start: int, bits: int) -> Signal:
    return Signal(
        field.name,
        start,
        bits,
        signed=field.signed,
        is_float=field.type == "float" and bits == field.bits,
        factor=field.factor,
        offset=field.offset,
        unit=field.unit,
        choices=field.codes,
    )


class NodeMessages:
    """Makes the messages of the nodes of one model."""

    def __init__(self, model: Model):
        self._dictionary = dictionary_of(model)
        self._objects = model.objects
        self._is_imported = isinstance(model, ImportedModel)
        self._names = entry_names(self._dictionary)
        self._request = tuple(self._sdo_signals(_REQUEST))
        self._reply = tuple(self._sdo_signals(_REPLY))
        self._emergency = tuple(self._emergency_signals())

    def of_node(self, name: str, node_id: int, host: str, stem: str = "") -> Iterator[Message]:
        """One node's own messages. Their names begin with ``stem``, or else with the node's name."""
        node, master, stem = (name,), (host,), stem or name
        if can_id := emergency_id(self._dictionary.number(0x1014, 0, node_id), node_id):
            yield Message(f"{stem}_EMCY", can_id, 8, self._emergency, node, master)
        yield from self._pdo_messages(stem, node_id, node, master)
        yield Message(f"{stem}_SDO_reply", 0x580 + node_id, 8, self._reply, node, master)
        yield Message(f"{stem}_SDO_request", 0x600 + node_id, 8, self._request, master, node)
        state = Signal("nmt_state", 0, 7, choices=_NMT_STATES)
        period = self._dictionary.number(0x1017, 0, node_id) or 0
        yield Message(f"{stem}_heartbeat", 0x700 + node_id, 1, (state,), node, master, cycle_time_ms=period)

    def _pdo_messages(
        self, stem: str, node_id: int, node: tuple[str], master: tuple[str]
    ) -> Iterator[Message]:
        """One message for each PDO that is switched on and maps something."""
        for pdo in pdos(self._dictionary, node_id):
            name, is_sent = f"{stem}_{pdo.name}", pdo.kind == TPDO
            if pdo.enabled and pdo.bits > MAX_PDO_BITS:
                log.warning("%s maps %d bits, so the DBC leaves it out.", name, pdo.bits)
            elif pdo.enabled and pdo.bits:
                slots = (slot for slot in pdo.slots if slot.bits and not slot.is_gap)
                yield Message(
                    name,
                    pdo.can_id,
                    pdo.length,
                    tuple(signal for slot in slots for signal in self._slot_signals(slot)),
                    senders=node if is_sent else master,
                    receivers=master if is_sent else node,
                    extended=pdo.extended,
                    cycle_time_ms=pdo.event_ms if is_sent and not pdo.is_synchronous else 0,
                )

    def _slot_signals(self, slot: Slot) -> list[Signal]:
        """The signals of a mapped entry. A file may map any number of its bits, at any place."""
        place = (slot.index, slot.subindex)
        if not self._is_imported:
            return self._signals(place, slot.start // 8)
        if (item := self._objects.at(*place)) is None:
            comment = f"{address(*place)}, which the file does not describe"
            return [Signal(f"entry_{slot.index:04x}_{slot.subindex}", slot.start, slot.bits, comment=comment)]
        field = item.fields[0]
        signal = _imported_signal(field, slot.start, slot.bits)._replace(
            signed=field.type in ("int", "float"), comment=f"{field.description} ({item.label})"
        )
        if field.minimum in (None, -math.inf) or field.maximum is None:
            return [signal]
        return [signal._replace(minimum=field.minimum, maximum=field.maximum)]

    def _signals(self, place: Place, first_byte: int) -> list[Signal]:
        """The signals of an entry of up to four bytes."""
        item = self._objects.at(*place)
        if item is None or item.is_string or item.length > 4:
            return []
        if not self._is_imported:
            return [
                signal
                for field in item.fields
                for signal in field_signals(field, first_byte, is_multiplexer=field.name in item.multiplexers)
            ]
        field = item.fields[0]
        return [_imported_signal(field, 8 * first_byte, 1 if field.type == "bool" else field.bits)]

    def _sdo_signals(self, direction: _Direction) -> Iterator[Signal]:
        # An abort has its code where a value would be, so a value shows only under a command that has one.
        commands = {**direction.with_value, **direction.with_address, **direction.others}
        yield Signal("sdo_command", 0, 8, choices=commands, is_multiplexer=True)
        addressed = ("sdo_command", tuple(sorted(direction.with_address)))
        objects = {index: obj.name for index, obj in self._dictionary.objects.items()}
        yield Signal("sdo_index", 8, 16, choices=objects, when=addressed)
        yield Signal("sdo_subindex", 24, 8, when=addressed)
        yield Signal("sdo_abort_code", 32, 32, choices=_ABORT_CODES, when=("sdo_command", (_ABORT,)))
        numbers = {(index, subindex): index | subindex << 16 for index, subindex in self._names}
        values = [
            signal._replace(when=signal.when or ("sdo_entry", (numbers[entry.index, entry.subindex],)))
            for entry in self._dictionary.entries()
            if (entry.writable if direction is _REQUEST else entry.readable)
            for signal in self._signals((entry.index, entry.subindex), 4)
        ]
        yield Signal(
            "sdo_entry",
            8,
            24,
            comment="Index + 65536 * sub-index",
            choices={number: f"{address(*place)} {self._names[place]}" for place, number in numbers.items()},
            is_multiplexer=bool(values),
            when=("sdo_command", tuple(sorted(direction.with_value))),
        )
        yield from values

    def _emergency_signals(self) -> Iterator[Signal]:
        yield Signal("error_code", 0, 16, choices=EMERGENCY_CODES)
        yield Signal("error_register", 16, 8, comment="Object 1001h")
        if (word := alarm_object(self._objects)) is None:
            yield Signal("manufacturer_error", 24, 40)
        else:
            yield from self._signals((word.number, word.subindex or 0), 3)
