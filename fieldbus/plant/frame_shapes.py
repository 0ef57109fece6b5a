"""What a frame decoder may say about its frames, so that a whole trace can be decoded in columns.

All of this is optional, and only for speed. The meaning of a frame always comes from the decoder itself.
"""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fieldbus.events import TIMELINE_NAMES, Event
from fieldbus.objects.model import DeviceObject

ALL_BITS = 2**64 - 1

Frame = tuple[int, bytes]  # ID and data

_LONGEST_REMEMBERED = 16
_MOST_REMEMBERED = 20_000


class Scale(NamedTuple):
    """A number in a frame's word: ``mask`` applies after ``shift``, and ``sign`` is its sign bit or 0."""

    shift: int
    mask: int
    span: float
    counts: float
    sign: int = 0
    big_endian: bool = False

    def value(self, data: bytes) -> float:
        """The number in eight bytes, as the columns compute it."""
        word = int.from_bytes(data, "big" if self.big_endian else "little")
        return float(((word >> self.shift & self.mask) ^ self.sign) - self.sign) * self.span / self.counts


@dataclass
class Layout:
    """The plain numbers of a frame, by device and name, and the bits that all else depends on.

    ``constant`` counts in the frame's little-endian word.
    """

    constant: int = ALL_BITS
    scales: dict[tuple[str, str], Scale] = field(default_factory=dict)

    def add_object(self, device: str, item: DeviceObject, start: int) -> None:
        """Add an object whose data begins at bit ``start``."""
        if any(each.multiplexer for each in item.fields):  # which fields there are depends on the data
            self.constant = ALL_BITS
            return
        for each in item.fields:
            place, names = start + 8 * each.byte, {each.key, each.also or each.key}
            is_plain = each.type in ("percent", "uint", "int", "bool") and not names & TIMELINE_NAMES
            is_plain &= not (each.when or each.offset or each.digits or item.masked)
            if is_plain and each.bits <= 32 and place + 8 * each.size <= 64:
                is_big = each.byte_order == "big"
                shift = each.bit + (64 - place - 8 * each.size if is_big else place)
                span, counts = (1, 1) if each.is_whole else (each.span, each.counts)
                scale = Scale(shift, (1 << each.bits) - 1, span, counts, each.signed << each.bits - 1, is_big)
                self.scales |= {(device, name): scale for name in names}
            elif each.type in ("string", "bytes"):
                self.constant = ALL_BITS
            else:
                bits = int.from_bytes(each.mask.to_bytes(each.size, each.byte_order), "little")
                self.constant |= (bits << place | (bits << start if item.masked else 0)) & ALL_BITS

    def checked(self, head: bytes, decode: Callable[[bytes], Sequence[Event]]) -> Layout:
        """This layout if the decoder agrees with it. Otherwise one with which each distinct frame is decoded."""
        word, rests = int.from_bytes(head, "little") & self.constant, []
        for pattern in (0, ALL_BITS, 0x8FC5_1DB7_932A_E46B):
            probe = (word | pattern & ~self.constant).to_bytes(8, "little")
            rest: list[object] = []
            for event in decode(probe[: len(head)]):
                rest += [event.kind, event.text, *event.values]
                for name, value in event.values.items():
                    if (scale := self.scales.get((event.device, name))) is None:
                        rest.append(value)
                    elif scale.value(probe) != value:
                        return Layout()
            rests.append(rest)
        return self if rests[0] == rests[1] == rests[2] else Layout()


class Conversation:
    """Frames whose meaning depends on those before them, such as one device's queries and replies.

    An *opening* frame resets the decoder's state, so nothing before it matters. Of the other frames that stand
    alone, only the last one matters. So the decoder need not see most frames, and what follows an opening means
    the same each time. With ``is_transfer``, it carries values in several frames and ends with a confirmation.
    """

    def __init__(self, decode: Callable[[int, bytes], Sequence[Event]], *, is_transfer: bool = False):
        self.is_transfer = is_transfer
        self.is_open = False  # the last frame needed the decoder, so a confirmation may too
        self._decode = decode
        self._pending: list[Frame] = []
        self._since_opening: tuple[Frame, ...] | None = ()
        self.meanings: dict[tuple[Frame, ...], int] = {}

    def restart(self, opening: Frame) -> None:
        """Take note of an opening."""
        self._pending, self._since_opening, self.is_open = [opening], (opening,), False

    def add(self, frame: Frame) -> None:
        """Take note of a frame, which the decoder gets only if a later one needs it."""
        if len(self._pending) > _LONGEST_REMEMBERED:
            self._decode_pending()
        self._pending.append(frame)
        if self._since_opening is not None:
            fits = len(self._since_opening) < _LONGEST_REMEMBERED
            self._since_opening = (*self._since_opening, frame) if fits else None

    def meaning(self, frame: Frame, number_of: Callable[[Sequence[Event]], int], cached: bool = True) -> int:
        """The number of the next frame's events. Unless it may be ``cached``, the frame reaches the decoder."""
        self.add(frame)
        self.is_open = True
        if not cached:
            self._since_opening = None
        if self._since_opening in self.meanings and self._since_opening:
            return self.meanings[self._since_opening]
        meaning = number_of(self._decode_pending())
        if self._since_opening and len(self.meanings) < _MOST_REMEMBERED:
            self.meanings[self._since_opening] = meaning
        return meaning

    def _decode_pending(self) -> Sequence[Event]:
        events = [self._decode(*frame) for frame in self._pending]
        self._pending = []
        return events[-1]


class SplitValue(Conversation, abc.ABC):
    """The parts of one value that is too long for a frame."""

    def takes(self, data: bytes) -> bool:
        """Whether this frame is one of the parts."""
        return True

    def is_padding(self, data: bytes) -> bool:
        """Whether this part may follow a value that is complete."""
        return False

    @abc.abstractmethod
    def abandon(self) -> None:
        """Drop the parts so far, because the next one came too late."""


@dataclass(frozen=True, slots=True)
class Shape:
    """How to decode all frames that share an ID, a length and their first bytes.

    Attributes:
        alone: Decodes such a frame in any order. Without it, each goes through ``conversation``.
        layout: Where the numbers of a frame that stands alone are.
        opens: The conversations of which it is an opening.
        follows: The conversation in which it matters while it is the last frame.
        conversation: Decodes it in order. With ``alone``, only while a transfer is open.
        split: Takes the frame instead of ``conversation``, if it is one of its parts.
        restarts: The split values that begin anew with it.
        updates_mapping: The decoder may learn from it what other frames mean.
        changes_shapes: Called after such a frame. All shapes are then asked for again.
    """

    alone: Callable[[bytes], Sequence[Event]] | None = None
    layout: Layout = field(default_factory=Layout)
    opens: tuple[Conversation, ...] = ()
    follows: Conversation | None = None
    conversation: Conversation | None = None
    split: SplitValue | None = None
    restarts: tuple[SplitValue, ...] = ()
    updates_mapping: bool = False
    changes_shapes: Callable[[], None] | None = None
