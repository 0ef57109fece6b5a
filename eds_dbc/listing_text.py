"""The listing of a dictionary or a DBC file as lines and tables, for ``fieldbus show``."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from fieldbus.plant.protocol import TextPart


def _cell(value: object, as_hex: bool = False) -> str:
    if as_hex and isinstance(value, int) and value > 9:
        return f"0x{value:X}"
    return "" if value is None else str(value)


def _entry_row(entry: dict[str, Any]) -> list[str]:
    as_hex = entry["index"] < 0x2000 and entry["type"] == "UNSIGNED32"
    default, value, low, high = (_cell(entry[key], as_hex) for key in ("default", "value", "low", "high"))
    limits = f"{low}..{high}" if low or high else ""
    place = [f"{entry['index']:04X}h", str(entry["subindex"])]
    return [*place, entry["type"], entry["access"], default, value, limits, entry["name"]]


def dictionary_text(listing: dict[str, Any]) -> Iterator[TextPart]:
    rates = ", ".join(f"{rate // 1000}" for rate in listing["bitrates"])
    facts = [
        ("Vendor", listing["vendor"]),
        ("Vendor ID", _cell(listing["vendor_id"], as_hex=True)),
        ("Model", listing["model"]),
        ("Bit rates", rates and f"{rates} kbit/s"),
        ("Node ID", _cell(listing["node_id"])),
    ]
    yield [fact for fact in facts if fact[1]]
    yield ""
    header = ("Index", "Sub", "Type", "Access", "Default", "Value", "Limits", "Name")
    yield [header, *map(_entry_row, listing["objects"])]
    if pdos := [
        (pdo["name"], _cell(pdo["can_id"], True), _cell(pdo["transmission"]), ", ".join(pdo["fields"]))
        for pdo in listing["pdos"]
    ]:
        yield ""
        yield [("PDO", "CAN ID", "Type", "Fields"), *pdos]


def _signal_row(signal: dict[str, Any]) -> list[str]:
    values = ",".join(map(str, signal["multiplexer_values"]))
    return [
        f"  {signal['name']}",
        f"{signal['length']} bits at {signal['start']}",
        "Motorola" if signal["byte_order"] == "big_endian" else "Intel",
        signal["type"],
        f"x {signal['factor']:g}" + (f" {signal['offset']:+g}" if signal["offset"] else ""),
        signal["unit"],
        f"if {signal['multiplexer']} = {values}" if values else "",
    ]


def dbc_text(listing: dict[str, Any]) -> Iterator[TextPart]:
    yield f"Nodes: {', '.join(listing['nodes']) or 'none'}"
    for message in listing["messages"]:
        can_id = f"0x{message['id']:0{8 if message['extended'] else 3}X}"
        senders = f", from {', '.join(message['senders'])}" if message["senders"] else ""
        yield ""
        yield f"{can_id} {message['name']}: {message['length']} bytes{senders}"
        yield [_signal_row(signal) for signal in message["signals"]]
