"""For each slave with a GSD file: its process image, and the bytes of Set_Prm and Chk_Cfg."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import gsd
from fieldbus.errors import InputError
from fieldbus.objects.model import DeviceObject
from fieldbus.plant.export_names import file_stems
from fieldbus.plant.model import PlantFile
from profibus_dpv1 import sheets
from profibus_dpv1.dp.services import WATCHDOG
from profibus_dpv1.generic.choice import KeyMistakeError
from profibus_dpv1.generic.importer import INPUTS, OUTPUTS, SlaveModel, model_of, slave_model
from profibus_dpv1.sheets import escape, field_entry, spaced_hex

_BYTE_ORDER = "The bytes count from the start of the first module. A word has its high byte first."


def plant_files(plant: PlantFile) -> dict[str, bytes]:
    """File name to content: ``<device>.dp.md`` and ``<device>.dp.json``."""
    stems = file_stems(plant.devices)
    files: dict[str, bytes] = {}
    for device in plant.devices.values():
        if device.gsd and device.bus and device.scheme:
            watchdog = plant.buses[device.bus].options.get("watchdog", WATCHDOG) or None
            sheet = _sheet(slave_model(device), device.name, device.bus, device.address, watchdog)
            files |= sheets.sheet_files(stems[device.name], sheet, _markdown(sheet))
    return files


def default_files(path: Path) -> dict[str, bytes]:
    """The same for a GSD file alone, with its default modules and parameters."""
    try:
        model = model_of(gsd.load(path), {})
    except KeyMistakeError as error:
        raise InputError(
            f"{error.message} Name the file in a plant, with 'modules', and export that.", path
        ) from error
    sheet = _sheet(model, path.stem, None, None, WATCHDOG)
    return sheets.sheet_files(path.stem, sheet, _markdown(sheet))


def _sheet(
    model: SlaveModel, name: str, bus: str | None, address: int | None, watchdog: float | None
) -> dict[str, Any]:
    configuration, parameters = model.configuration, model.set_prm(watchdog)
    return {
        "device": name,
        "bus": bus,
        "address": address,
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
            sheets.module_entry(
                each.slot, each.module.name.strip(), each.module.config, each.inputs, each.outputs
            )
            for each in configuration.placements
        ],
        "image": _entries(model.objects.at(INPUTS)),
        "output_image": _entries(model.objects.at(OUTPUTS)),
    }


def _entries(image: DeviceObject | None) -> list[dict[str, Any]]:
    return [
        field_entry(each)
        | {"factor": None if each.type == "bool" else each.factor, "byte_order": each.byte_order}
        for each in sorted(image.fields if image else (), key=lambda field: field.byte)
    ]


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


def _markdown(sheet: dict[str, Any]) -> list[str]:
    where = f"Address {sheet['address']} on {escape(sheet['bus'])}, ident" if sheet["bus"] else "Ident"
    watchdog = f"a watchdog of {sheet['watchdog']:g} s" if sheet["watchdog"] else "no watchdog"
    lines = [
        f"# {escape(sheet['device'])}: {escape(sheet['vendor'])} {escape(sheet['model'])}",
        "",
        f"{where} 0x{sheet['ident']:04X}. The modules are those of {escape(sheet['gsd'])}.",
        *sheets.module_section(sheet),
        f"Chk_Cfg: `{sheet['config']}`",
        "",
        f"Set_Prm, with {watchdog}: `{sheet['set_prm']}`",
        "",
        f"The user parameters in it: `{sheet['user_parameters'] or 'none'}`",
        "",
    ]
    for title, key in (("Inputs", "image"), ("Outputs", "output_image")):
        content = [_BYTE_ORDER, *sheets.image_table(sheet[key], _coding)] if sheet[key] else ["None.", ""]
        lines += [f"## {title}", "", *content]
    return lines
