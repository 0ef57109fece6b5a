"""For each DP device of a plant: what a person or a program needs to set it up in a master."""

from __future__ import annotations

from typing import Any

from fieldbus.plant.export_names import file_stems
from fieldbus.plant.model import PlantDevice, PlantFile
from profibus_dpv1 import sheets
from profibus_dpv1.ifpb1.image import IfPb1
from profibus_dpv1.ifpb1.layout import CYCLE, IDENT
from profibus_dpv1.ifpb1.stand_in import STAND_IN_NAME, stand_in_gsd
from profibus_dpv1.sheets import escape, field_entry, spaced_hex

_RECORD_KEYS = ("slot", "index", "length", "access")
_STAND_IN_NOTE = (
    "**The bus names no GSD file, so the identifier bytes, the user parameters and the parameter channel's "
    "size are the simulator's, and not for real cards.** Take those from EA's PBPSA000.GSD or .GSE: name it "
    "under the bus's `gsd` key and export again. The values and records hold either way."
)


def plant_files(plant: PlantFile) -> dict[str, bytes]:
    """File name to content: ``<device>.dp.md`` and ``.dp.json``, and the stand-in GSD where it is used."""
    stems = file_stems(plant.devices)
    files: dict[str, bytes] = {}
    for device in plant.devices.values():
        if device.bus and device.scheme == "dp" and not device.gsd:
            sheet = _sheet(plant, device)
            files |= sheets.sheet_files(stems[device.name], sheet, _markdown(sheet))
            if sheet["gsd"] is None:
                files[STAND_IN_NAME] = stand_in_gsd()
    return files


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
        "config": spaced_hex(card.layout.config),
        "user_parameters": spaced_hex(card.layout.user_data),
        "inputs": card.layout.inputs,
        "outputs": card.layout.outputs,
        "modules": [
            sheets.module_entry(each.slot, each.name, each.config, each.inputs, each.outputs)
            for each in card.layout.modules
        ],
        "image": [
            field_entry(field, module.inputs.start) for module, item in card.cyclic for field in item.fields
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
                "fields": [field_entry(field) for field in record.object.fields],
            }
            for record in (card.records if card.has_parameter_channel else ())
        ],
    }


def _coding(field: dict[str, Any]) -> str:
    if field["factor"] is not None:
        return f"{field['factor']:.10g} {field['unit']} a count"
    if 0 < len(field["codes"]) <= 8:
        return ", ".join(f"{code} {name}" for code, name in field["codes"].items())
    codings = {"float": f"IEEE 754, in {field['unit']}", "string": "ASCII, ends at 0", "enum": "a code"}
    return codings.get(field["type"], "1 for yes")


def _markdown(sheet: dict[str, Any]) -> list[str]:
    lines = [
        f"# {escape(sheet['device'])}: {escape(sheet['model'])} with IF-PB1",
        "",
        f"The values are scaled for {sheet['ratings']}. Compare that with the type plate.",
        "",
        f"Address {sheet['address']} on {escape(sheet['bus'])}, ident 0x{IDENT:04X}.",
        "",
        f"The modules are those of {escape(sheet['gsd'])}." if sheet["gsd"] else _STAND_IN_NOTE,
        *sheets.module_section(sheet),
        f"Chk_Cfg: `{sheet['config']}`. User parameters in Set_Prm: `{sheet['user_parameters'] or 'none'}`.",
        "",
        "## Process image",
        "",
        f"Inputs, counted from the first module's start, high byte first. New every {CYCLE * 1000:g} ms.",
        *sheets.image_table(sheet["image"], _coding),
        "## Records",
    ]
    if not sheet["records"]:
        return [*lines, "", "None: without the parameter channel the device cannot be controlled.", ""]
    rows = (
        [*(record[key] for key in _RECORD_KEYS), sheets.place_text(each), each["name"], _coding(each)]
        for record in sheet["records"]
        for each in record["fields"]
    )
    lines += sheets.table([*map(str.title, _RECORD_KEYS), "Byte", "Name", "Coding"], rows)
    for record in sheet["records"]:
        if record["masked"]:
            lines.append(f"Byte 0 of index {record['index']} is a mask: only the bits set in it are changed.")
        if record["clears_on_read"]:
            lines.append(f"Reading index {record['index']} empties the device's alarm buffer.")
    return [*lines, ""]
