"""Which signals a frame holds, and their values. This needs neither NumPy nor cantools."""

from __future__ import annotations

import bisect
import itertools
import math
import struct
from collections.abc import Sequence
from functools import cached_property

from eds_dbc.dbc.model import Message, Signal

Number = int | float

_FLOATS = {32: struct.Struct("<f"), 64: struct.Struct("<d")}
_MOST_LAYOUTS = 4096  # that one message keeps
_MOST_VALUES = 256  # of its multiplexer, that one layout keeps


class Bits:
    """The place of a signal in a frame.

    Attributes:
        first: Its first bit. A big-endian signal counts from the most significant bit of byte 0.
        needs: The shortest frame that holds all of it, in bytes.
        sign: The value of its sign bit, or 0.
    """

    __slots__ = ("first", "is_float", "mask", "name", "needs", "sign", "signal", "spaced_unit")

    def __init__(self, signal: Signal, prefix: str):
        self.signal, self.name = signal, prefix + signal.name
        self.spaced_unit = f" {signal.unit}".rstrip()
        self.first = signal.start ^ 7 if signal.big_endian else signal.start
        self.needs = (self.first + signal.length + 7) // 8
        self.mask = (1 << signal.length) - 1
        self.is_float = signal.is_float
        self.sign = 1 << signal.length - 1 if signal.signed and not self.is_float else 0

    def shift(self, length: int) -> int:
        """Its lowest bit, where a frame of this length is one number in the signal's byte order."""
        return 8 * length - self.first - self.signal.length if self.signal.big_endian else self.first

    def raw(self, data: bytes) -> Number:
        """Its number before scaling. The frame must be long enough."""
        word = int.from_bytes(data, "big" if self.signal.big_endian else "little")
        return self.number(word >> self.shift(len(data)) & self.mask)

    def number(self, bits: int) -> Number:
        """The raw number that these bits stand for."""
        if self.is_float:
            form = _FLOATS[self.signal.length]
            return float(form.unpack(bits.to_bytes(form.size, "little"))[0])
        return (bits ^ self.sign) - self.sign

    def read(self, data: bytes) -> tuple[Number | None, str | None]:
        """Its value, and its name in the value table. More than 64 bits are no number, and come as hex."""
        raw, signal = self.raw(data), self.signal
        if signal.length > 64:
            return None, f"0x{int(raw) & self.mask:0{(signal.length + 3) // 4}X}"
        factor, offset = self.scale()
        return raw * factor + offset, signal.choices.get(raw)  # type: ignore[arg-type]

    def scale(self) -> tuple[Number, Number]:
        """Factor and offset; as integers if both are whole, so that a value of 64 bits stays exact."""
        factor, offset = self.signal.factor, self.signal.offset
        if all(math.isfinite(each) and each == int(each) and abs(each) < 2**64 for each in (factor, offset)):
            return int(factor), int(offset)
        return float(factor), float(offset)


class Layout:
    """The signals of frames of one length, as far as their multiplexers have been read.

    Attributes:
        signals: The signals that are present and fit.
        multiplexer: The next multiplexer to read, or None if the layout is complete.
        is_short: Whether a signal is missing because the frame is too short.
        unknown: The multiplexers whose value the DBC does not describe.
    """

    def __init__(
        self, decoder: MessageDecoder, length: int, more: Sequence[Bits], before: Layout | None = None
    ):
        self._decoder, self._length = decoder, length
        fitting = tuple(bits for bits in more if bits.needs <= length)
        self.signals: tuple[Bits, ...] = (before.signals if before else ()) + fitting
        self.is_short: bool = len(fitting) < len(more) or bool(before and before.is_short)
        self.unknown: tuple[Bits, ...] = before.unknown if before else ()
        self._waiting: tuple[Bits, ...] = (before._waiting[1:] if before else ()) + tuple(
            bits for bits in fitting if bits.signal.name in decoder.dependents
        )
        self.multiplexer = self._waiting[0] if self._waiting else None
        self._next: dict[tuple[Bits, ...] | None, Layout] = {}
        self._by_value: dict[Number, Layout] = {}

    def choose(self, raw: Number) -> Layout:
        """The layout of the frames in which ``multiplexer`` has this raw value."""
        if raw in self._by_value:
            return self._by_value[raw]
        multiplexer = self._waiting[0]
        more = self._decoder.selected(multiplexer, raw)
        if more not in self._next:
            self._decoder.count_layout()
            layout = self._next[more] = Layout(self._decoder, self._length, more or (), self)
            if more is None:
                layout.unknown += (multiplexer,)
        if len(self._by_value) < _MOST_VALUES:
            self._by_value[raw] = self._next[more]
        return self._next[more]

    def read(self, data: bytes) -> tuple[dict[str, Number], dict[str, str]]:
        """The values of a frame, and the texts of those that have one."""
        words = int.from_bytes(data, "little"), int.from_bytes(data, "big")
        values: dict[str, Number] = {}
        texts: dict[str, str] = {}
        for name, order, shift, mask, sign, factor, offset, choices, unusual in self._steps:
            if unusual:
                value, text = unusual.read(data)
                if value is not None:
                    values[name] = value
                if text is not None:
                    texts[name] = text
                continue
            raw = (words[order] >> shift & mask ^ sign) - sign
            values[name] = raw * factor + offset
            if raw in choices:
                texts[name] = choices[raw]
        return values, texts

    @cached_property
    def _steps(self) -> list[tuple[str, int, int, int, int, Number, Number, dict[int, str], Bits | None]]:
        return [
            (
                *(bits.name, int(bits.signal.big_endian), bits.shift(self._length), bits.mask, bits.sign),
                *(*bits.scale(), dict(bits.signal.choices)),
                bits if bits.is_float or bits.signal.length > 64 else None,
            )
            for bits in self.signals
        ]


