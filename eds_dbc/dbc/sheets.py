"""Sheets for people, in Markdown: a bus's ID map, and the wiring and scaling of an analogue card."""

from __future__ import annotations

import functools
import re
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from importlib import resources
from typing import Any

from eds_dbc.dbc.bus import describe
from eds_dbc.dbc.model import Message
from eds_dbc.dbc.writer import message_names
from fieldbus.objects.field import RATING_UNITS
from fieldbus.plant.model import Bus, PlantDevice, PlantFile

PLC_FULL_SCALE = 27648  # counts at 10 V in an S7 analogue module

_MARKUP = re.compile(r"[\\`*\[\]<>|&~#]|(?<![^\W_])_|_(?![^\W_])")


def id_map(plant: PlantFile, bus: Bus, messages: Sequence[Message], others: Iterable[Message]) -> bytes:
    """Who uses which ID of a bus, and which IDs are free. ``others`` are the messages of the user's own DBC."""
    named = [*zip(messages, message_names(messages), strict=True), *((each, each.name) for each in others)]
    named.sort(key=lambda pair: pair[0].number)
    rows = [
        (
            f"0x{message.can_id:0{8 if message.extended else 3}X}",
            message.can_id,
            name,
            ", ".join(message.senders),
            ", ".join(message.receivers),
        )
        for message, name in named
    ]
    free = _free_spans(message.can_id for message, _ in named if not message.extended)
    rate = f", {bus.bitrate / 1000:g} kbit/s" if bus.bitrate else ""
    return _document(
        f"# CAN IDs on {_text(bus.name)}{rate}",
        "## Devices",
        _table(("Device", "Model and address"), [(d.name, describe(d)) for d in plant.devices_on(bus)]),
        "## IDs in use",
        _table(("ID", "Decimal", "Message", "From", "To"), rows),
        "## Free IDs",
        ", ".join(free) or "None.",
    )


def _free_spans(used: Iterable[int]) -> Iterator[str]:
    first = 0
    for can_id in [*sorted(can_id for can_id in used if can_id < 0x7F0), 0x7F0]:
        if can_id > first:
            yield f"0x{first:03X}" + (f" to 0x{can_id - 1:03X}" if can_id - 1 > first else "")
        first = can_id + 1


@functools.cache
def _card() -> dict[str, Any]:
    return tomllib.loads((resources.files("fieldbus.ea") / "cards" / "if-a1.toml").read_text("utf-8"))


def analog_sheet(device: PlantDevice) -> bytes:
    """The pins of a device's IF-A1, and the scaling between its values, volts and PLC counts."""
    card = _card()
    channels = list(_channels(device))
    pins = [
        (", ".join(map(str, pin["pins"])), pin["signal"], pin["kind"], pin.get("ground", ""), pin["meaning"])
        for pin in card["wiring"]["pins"]
    ]
    return _document(
        f"# {_text(device.name)}: analogue card {card['name']}",
        _text(describe(device)),
        "## Scaling",
        f"Counts are those of a 0 to 10 V module with {PLC_FULL_SCALE} at full scale. Set each channel's "
        "window in the device's menu as it stands here. A voltage outside the window acts as its end.",
        _table(
            ("Value", "Signal", "Pin", "Channel", "Range", "Window", "Counts", "One count", "In the PLC"),
            channels,
        ),
        "## Wiring (25-pole D-Sub socket)",
        _table(("Pin", "Signal", "Kind", "Against", "Meaning"), pins),
        "## Notes",
        "\n".join(f"- {note}" for note in card["wiring"]["notes"]),
    )


def _channels(device: PlantDevice) -> Iterator[Sequence[object]]:
    card = _card()
    ratings = device.model.nominal.known() if device.model else {}
    for channel in card["analog"]:
        name, quantity = channel["field"], channel["quantity"]
        if quantity not in ratings:
            continue
        # Both uses of pin 1 share its window.
        windows = [
            (device.analog or {}).get(c["field"]) for c in card["analog"] if c["pin"] == channel["pin"]
        ]
        low, high = next(filter(None, windows), (0.0, card["full_scale"]))
        first, last = (volts / card["full_scale"] * PLC_FULL_SCALE for volts in (low, high))
        top, unit = ratings[quantity], RATING_UNITS[quantity]
        if channel["direction"] == "input":
            formula = f"counts = {name} x {(last - first) / top:.7g}" + (f" + {first:g}" if first else "")
            if (limit := device.limits.get(name, top)) < top:
                most = int(first + (last - first) * limit / top)
                formula += f"; at most {most}, the plant's {limit:g} {unit}"
        else:
            counts = f"(counts - {first:g})" if first else "counts"
            formula = f"{name} = {counts} x {top / (last - first):.7g}"
        yield (
            name,
            channel["signal"],
            channel["pin"],
            channel["channel"],
            f"0 to {top:g} {unit}",
            f"{low:g} to {high:g} V",
            f"{round(first)} to {round(last)}",
            f"{top / (last - first):.4g} {unit}",
            formula,
        )


def _text(value: object) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(str(value).split()))


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table that also reads well as plain text."""
    cells = [[_text(cell) for cell in row] for row in (header, *rows)]
    widths = [min(max(3, *map(len, column)), 60) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def _document(*blocks: str) -> bytes:
    return ("\n\n".join(blocks) + "\n").encode()
