"""The parts that the exported sheets of all DP slaves share."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

from fieldbus.objects.field import Field


def spaced_hex(data: bytes) -> str:
    return data.hex(" ").upper()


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


def place_text(field: dict[str, Any]) -> str:
    if field["size"] > 1:
        return f"{field['byte']} to {field['byte'] + field['size'] - 1}"
    if field["bits"] == 8:
        return str(field["byte"])
    last = field["bit"] + field["bits"] - 1
    return f"{field['byte']}, " + (f"bits {field['bit']} to {last}" if field["bits"] > 1 else f"bit {last}")
