"""FDL, the link layer: frames to bytes, and a stream of bytes back to frames."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from fieldbus.errors import InputError

SD1, SD2, SD3, SD4, SC, ED = 0x10, 0x68, 0xA2, 0xDC, 0xE5, 0x16
BROADCAST = 127
BITS_PER_CHARACTER = 11
REQUEST, FCB, FCV = 0x40, 0x20, 0x10
_HAS_SAP = 0x80
_MAX_LENGTH = 249
_FIXED_SIZES = {SD1: 6, SD3: 14, SD4: 3, SC: 1}


class Request(IntEnum):
    """The function of a request: send with acknowledgement, with none, or send and request data."""

    SDA_LOW = 0x3
    SDN_LOW = 0x4
    SDA_HIGH = 0x5
    SDN_HIGH = 0x6
    FDL_STATUS = 0x9
    SRD_LOW = 0xC
    SRD_HIGH = 0xD
    IDENT = 0xE


class Reply(IntEnum):
    """The function of a reply."""

    OK = 0x0
    USER_ERROR = 0x1
    NO_RESOURCES = 0x2
    SAP_NOT_ACTIVE = 0x3
    DATA = 0x8
    NO_DATA = 0x9
    DATA_HIGH = 0xA
    NOT_TAKEN = 0xC
    NOT_TAKEN_HIGH = 0xD


STATION_TYPES = ("slave", "master, not ready", "master, ready", "master in the token ring")


@dataclass(frozen=True, slots=True)
class Frame:
    """A request or a reply. ``data`` is the payload after the service access points."""

    destination: int
    source: int
    control: int
    data: bytes = b""
    dsap: int | None = None
    ssap: int | None = None

    @property
    def is_request(self) -> bool:
        """Whether a master sent it."""
        return bool(self.control & REQUEST)

    @property
    def function(self) -> int:
        """A ``Request`` or a ``Reply``."""
        return self.control & 0x0F

    @property
    def station_type(self) -> str:
        """What the sender of a reply says it is."""
        return STATION_TYPES[self.control >> 4 & 3]

    def reply(self, function: Reply, data: bytes = b"") -> Frame:
        """A slave's answer to this request. Only one with data names the access points."""
        saps = (self.ssap, self.dsap) if data else (None, None)
        return Frame(self.source, self.destination, function, data, *saps)

    def to_bytes(self) -> bytes:
        """The frame's bytes. Data always goes as SD2, which every station takes."""
        if not (0 <= self.destination <= BROADCAST and 0 <= self.source <= BROADCAST):
            raise InputError(f"station addresses are 0 to 127, not {self.destination} and {self.source}.")
        destination = self.destination | (self.dsap is not None) * _HAS_SAP
        source = self.source | (self.ssap is not None) * _HAS_SAP
        saps = [sap for sap in (self.dsap, self.ssap) if sap is not None]
        body = bytes([destination, source, self.control, *saps]) + self.data
        if len(body) > _MAX_LENGTH:
            raise InputError(f"a frame holds {_MAX_LENGTH - 3 - len(saps)} bytes, not {len(self.data)}.")
        head = [SD1] if len(body) == 3 else [SD2, len(body), len(body), SD2]
        return bytes([*head, *body, sum(body) & 0xFF, ED])


@dataclass(frozen=True, slots=True)
class Token:
    """The right to send, passed between masters."""

    destination: int
    source: int

    def to_bytes(self) -> bytes:
        """The three bytes."""
        return bytes([SD4, self.destination, self.source])


@dataclass(frozen=True, slots=True)
class Ack:
    """The short acknowledgement, which also means "no data yet". It has no address."""

    def to_bytes(self) -> bytes:
        """The one byte."""
        return bytes([SC])


@dataclass(frozen=True, slots=True)
class Noise:
    """Bytes that are no frame."""

    reason: str


Telegram = Frame | Token | Ack | Noise


