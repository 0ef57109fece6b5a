"""The parts that the exported sheets of all DP slaves share."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from fieldbus.objects.field import Field


def spaced_hex(data: bytes) -> str:
    return data.hex(" ").upper()


def sheet_files(stem: str, sheet: dict[str, Any], markdown: Iterable[str]) -> dict[str, bytes]:
    """File name to content: a slave's sheet for people, and the same facts for programs."""
    return {
        f"{stem}.dp.md": "\n".join(markdown).encode(),
        f"{stem}.dp.json": (json.dumps(sheet, indent=2) + "\n").encode(),
    }


def module_entry(slot: int, name: str, config: bytes, inputs: range, outputs: range) -> dict[str, Any]:
    return {
        "slot": slot,
        "name": name,
        "config": spaced_hex(config),
        "inputs": len(inputs),
        "outputs": len(outputs),
    }


def field_entry(field: Field, offset: int = 0) -> dict[str, Any]:
    is_scaled = field.type == "percent"
    return {
        "name": field.name,
        "byte": offset + field.byte,
        "size": field.size,
        "bit": field.bit,
        "bits": field.bits,
        "type": "uint" if is_scaled else field.type,
        "factor": field.factor if is_scaled or field.signed or field.offset else None,
        **({"offset": field.offset} if field.offset else {}),
        "unit": field.unit,
        "codes": {str(code): name for code, name in field.codes.items()},
        "description": field.description,
    }


def escape(text: object) -> str:
    return re.sub(
        r"([\\`*\[\]<>|&#~]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9]))", r"\\\1", " ".join(str(text).split())
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    lines = [header, ["---"] * len(header), *([escape(cell) for cell in row] for row in rows)]
    return ["", *(f"| {' | '.join(line)} |" for line in lines), ""]


def module_section(sheet: dict[str, Any]) -> list[str]:
    header = ["Slot", "Module", "Identifier bytes", "Bytes in", "Bytes out"]
    return ["", "## Modules", *table(header, (list(module.values()) for module in sheet["modules"]))]


def image_table(fields: Iterable[dict[str, Any]], coding: Callable[[dict[str, Any]], str]) -> list[str]:
    rows = ([place_text(each), each["name"], coding(each), each["description"]] for each in fields)
    return table(["Byte", "Name", "Coding", "Meaning"], rows)


def place_text(field: dict[str, Any]) -> str:
    """A field's bytes, and its bits unless it has them all."""
    byte, size, bit, bits = field["byte"], field["size"], field["bit"], field["bits"]
    text = f"{byte} to {byte + size - 1}" if size > 1 else str(byte)
    if bits == 8 * size or field["type"] in ("string", "bytes"):
        return text
    return f"{text}, bits {bit} to {bit + bits - 1}" if bits > 1 else f"{text}, bit {bit}"
