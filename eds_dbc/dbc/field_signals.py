"""A field of an object list, as the signals that show it."""

from __future__ import annotations

from eds_dbc.dbc.model import Signal
from fieldbus.ea.timeformat import RESOLUTIONS, TimeField, range_mask
from fieldbus.objects.field import Field

_TIME_UNITS = ((60_000_000, "min"), (1_000_000, "s"), (1_000, "ms"), (1, "µs"))


def field_signals(field: Field, first_byte: int, *, is_multiplexer: bool = False) -> list[Signal]:
    """The signals of a field that is no string, in an object whose data starts at ``first_byte``."""
    when = (field.multiplexer, tuple(sorted(field.multiplexer_values))) if field.multiplexer else None
    signals = (
        _time_signals(field, first_byte) if isinstance(field, TimeField) else [_signal(field, first_byte)]
    )
    if when or is_multiplexer:
        return [signal._replace(when=when, is_multiplexer=is_multiplexer) for signal in signals]
    return signals


def _signal(field: Field, first_byte: int) -> Signal:
    signal = bit_signal(field, first_byte, field.bit, field.bits)
    if field.type in ("bool", "action", "enum"):
        return signal._replace(choices=field.codes)
    return signal._replace(
        is_float=field.type == "float",
        signed=field.signed,
        factor=field.factor,
        offset=field.offset,
        minimum=field.minimum,
        maximum=field.maximum,
        unit=field.unit,
        choices=field.codes,
    )


def bit_signal(field: Field, first_byte: int, bit: int, bits: int) -> Signal:
    """An unscaled signal for some bits of a field's bytes, with the field's name."""
    byte = first_byte + field.byte
    comment = f"{field.description} (assumed)" if field.assumed else field.description
    if field.byte_order == "little":
        return Signal(field.name, 8 * byte + bit, bits, comment=comment)
    top = bit + bits - 1
    start = 8 * (byte + field.size - 1 - top // 8) + top % 8
    return Signal(field.name, start, bits, big_endian=True, comment=comment)


def _time_signals(field: TimeField, first_byte: int) -> list[Signal]:
    """A time is not linear, so it takes two signals: a count, and the step that it counts."""
    masks = {span.mask for span in field.times}
    width = 12 if any(mask & 0x1000 for mask in masks) else 13
    steps = {}
    for code in range(1 << 16 - width):
        if (mask := range_mask(code << width)) in masks:
            steps[code] = _duration(RESOLUTIONS[mask]) + (", add 4096 steps" if code << width != mask else "")
    count, step = bit_signal(field, first_byte, 0, width), bit_signal(field, first_byte, width, 16 - width)
    return [
        count._replace(unit="steps"),
        step._replace(name=f"{field.name}_step", choices=steps, comment=""),
    ]


def _duration(microseconds: int) -> str:
    size, unit = next((size, unit) for size, unit in _TIME_UNITS if microseconds >= size)
    return f"{microseconds // size} {unit}"