class Framer:
    """Cuts a line's bytes into telegrams, each given with its bytes. Every byte comes out exactly once.

    Tokens and acknowledgements have no checksum. After noise they count as noise too, until a whole frame
    has passed, or ``flush`` has marked a pause on the line.
    """

    def __init__(self) -> None:
        self._buffer = b""
        self._in_step = True

    @property
    def pending(self) -> bool:
        """Whether a frame has begun and not ended."""
        return bool(self._buffer)

    def feed(self, data: bytes) -> list[tuple[Telegram, bytes]]:
        """The telegrams that ``data`` completes."""
        self._buffer += data
        return self._cut(final=False)

    def flush(self) -> list[tuple[Telegram, bytes]]:
        """The line has paused: a frame that has begun will not end."""
        found = self._cut(final=True)
        self._in_step = True
        return found

    def _cut(self, final: bool) -> list[tuple[Telegram, bytes]]:
        data, position = self._buffer, 0
        cuts: list[tuple[Telegram, int]] = []
        while position < len(data):
            size = _size(data, position) if self._in_step or data[position] not in (SC, SD4) else 0
            if position + size > len(data) and not final:
                break
            telegram, used = _read(data[position : position + (size or 4)], size)
            if self._in_step or not isinstance(telegram, Noise) or not cuts or used > 1:
                cuts.append((telegram, position))
            self._in_step = used == size
            position += used
        self._buffer = data[position:]
        ends = [start for _, start in cuts[1:]] + [position]
        return [(telegram, data[start:end]) for (telegram, start), end in zip(cuts, ends, strict=False)]


def _size(data: bytes, start: int) -> int:
    """The size of the telegram that starts here, as far as it shows yet; 0 if none can."""
    if data[start] != SD2:
        return _FIXED_SIZES.get(data[start], 0)
    head = data[start : start + 4]
    if len(head) < 4:
        return 4
    return head[1] + 6 if head[1] == head[2] and head[3] == SD2 and 3 <= head[1] <= _MAX_LENGTH else 0


def _read(raw: bytes, size: int) -> tuple[Telegram, int]:
    """A telegram of this size, and how many bytes it uses up."""
    if not size:
        if raw[0] == SD2:
            return Noise(f"{raw.hex(' ').upper()} is no frame header: it must be 68, the length twice, 68"), 1
        return Noise(f"no frame starts with {raw[0]:02X}"), 1
    if len(raw) < size:
        expected = "at least 9" if size == 4 else size
        return Noise(f"the frame is cut off after {len(raw)} of {expected} bytes"), 1
    if raw[0] == SC:
        return Ack(), size
    if raw[0] == SD4:
        is_token = max(raw[1:]) < BROADCAST
        return (Token(raw[1], raw[2]), size) if is_token else (Noise("a token names no stations"), 1)
    if raw[-1] != ED:
        return Noise(f"the frame ends with {raw[-1]:02X}, not with 16"), 1
    body = raw[4 if raw[0] == SD2 else 1 : -2]
    if sum(body) & 0xFF != raw[-2]:
        noise = Noise(f"the checksum is {raw[-2]:02X}, but the bytes add up to {sum(body) & 0xFF:02X}")
        return noise, size
    return _frame(body), size


def _frame(body: bytes) -> Frame | Noise:
    has_dsap, has_ssap = body[0] >> 7, body[1] >> 7
    saps = body[3 : 3 + has_dsap + has_ssap]
    if len(saps) < has_dsap + has_ssap:
        return Noise("the addresses announce access points, but none follow")
    if any(sap & 0xC0 for sap in saps):
        return Noise("the frame uses segment addresses, which DP does not")
    dsap, ssap = saps[0] if has_dsap else None, saps[-1] if has_ssap else None
    return Frame(body[0] & 0x7F, body[1] & 0x7F, body[2], body[3 + len(saps) :], dsap, ssap)


def split(data: bytes) -> list[tuple[Telegram, bytes]]:
    """All telegrams in bytes that are known to be complete."""
    framer = Framer()
    framer._buffer = data
    return framer.flush()
