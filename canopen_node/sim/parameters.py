"""CiA 301's rules for a write to a node's communication parameters."""

from __future__ import annotations

from collections.abc import Callable

from canopen_node import codec
from eds_dbc.dictionary.datatypes import TYPES_BY_CODE
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.model import Dictionary
from eds_dbc.dictionary.pdo import (
    COB_ID_OFF,
    MAX_PDO_BITS,
    MAX_PDOS,
    PDO_KINDS,
    RPDO,
    TPDO,
    TRANSMISSION_TYPES,
    PdoKind,
    can_id_of,
)
from fieldbus.virtual.base import RefusalError

ERROR_REGISTER = (0x1001, 0)
ERROR_HISTORY = 0x1003
SYNC_PERIOD = (0x1006, 0)
GUARD_TIME = (0x100C, 0)
LIFE_TIME_FACTOR = (0x100D, 0)
CONSUMER_HEARTBEAT = 0x1016
SYNC_OVERFLOW = (0x1019, 0)
COMMUNICATION_ERROR = (0x1029, 1)
# The sub-indices of a PDO's parameters.
COB_ID, TRANSMISSION, INHIBIT_TIME, EVENT_TIMER, SYNC_START = 1, 2, 3, 5, 6
# The transmission types of a TPDO that is sent on request only: sampled at SYNC, or at the request.
REMOTE_SYNCHRONOUS, REMOTE_ONLY = 252, 253

EXTENDED_ID_BITS = 0x3FFFF800
SYNC_PRODUCER = NO_REMOTE_FRAMES = 1 << 30


Number = Callable[[Place], int | None]


def kind_of(index: int) -> PdoKind | None:
    """The direction of the PDO whose communication parameters stand at an index, if any."""
    return next((kind for kind in PDO_KINDS if 0 <= index - kind.communication < MAX_PDOS), None)


def _require(holds: object, reason: str, detail: str) -> None:
    if not holds:
        raise RefusalError(reason, detail)


def _is_on(cob_id: int | None) -> bool:
    return cob_id is not None and not cob_id & COB_ID_OFF and can_id_of(cob_id) != 0


class ParameterRules:
    """The rules of one node. ``number`` gives the present value of an entry, or None if there is none."""

    def __init__(self, dictionary: Dictionary, number: Number):
        self._dictionary, self._number = dictionary, number

    def check(self, place: Place, number: int) -> None:
        """Raise ``RefusalError`` unless an entry may change to this number now."""
        index, subindex = place
        if kind := kind_of(index):
            self._check_pdo(kind, place, number)
        elif kind := kind_of(index - MAX_PDOS):
            self._check_mapping(kind, place, number)
        elif place == codec.EMCY_COB_ID:
            self._check_cob_id(place, number)
        elif place == codec.SYNC_COB_ID:
            self._check_can_id(number)
        elif place == (ERROR_HISTORY, 0):
            _require(number == 0, "bad_value", "only 0 can be written, which empties the history")
        elif place == SYNC_OVERFLOW:
            _require(not self._number(SYNC_PERIOD), "wrong_mode", "set the SYNC period to 0 first")
            _require(number != 1 and number <= 240, "bad_value", "it must be 0, or 2 to 240")
        elif index == CONSUMER_HEARTBEAT and subindex and number & 0xFFFF:
            others = (self._number((index, sub)) or 0 for sub in range(1, 128) if sub != subindex)
            watched = {other >> 16 & 0xFF for other in others if other & 0xFFFF} - {0}
            _require(number >> 16 & 0xFF not in watched, "incompatible", "that node is watched already")

    def _check_can_id(self, cob_id: int) -> None:
        _require(not cob_id & EXTENDED_ID_BITS, "bad_value", "the node has 11-bit identifiers only")
        is_reserved = codec.is_reserved(can_id_of(cob_id))
        _require(not is_reserved, "bad_value", "that identifier belongs to NMT, an SDO or a heartbeat")

    def _check_cob_id(self, place: Place, cob_id: int) -> None:
        if cob_id & COB_ID_OFF:
            return
        self._check_can_id(cob_id)
        present = self._number(place) or 0
        is_moved = _is_on(present) and can_id_of(present) != can_id_of(cob_id)
        _require(not is_moved, "bad_value", "set bit 31 of the COB-ID before you change the identifier")

    def _must_be_off_first(self, index: int) -> bool:
        """Whether a PDO is on, and its COB-ID is writable, so that a host can switch it off."""
        entry = self._dictionary.entry(index, COB_ID)
        return entry is not None and entry.writable and _is_on(self._number((index, COB_ID)))

    def _check_pdo(self, kind: PdoKind, place: Place, number: int) -> None:
        index, subindex = place
        if subindex == COB_ID:
            self._check_cob_id(place, number)
        elif subindex == TRANSMISSION:
            is_remote = kind == TPDO and number in (REMOTE_SYNCHRONOUS, REMOTE_ONLY)
            _require(is_remote or number in TRANSMISSION_TYPES, "bad_value", "that type is reserved")
        elif subindex in (INHIBIT_TIME, SYNC_START) and kind == TPDO:
            _require(not self._must_be_off_first(index), "bad_value", "switch the PDO off first")
            _require(subindex == INHIBIT_TIME or number <= 240, "bad_value", "the highest value is 240")

    def _check_mapping(self, kind: PdoKind, place: Place, number: int) -> None:
        index, subindex = place
        _require(not self._must_be_off_first(index - MAX_PDOS), "pdo_on", "switch the PDO off first")
        count = self._dictionary.entry(index, 0)
        if subindex:
            is_locked = count is not None and count.writable and self._number((index, 0))
            _require(not is_locked, "pdo_on", "set sub-index 0 of the mapping to 0 first")
            if number:
                self._check_mapped(kind, number)
            return
        words = [self._number((index, sub)) for sub in range(1, min(number, 0xFF) + 1)]
        _require(None not in words, "pdo_too_long", "the mapping has fewer entries")
        for word in words:
            self._check_mapped(kind, word or 0)
        bits = sum((word or 0) & 0xFF for word in words)
        _require(bits <= MAX_PDO_BITS, "pdo_too_long", f"a PDO holds {MAX_PDO_BITS} bits, not {bits}")

    def _check_mapped(self, kind: PdoKind, word: int) -> None:
        index, subindex, bits = word >> 16, word >> 8 & 0xFF, word & 0xFF
        entry = self._dictionary.entry(index, subindex)
        if self._is_in_file(kind, word):
            return
        if index in TYPES_BY_CODE:
            is_offered = entry is not None or index in self._dictionary.dummies
            _require(is_offered, "not_mappable", "the file does not offer that dummy entry")
            room = TYPES_BY_CODE[index].bits
        elif entry is None:
            raise RefusalError("no_object", "the entry to map does not exist")
        else:
            has_access = entry.writable if kind == RPDO else entry.readable
            _require(entry.mappable and has_access, "not_mappable", f"no {kind.name} can carry that entry")
            room = entry.type.size and 8 * entry.type.size
        _require(0 < bits <= (room or MAX_PDO_BITS), "not_mappable", f"that entry has no {bits} bits")

    def _is_in_file(self, kind: PdoKind, word: int) -> bool:
        """Whether one of the file's own mappings has this word. Some files lack the entry's PDOMapping."""
        holders = (obj for obj in self._dictionary.objects.values() if kind_of(obj.index - MAX_PDOS) == kind)
        return bool(word) and any(
            word in (entry.default, entry.value) for obj in holders for entry in obj.entries.values()
        )
