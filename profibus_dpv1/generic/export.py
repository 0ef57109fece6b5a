"""For each slave with a GSD file: its process image, and the bytes of Set_Prm and Chk_Cfg."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import gsd
from fieldbus.errors import InputError
from fieldbus.objects.field import Field
from fieldbus.plant.export_names import file_stems
from fieldbus.plant.model import PlantFile
from profibus_dpv1.dp.services import WATCHDOG
from profibus_dpv1.generic.choice import KeyMistakeError
from profibus_dpv1.generic.importer import INPUTS, OUTPUTS, SlaveModel, model_of, slave_model
from profibus_dpv1.sheets import escape, field_entry, place_text, spaced_hex, table


def plant_files(plant: PlantFile) -> dict[str, bytes]:
    """File name to content: ``<device>.dp.md`` and ``<device>.dp.json``."""
    stems = file_stems(plant.devices)
    files: dict[str, bytes] = {}
    for device in plant.devices.values():
        if device.gsd and device.bus and device.scheme:
            watchdog = plant.buses[device.bus].options.get("watchdog", WATCHDOG) or None
            place = {"device": device.name, "bus": device.bus, "address": device.address}
            files |= _files(stems[device.name], place | _sheet(slave_model(device), watchdog))
    return files


def default_files(path: Path) -> dict[str, bytes]:
    """The same for a GSD file alone, with its default modules and parameters."""
    try:
        model = model_of(gsd.load(path), {})
    except KeyMistakeError as error:
        raise InputError(
            f"{error.message} Name the file in a plant, with 'modules', and export that.", path
        ) from error
    return _files(path.stem, {"device": path.stem, "bus": None, "address": None} | _sheet(model, WATCHDOG))


def _files(stem: str, sheet: dict[str, Any]) -> dict[str, bytes]:
    return {
        f"{stem}.dp.md": _markdown(sheet).encode(),
        f"{stem}.dp.json": (json.dumps(sheet, indent=2) + "\n").encode(),
    }


def _sheet(model: SlaveModel, watchdog: float | None) -> dict[str, Any]:
    configuration, parameters = model.configuration, model.set_prm(watchdog)
    images = {number: model.objects.at(number) for number in (INPUTS, OUTPUTS)}
    entries = {
        number: [_entry(field) for field in sorted(item.fields if item else (), key=lambda field: field.byte)]
        for number, item in images.items()
    }
    return {
        "model": model.name,
        "vendor": model.objects.vendor,
        "ident": model.file.ident,
        "gsd": Path(model.file.path).name,
        "watchdog": watchdog,
        "set_prm": spaced_hex(parameters.to_bytes()),
        "user_parameters": spaced_hex(parameters.user_data),
        "config": spaced_hex(configuration.chk_cfg),
        "inputs": configuration.inputs,
        "outputs": configuration.outputs,
        "modules": [
            {
                "slot": placement.slot,
                "name": placement.module.name.strip(),
                "config": spaced_hex(placement.module.config),
                "inputs": len(placement.inputs),
                "outputs": len(placement.outputs),
            }
            for placement in configuration.placements
        ],
        "image": entries[INPUTS],
        "output_image": entries[OUTPUTS],
    }


def _entry(field: Field) -> dict[str, Any]:
    return field_entry(field) | {
        "factor": None if field.type == "bool" else field.factor,
        "byte_order": field.byte_order,
    }


def _place(entry: dict[str, Any]) -> str:
    first, bits = entry["bit"], entry["bits"]
    if entry["size"] == 1 or bits == 8 * entry["size"]:
        return place_text(entry)
    return f"{place_text(entry)}, " + (f"bits {first} to {first + bits - 1}" if bits > 1 else f"bit {first}")


def _coding(entry: dict[str, Any]) -> str:
    if entry["type"] == "bool":
        return "1 for on"
    words = [{"uint": "unsigned", "int": "signed", "float": "IEEE 754"}[entry["type"]]]
    words += ["low byte first"] * (entry["byte_order"] == "little" and entry["size"] > 1)
    if entry["factor"] != 1 or entry["unit"]:
        words.append(f"{entry['factor']:.10g} {entry['unit']}".rstrip() + " a count")
    if "offset" in entry:
        words.append(f"plus {entry['offset']:.10g}")
    return ", ".join(words)


def _markdown(sheet: dict[str, Any]) -> str:
    where = f"Address {sheet['address']} on {escape(sheet['bus'])}, ident" if sheet["bus"] else "Ident"
    watchdog = f"a watchdog of {sheet['watchdog']:g} s" if sheet["watchdog"] else "no watchdog"
    lines = [
        f"# {escape(sheet['device'])}: {escape(sheet['vendor'])} {escape(sheet['model'])}",
        "",
        f"{where} 0x{sheet['ident']:04X}. The modules are those of {escape(sheet['gsd'])}.",
        "",
        "## Modules",
        *table(
            ["Slot", "Module", "Identifier bytes", "Bytes in", "Bytes out"],
            (list(module.values()) for module in sheet["modules"]),
        ),
        f"Chk_Cfg: `{sheet['config']}`",
        "",
        f"Set_Prm, with {watchdog}: `{sheet['set_prm']}`",
        "",
        f"The user parameters in it: `{sheet['user_parameters'] or 'none'}`",
        "",
    ]
    for title, key in (("Inputs", "image"), ("Outputs", "output_image")):
        lines += [f"## {title}", ""]
        if not sheet[key]:
            lines += ["None.", ""]
            continue
        rows = ([_place(each), each["name"], _coding(each), each["description"]] for each in sheet[key])
        lines += ["The bytes count from the start of the first module. A word has its high byte first."]
        lines += table(["Byte", "Name", "Coding", "Meaning"], rows)
    return "\n".join(lines)
