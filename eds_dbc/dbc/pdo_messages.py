"""The PDOs of a node, as DBC messages."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable

from eds_dbc.dbc.model import Message, Signal
from eds_dbc.dictionary.pdo import MAX_PDO_BITS, TPDO, Pdo, Slot

log = logging.getLogger("fieldbus")


def pdo_messages(
    pdos: Iterable[Pdo], signals_of: Callable[[Slot], list[Signal]], name: str, host: str
) -> list[Message]:
    """One message for each PDO that is switched on and maps something."""
    messages: dict[tuple[int, bool], Message] = {}
    for pdo in pdos:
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
                tuple(
                    signal
                    for slot in pdo.slots
                    if slot.bits and not slot.is_gap
                    for signal in signals_of(slot)
                ),
                senders=(sender,),
                receivers=(receiver,),
                extended=pdo.extended,
                cycle_time_ms=pdo.event_ms if is_timed else 0,
            )
    return list(messages.values())
