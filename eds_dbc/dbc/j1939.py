"""SAE J1939: the parts of an ID, and the transport protocol for messages of more than eight bytes."""

from __future__ import annotations

from dataclasses import dataclass, field

EVERYONE = 0xFF  # the global destination address
TRANSPORT_PGNS = CONNECTION_PGN, DATA_PGN = 0xEC00, 0xEB00
MAX_MESSAGE_BYTES = 1785
LONGEST_PAUSE = 1.25  # seconds; the longest of the standard's timeouts

_RTS, _CTS, _BAM, _ABORT = 0x10, 0x11, 0x20, 0xFF
_FIRST_BROADCAST_FORMAT = 0xF0


def pgn_of(can_id: int) -> int:
    """The parameter group number of a 29-bit ID. It holds neither priority nor addresses."""
    group = can_id >> 8 & 0x3FFFF
    return group if group >> 8 & 0xFF >= _FIRST_BROADCAST_FORMAT else group & 0x3FF00


def source_of(can_id: int) -> int:
    """The sender's address."""
    return can_id & 0xFF


def destination_of(can_id: int) -> int:
    """The receiver's address, or ``EVERYONE``."""
    return EVERYONE if can_id >> 16 & 0xFF >= _FIRST_BROADCAST_FORMAT else can_id >> 8 & 0xFF


def likeness(stated_id: int, can_id: int) -> tuple[bool, bool, bool]:
    """Ranks the messages of one PGN for a frame: by the same sender, then receiver, then priority."""
    return (
        source_of(stated_id) == source_of(can_id),
        destination_of(stated_id) == destination_of(can_id),
        stated_id == can_id,
    )


@dataclass(slots=True)
class _Transfer:
    can_id: int
    size: int
    time: float
    packets: dict[int, bytes] = field(default_factory=dict)


class Transport:
    """Joins the packets of BAM and RTS/CTS transfers on one bus. It only listens.

    Attributes:
        joined: The number of messages that became whole.
    """

    def __init__(self) -> None:
        self._open: dict[tuple[int, int], _Transfer] = {}  # by source and destination
        self.joined = self._begun = 0

    @property
    def unfinished(self) -> int:
        """The number of transfers that were aborted, lost a packet, or are still open."""
        return self._begun - self.joined

    def add(self, time: float, can_id: int, data: bytes) -> tuple[int, bytes] | None:
        """Take a frame with a 29-bit ID. If it completes a message, return that message's ID and data."""
        pgn, pair = pgn_of(can_id), (source_of(can_id), destination_of(can_id))
        if pgn == CONNECTION_PGN and len(data) >= 8:
            self._control(time, can_id, pair, data)
        elif pgn == DATA_PGN and data and pair in self._open:
            return self._packet(time, pair, data)
        return None

    def _control(self, time: float, can_id: int, pair: tuple[int, int], data: bytes) -> None:
        pgn, size = int.from_bytes(data[5:8], "little") & 0x3FFFF, int.from_bytes(data[1:3], "little")
        if data[0] in (_RTS, _BAM):
            self._begun += 1
            self._open.pop(pair, None)
            if 0 < size <= MAX_MESSAGE_BYTES and data[3] == (size + 6) // 7:
                group = pgn if pgn >> 8 & 0xFF >= _FIRST_BROADCAST_FORMAT else pgn & 0x3FF00 | pair[1]
                self._open[pair] = _Transfer(can_id & 0x1C000000 | group << 8 | pair[0], size, time)
        elif data[0] == _CTS and pair[::-1] in self._open:
            transfer = self._open[pair[::-1]]
            if not time - transfer.time > LONGEST_PAUSE:
                transfer.time = time
        elif data[0] == _ABORT:
            for each in (pair, pair[::-1]):
                if each in self._open and pgn_of(self._open[each].can_id) == pgn_of(pgn << 8):
                    del self._open[each]

    def _packet(self, time: float, pair: tuple[int, int], data: bytes) -> tuple[int, bytes] | None:
        transfer, number = self._open[pair], data[0]
        count, is_broadcast = (transfer.size + 6) // 7, pair[1] == EVERYONE
        # A broadcast repeats nothing. A packet out of order may belong to a message whose start was lost.
        is_repeat = number == len(transfer.packets) and transfer.packets.get(number) == data[1:8]
        is_lost = is_broadcast and number != len(transfer.packets) + 1 and not is_repeat
        if is_lost or time - transfer.time > LONGEST_PAUSE:
            del self._open[pair]
            return None
        transfer.time = time
        if 1 <= number <= count and len(data) > min(7, transfer.size - 7 * (number - 1)):
            transfer.packets[number] = data[1:8]
        if len(transfer.packets) < count:
            return None
        del self._open[pair]
        self.joined += 1
        return transfer.can_id, b"".join(transfer.packets[n + 1] for n in range(count))[: transfer.size]
