"""The PDOs of anyone's dictionary, as DBC messages."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping

from eds_dbc.dbc.model import Message, Signal
from eds_dbc.dictionary.entry_names import Place, entry_names
from eds_dbc.dictionary.model import Dictionary, address, resolve
from eds_dbc.dictionary.pdo import MAX_PDO_BITS, TPDO, Pdo, Slot, pdos

log = logging.getLogger("fieldbus")


def _signal(slot: Slot, name: str, node_id: int) -> Signal:
    entry, place = slot.entry, address(slot.index, slot.subindex)
    if entry is None:
        return Signal(name, slot.start, slot.bits, comment=f"{place}, which the file does not describe")
    limits = [resolve(limit, node_id) for limit in (entry.low, entry.high)]
    low, high = (entry.scaled(limit) if isinstance(limit, int | float) else None for limit in limits)
    if entry.factor < 0:
        low, high = high, low
    if low is None or high is None or low > high:
        low = high = None
    return Signal(
        name,
        slot.start,
        slot.bits,
        signed=entry.type.kind in ("signed", "real"),
        is_float=entry.type.kind == "real" and slot.bits == entry.type.bits,
        factor=entry.factor,
        offset=entry.scaled(0),
        minimum=low,
        maximum=high,
        unit=entry.unit,
        comment=f"{entry.name} ({place})",
        choices=entry.choices,
    )


def _signals(pdo: Pdo, names: Mapping[Place, str], node_id: int) -> Iterator[Signal]:
    for slot in pdo.slots:
        if slot.bits and not slot.is_gap:
            name = names.get((slot.index, slot.subindex), f"entry_{slot.index:04x}_{slot.subindex}")
            yield _signal(slot, name, node_id)


def pdo_messages(dictionary: Dictionary, name: str, node_id: int, host: str) -> list[Message]:
    """One message for each PDO that is switched on and maps something."""
    names, messages = entry_names(dictionary), dict[tuple[int, bool], Message]()
    for pdo in pdos(dictionary, node_id):
        if not pdo.enabled or not pdo.bits:
            continue
        title = f"{name}_{pdo.name}"
        if pdo.bits > MAX_PDO_BITS:
            log.warning("%s maps %d bits, so the DBC leaves it out.", title, pdo.bits)
        elif first := messages.get((pdo.can_id, pdo.extended)):
            log.warning("%s has the CAN ID of %s, so the DBC leaves it out.", title, first.name)
        else:
            sender, receiver = (name, host) if pdo.kind == TPDO else (host, name)
            is_timed = pdo.kind == TPDO and not pdo.is_synchronous
            messages[pdo.can_id, pdo.extended] = Message(
                title,
                pdo.can_id,
                pdo.length,
                tuple(_signals(pdo, names, node_id)),
                senders=(sender,),
                receivers=(receiver,),
                extended=pdo.extended,
                cycle_time_ms=pdo.event_ms if is_timed else 0,
            )
    return list(messages.values())