def _holds(rising: Sequence[int], raw: Number) -> bool:
    return bool(rising) and rising[0] <= raw <= rising[-1] and rising[bisect.bisect_left(rising, raw)] == raw


class MessageDecoder:
    """Decodes the frames of one message. The names of its values begin with ``prefix``.

    Attributes:
        signals: The place of each signal, by the name of its value. A float of an impossible size is left out.
        dependents: The signals that depend on a multiplexer, by its name in the DBC.
    """

    def __init__(self, message: Message, prefix: str = ""):
        self.message = message
        usable = (signal for signal in message.signals if not signal.is_float or signal.length in _FLOATS)
        self.signals = {prefix + signal.name: Bits(signal, prefix) for signal in usable}
        self._always = [bits for bits in self.signals.values() if bits.signal.multiplexer is None]
        self.dependents: dict[str, list[Bits]] = {}
        for bits in self.signals.values():
            if bits.signal.multiplexer is not None:
                self.dependents.setdefault(bits.signal.multiplexer, []).append(bits)
        self._by_length: dict[int, Layout] = {}
        self._highest: dict[str, int] = {}
        self._layouts = 0

    @cached_property
    def _by_case(self) -> dict[tuple[str, Number | None], list[Bits]]:
        """The dependents by their multiplexer and their one value. Those with several values stand under None."""
        found: dict[tuple[str, Number | None], list[Bits]] = {}
        for bits in self.signals.values():
            if when := bits.signal.when:
                found.setdefault((when[0], when[1][0] if len(when[1]) == 1 else None), []).append(bits)
        return found

    def selected(self, multiplexer: Bits, raw: Number) -> tuple[Bits, ...] | None:
        """The signals that a raw value of a multiplexer adds. None if the DBC does not know the value."""
        single, several = (self._by_case.get((multiplexer.signal.name, key), ()) for key in (raw, None))
        found = (
            *single,
            *(bits for bits in several if bits.signal.when and _holds(bits.signal.when[1], raw)),
        )
        return found if found or raw in multiplexer.signal.choices else None

    def highest_case(self, multiplexer: Bits) -> int:
        """The highest raw value of a multiplexer that the DBC knows."""
        if (name := multiplexer.signal.name) not in self._highest:
            cases = (bits.signal.when[1][-1:] for bits in self.dependents[name] if bits.signal.when)
            self._highest[name] = max((0, *itertools.chain(*cases), *multiplexer.signal.choices))
        return self._highest[name]

    def count_layout(self) -> None:
        """Independent multiplexers combine without end, so the layouts are forgotten now and then."""
        self._layouts += 1
        if self._layouts > _MOST_LAYOUTS:
            self._by_length, self._layouts = {}, 0

    def first_layout(self, length: int) -> Layout:
        """The layout of frames of this length, before any multiplexer has been read."""
        if (layout := self._by_length.get(length)) is None:
            layout = self._by_length[length] = Layout(self, length, self._always)
        return layout

    def layout(self, data: bytes) -> Layout:
        """The complete layout of one frame."""
        layout = self.first_layout(len(data))
        while layout.multiplexer:
            layout = layout.choose(layout.multiplexer.raw(data))
        return layout
