"""For each DP device of a plant: what a person or a program needs to set it up in a master."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

from fieldbus.objects.field import Field
from fieldbus.plant.export_names import file_stems
from fieldbus.plant.model import PlantDevice, PlantFile
from profibus_dpv1.ifpb1.image import IfPb1
from profibus_dpv1.ifpb1.layout import CYCLE, IDENT
from profibus_dpv1.ifpb1.stand_in import STAND_IN_NAME, stand_in_gsd

_STAND_IN_NOTE = (
    "**The bus names no GSD file, so the identifier bytes, the user parameters and the parameter channel's "
    "size are the simulator's, and not for real cards.** Take those from EA's PBPSA000.GSD or .GSE: name it "
    "under the bus's `gsd` key and export again. The values and records hold either way."
)


def plant_files(plant: PlantFile) -> dict[str, bytes]:
    """File name to content: ``<device>.dp.md`` and ``.dp.json``, and the stand-in GSD where it is used."""
    devices = [device for device in plant.devices.values() if device.bus and device.scheme == "dp"]
    stems = file_stems(plant.devices)
    files = {}
    for device in devices:
        sheet = _sheet(plant, device)
        files[f"{stems[device.name]}.dp.md"] = _markdown(sheet).encode()
        files[f"{stems[device.name]}.dp.json"] = (json.dumps(sheet, indent=2) + "\n").encode()
        if sheet["gsd"] is None:
            files[STAND_IN_NAME] = stand_in_gsd()
    return files


def _hex(data: bytes) -> str:
    return data.hex(" ").upper()


def _field(field: Field, offset: int = 0) -> dict[str, Any]:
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


def _sheet(plant: PlantFile, device: PlantDevice) -> dict[str, Any]:
    card = IfPb1.for_device(plant, device)
    bus = plant.buses[device.bus or ""]
    return {
        "device": device.name,
        "model": card.model.name,
        "ratings": card.model.ratings_text,
        "bus": bus.name,
        "address": device.address,
        "ident": IDENT,
        "gsd": bus.gsd and bus.gsd.name,
        "config": _hex(card.layout.config),
        "user_parameters": _hex(card.layout.user_data),
        "inputs": card.layout.inputs,
        "outputs": card.layout.outputs,
        "modules": [
            {
                "slot": module.slot,
                "name": module.name,
                "config": _hex(module.config),
                "inputs": len(module.inputs),
                "outputs": len(module.outputs),
            }
            for module in card.layout.modules
        ],
        "image": [
            _field(field, module.inputs.start) for module, item in card.cyclic for field in item.fields
        ],
        "records": [
            {
                "slot": record.slot,
                "index": record.index,
                "length": record.length,
                "access": record.access,
                "object": record.object.number,
                "masked": record.object.masked,
                "clears_on_read": record.object.clears_on_read,
                "fields": [_field(field) for field in record.object.fields],
            }
            for record in (card.records if card.has_parameter_channel else ())
        ],
    }


def _escape(text: object) -> str:
    return re.sub(
        r"([\\`*\[\]<>|&#~]|(?<![A-Za-z0-9])_|_(?![A-Za-z0-9]))", r"\\\1", " ".join(str(text).split())
    )


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    lines = [header, ["---"] * len(header), *([_escape(cell) for cell in row] for row in rows)]
    return ["", *(f"| {' | '.join(line)} |" for line in lines), ""]


def _place(field: dict[str, Any]) -> str:
    if field["size"] > 1:
        return f"{field['byte']} to {field['byte'] + field['size'] - 1}"
    if field["bits"] == 8:
        return str(field["byte"])
    last = field["bit"] + field["bits"] - 1
    return f"{field['byte']}, " + (f"bits {field['bit']} to {last}" if field["bits"] > 1 else f"bit {last}")


def _coding(field: dict[str, Any]) -> str:
    if field["factor"] is not None:
        return f"{field['factor']:.10g} {field['unit']} a count"
    if 0 < len(field["codes"]) <= 8:
        return ", ".join(f"{code} {name}" for code, name in field["codes"].items())
    codings = {"float": f"IEEE 754, in {field['unit']}", "string": "ASCII, ends at 0", "enum": "a code"}
    return codings.get(field["type"], "1 for yes")


def _markdown(sheet: dict[str, Any]) -> str:
    lines = [
        f"# {_escape(sheet['device'])}: {_escape(sheet['model'])} with IF-PB1",
        "",
        f"The values are scaled for {sheet['ratings']}. Compare that with the type plate.",
        "",
        f"Address {sheet['address']} on {_escape(sheet['bus'])}, ident 0x{IDENT:04X}.",
        "",
        f"The modules are those of {_escape(sheet['gsd'])}." if sheet["gsd"] else _STAND_IN_NOTE,
        "",
        "## Modules",
        *_table(
            ["Slot", "Module", "Identifier bytes", "Bytes in", "Bytes out"],
            (list(module.values()) for module in sheet["modules"]),
        ),
        f"Chk_Cfg: `{sheet['config']}`. User parameters in Set_Prm: `{sheet['user_parameters'] or 'none'}`.",
        "",
        "## Process image",
        "",
        f"Inputs, counted from the first module's start, high byte first. New every {CYCLE * 1000:g} ms.",
        *_table(
            ["Byte", "Name", "Coding", "Meaning"],
            ([_place(each), each["name"], _coding(each), each["description"]] for each in sheet["image"]),
        ),
        "## Records",
    ]
    if not sheet["records"]:
        return "\n".join(
            [*lines, "", "None: without the parameter channel the device cannot be controlled.", ""]
        )
    lines += _table(
        ["Slot", "Index", "Length", "Access", "Byte", "Name", "Coding"],
        (
            [
                *(record[key] for key in ("slot", "index", "length", "access")),
                _place(each),
                each["name"],
                _coding(each),
            ]
            for record in sheet["records"]
            for each in record["fields"]
        ),
    )
    for record in sheet["records"]:
        if record["masked"]:
            lines.append(f"Byte 0 of index {record['index']} is a mask: only the bits set in it are changed.")
        if record["clears_on_read"]:
            lines.append(f"Reading index {record['index']} empties the device's alarm buffer.")
    return "\n".join([*lines, ""])
