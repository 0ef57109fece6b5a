"""The PDOs that a dictionary configures."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from eds_dbc.dictionary.model import Dictionary, Entry

MAX_PDOS = 0x200  # in each direction; also the distance from a PDO's parameters to its mapping
MAX_PDO_BITS = 64
LAST_SYNCHRONOUS_TYPE = 240
TRANSMISSION_TYPES = (*range(LAST_SYNCHRONOUS_TYPE + 1), 254, 255)  # without the types for remote frames
COB_ID_OFF = 1 << 31
COB_ID_EXTENDED = 1 << 29

NumberAt = Callable[[int, int], int | None]
EntryAt = Callable[[int, int], Entry | None]


class PdoKind(NamedTuple):
    """One direction of PDOs, as the node sees it."""

    name: str
    communication: int  # the index of the first PDO's parameters
    first_id: int  # in the predefined connection set


RPDO = PdoKind("RPDO", 0x1400, 0x200)
TPDO = PdoKind("TPDO", 0x1800, 0x180)
PDO_KINDS = (RPDO, TPDO)


def is_mapping(index: int, kinds: Iterable[PdoKind] = PDO_KINDS) -> bool:
    """Whether an object holds the mapping of a PDO of one of these kinds."""
    return any(MAX_PDOS <= index - kind.communication < 2 * MAX_PDOS for kind in kinds)


def can_id_of(cob_id: int) -> int:
    """The CAN identifier in a COB-ID."""
    return cob_id & (0x1FFFFFFF if cob_id & COB_ID_EXTENDED else 0x7FF)


def emergency_id(cob_id: int | None, node_id: int) -> int | None:
    """The 11-bit identifier of a node's EMCY, given its 1014h. None if it has none."""
    if cob_id and cob_id & (COB_ID_OFF | COB_ID_EXTENDED):
        return None
    # Many files give 0 or a bare 0x80 where they mean the predefined identifier.
    return 0x80 + node_id if can_id_of(cob_id or 0) in (0, 0x80) else can_id_of(cob_id or 0)


@dataclass(frozen=True, slots=True)
class Slot:
    """One mapped entry. ``entry`` is None for a gap, and for an entry that the dictionary lacks."""

    position: int  # the sub-index in the mapping object
    index: int
    subindex: int
    start: int
    bits: int
    entry: Entry | None

    @property
    def is_gap(self) -> bool:
        """Whether this maps a data type, which only takes up room."""
        return self.index < 0x20


@dataclass(frozen=True, slots=True)
class Pdo:
    """One PDO of one node."""

    kind: PdoKind
    number: int  # from 1
    cob_id: int
    transmission: int | None
    event_ms: int
    slots: tuple[Slot, ...]

    @property
    def name(self) -> str:
        """Such as ``TPDO1``."""
        return f"{self.kind.name}{self.number}"

    @property
    def index(self) -> int:
        """The index of its communication parameters."""
        return self.kind.communication + self.number - 1

    @property
    def enabled(self) -> bool:
        """Whether it exists on the bus. Identifier 0 belongs to NMT, and some files use it for 'off'."""
        return not self.cob_id & COB_ID_OFF and self.can_id != 0

    @property
    def is_synchronous(self) -> bool:
        """Whether SYNC triggers it."""
        return self.transmission is not None and self.transmission <= LAST_SYNCHRONOUS_TYPE

    @property
    def can_id(self) -> int:
        """Its CAN identifier."""
        return can_id_of(self.cob_id)

    @property
    def extended(self) -> bool:
        """Whether the identifier has 29 bits."""
        return bool(self.cob_id & COB_ID_EXTENDED)

    @property
    def bits(self) -> int:
        """The length of its data in bits."""
        return sum(slot.bits for slot in self.slots)

    @property
    def length(self) -> int:
        """The length of its data in bytes."""
        return (self.bits + 7) // 8


def _slots(mapping: int, number_at: NumberAt, entry_at: EntryAt | None) -> Iterator[Slot]:
    count = number_at(mapping, 0) or 0
    start = 0
    for position in range(1, 1 + (count if count <= MAX_PDO_BITS else 0)):  # 254 and 255 mark MPDOs
        word = number_at(mapping, position) or 0
        index, subindex, bits = word >> 16 & 0xFFFF, word >> 8 & 0xFF, word & 0xFF
        if word:
            entry = entry_at(index, subindex) if entry_at and index >= 0x20 else None
            yield Slot(position, index, subindex, start, bits, entry)
            start += bits


def read_pdos(
    indices: Iterable[int], node_id: int, number_at: NumberAt, entry_at: EntryAt | None = None
) -> list[Pdo]:
    """The PDOs among these indices, switched off or not, from any source of their parameters."""
    found = []
    for index in sorted({index for index in indices if 0x1400 <= index < 0x1C00}):
        kind = RPDO if index < TPDO.communication else TPDO
        if (offset := index - kind.communication) >= MAX_PDOS:
            continue
        if (cob_id := number_at(index, 1)) is None:
            cob_id = kind.first_id + 0x100 * offset + node_id if offset < 4 else COB_ID_OFF
        slots = tuple(_slots(index + MAX_PDOS, number_at, entry_at))
        found.append(Pdo(kind, offset + 1, cob_id, number_at(index, 2), number_at(index, 5) or 0, slots))
    return found


def pdos(dictionary: Dictionary, node_id: int) -> list[Pdo]:
    """The PDOs that a file configures, on the node with this ID."""
    number_at = functools.partial(dictionary.number, node_id=node_id)
    return read_pdos(dictionary.objects, node_id, number_at, dictionary.entry)
