"""One ``[device.NAME]`` of a plant file, held against what its series can do."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path

from fieldbus.errors import InputError, did_you_mean
from fieldbus.kniel.catalogue import POWER_UNITS
from fieldbus.links.address import lacks_link, parse_url
from fieldbus.objects.catalogue import (
    Model,
    find_model,
    find_series,
    generation_warning,
    listed_cards,
    require_ratings,
    series_names,
)
from fieldbus.objects.field import RATING_UNITS, Nominal
from fieldbus.objects.model import ObjectList, idle_limits
from fieldbus.objects.reader import load_object_list
from fieldbus.plant.misplaced import write_block
from fieldbus.plant.model import DEFAULT_POLL, LIMITS, Bus, PlantDevice
from fieldbus.tomlfile import Table

_ANALOG_SIGNALS = ("voltage", "current", "power", "voltage_set", "current_set", "power_set")
# The keys of each way to address a device, and how many of the first are needed.
_ADDRESSING = {
    "old": (("rid", "node"), 2),
    "new": (("base_id", "broadcast_id"), 1),
    "canopen": (("node_id",), 1),
    "dp": (("address",), 1),
}
_WAYS = {"old": "rid and node", "new": "base_id", "canopen": "node_id", "dp": "address"}
_LACKS = {"old": "old CAN ID system", "new": "new CAN ID system", "canopen": "CANopen", "dp": "IF-PB1 card"}


def beside(table: Table, key: str) -> Path | None:
    """A path relative to the file that names it, with either kind of slash."""
    name = table.get(key, str)
    return None if name is None else Path(table.file.path).parent / name.replace("\\", "/")


class DeviceReader:
    """Reads the devices of one plant."""

    def __init__(self, buses: Mapping[str, Bus]):
        self._buses = buses
        self._lists: dict[Path, ObjectList] = {}
        self._models: dict[Model, Model] = {}

    def read(self, name: str, table: Table) -> PlantDevice:
        link_options = {
            "timeout": table.positive("timeout"),
            "retries": table.integer("retries", 0, 100),
            "gap": table.positive("gap", zero=True),
        }
        system_link = _system_link(table)
        serial_number, bus = table.any("serial_number"), table.get("bus", str)
        device = PlantDevice(
            name,
            table,
            model=self._model(name, table, system_link),
            bus=bus,
            url=table.get("url", str),
            rid=table.integer("rid", 0, 31),
            node=table.integer("node", 1, 30),
            base_id=table.integer("base_id", 0, 0x7FC),
            broadcast_id=table.integer("broadcast_id", 0, 0x7FF),
            node_id=table.integer("node_id", 1, 127),
            eds=beside(table, "eds"),
            address=table.integer("address", 1, 125),
            segment=table.integer("segment", 1, 125) or 1,
            modules=tuple(table.items("modules", str)),
            io_address=table.integer("io_address", 0, 65535),
            output_address=table.integer("output_address", 0, 32767),
            plc_name=table.get("plc_name", str),
            limits=_limits(table),
            system_link=system_link,
            analog=_analog(table),
            description=table.text("description"),
            serial_number=None if serial_number is None else str(serial_number),
            writable=table.flag("writable"),
            watchdog=table.positive("watchdog"),
            poll=table.positive("poll") or DEFAULT_POLL,
            options={key: value for key, value in link_options.items() if value is not None},
            write_block=write_block(self._buses.get(bus or "")),
        )
        firmware, card = _firmware(table), table.get("card", str)
        table.finish()
        for key in ("plc_name", "output_address"):
            if key in table and "address" not in table:
                table.report(key, f"{name}: '{key}' is for devices on PROFIBUS only. Remove it.")
        _check_protection(device)
        if device.model is not None:
            _check_equipment(device, device.model, card)
        if not self._check_place(device, firmware):
            return dataclasses.replace(device, rid=None, base_id=None, node_id=None, address=None)
        return device

    def _model(self, name: str, table: Table, system_link: tuple[int, int] | None) -> Model | None:
        nominal = table.table("nominal")
        ratings = {key: value for key in RATING_UNITS if (value := nominal.positive(key))}
        nominal.finish()
        power_unit = table.choice("power_unit", POWER_UNITS)
        key = next((key for key in ("object_list", "model", "series") if key in table), "")
        try:
            model = self._named_model(name, table)
            if model is None:
                if not key and (ratings or power_unit or not ("url" in table or "eds" in table)):
                    raise InputError('it needs a model, such as model = "PSI 9080-100".')
                return None
            for rating, value in ratings.items():
                if (stated := model.nominal.known().get(rating, value)) != value:
                    nominal.report(
                        rating,
                        f"{name}: the {model.name} is rated {stated:g} {RATING_UNITS[rating]}, not {value:g}. "
                        "Correct one, or give 'series' in place of 'model' for a special model.",
                    )
            model = model.rated(**ratings)
            if "url" not in table:
                require_ratings(model, "Add nominal = {{ {} = ... }} from its type plate.")
        except InputError as error:
            table.report(key, f"{name}: {error}")
            return None
        if power_unit and model.series_list.protocol != "canopen":
            table.report("power_unit", f"{name}: power_unit is for the VE3PUID only. Remove it.")
        elif power_unit and "power" in model.series_list:
            model = dataclasses.replace(model, power_unit=power_unit)
        model = model.linked(*system_link) if system_link else model
        return self._models.setdefault(model, model)

    def _named_model(self, device: str, table: Table) -> Model | None:
        name, series, path = table.get("model", str), table.get("series", str), beside(table, "object_list")
        if name and path is None and (warning := generation_warning(name)):
            table.report("model", f"{device}: {warning}", "warning")
        if path is not None:
            if path not in self._lists:
                self._lists[path] = load_object_list(path)
            return Model(name or series or self._lists[path].series, Nominal(), self._lists[path])
        if series is None:
            return None if name is None else find_model(name)
        objects = find_series(series)
        if objects is None:
            hint = did_you_mean(series, series_names()) or f" We have {', '.join(series_names())}."
            raise InputError(f"unknown series {series!r}.{hint} Any other needs its own object_list.")
        try:
            model = find_model(name or series)
        except InputError:
            return Model(name or series, Nominal(), objects)
        if model.series != objects.series:
            raise InputError(f"the {model.name} is of series {model.series}, not {series}. Remove 'series'.")
        return model

    def _check_place(self, device: PlantDevice, firmware: float | None) -> bool:
        """Whether the device has one whole, legal address."""
        table = device.source
        used = [way for way, (keys, _) in _ADDRESSING.items() if any(key in table for key in keys)]
        if device.url is not None or device.bus is None:
            _check_without_bus(device, used)
            return False
        bus = self._buses.get(device.bus)
        if bus is None:
            hint = did_you_mean(device.bus, self._buses) or f" Add [bus.{device.bus}]."
            table.report("bus", f"{device.name}: there is no bus {device.bus!r}.{hint}")
        if bus is None or not bus.type or (device.model is None and device.eds is None):
            return False
        problem = _address_problem(device, bus, used, _ways(device, bus, firmware))
        if problem:
            table.report(problem[0], f"{device.name}: {problem[1]}")
            return False
        keys, needed = _ADDRESSING[used[0]]
        return all(getattr(device, key) is not None for key in keys[:needed])


def _ways(device: PlantDevice, bus: Bus, firmware: float | None) -> list[str]:
    """How this device can be addressed on this bus."""
    if device.model is None:
        return ["canopen"] if bus.type == "can" else []
    objects = device.model.series_list
    if bus.type == "profibus":
        return ["dp"] if "dp" in objects.links else []
    if objects.protocol == "canopen":
        return ["canopen"]
    return [
        way for way, (low, high) in objects.id_systems.items() if firmware is None or low <= firmware < high
    ]


def _address_problem(
    device: PlantDevice, bus: Bus, used: list[str], ways: list[str]
) -> tuple[str, str] | None:
    series = device.model.series if device.model else "node"
    way_out = "Give " + ", or ".join(_WAYS[way] for way in ways) + "."
    if not ways:
        lack = "IF-PB1 card" if bus.type == "profibus" else "CAN ID system with this firmware"
        return "bus", f"the {series} has no {lack}, so it cannot be on {bus.name}. Use another bus or a url."
    if not used:
        return "bus", f"it has no address on {bus.name}. {way_out}"
    for way in used:
        key = next(key for key in _ADDRESSING[way][0] if key in device.source)
        if (way == "dp") != (bus.type == "profibus"):
            return key, f"'{key}' means nothing on a {bus.type} bus. {way_out}"
        if way not in ways:
            with_firmware = " with this firmware" if "firmware" in device.source else ""
            return key, f"the {series}{with_firmware} has no {_LACKS[way]}. {way_out}"
    if len(used) > 1:
        return key, f"it has addresses of both CAN ID systems, but uses only one. {way_out}"
    keys, needed = _ADDRESSING[used[0]]
    if missing := [name for name in keys[:needed] if name not in device.source]:
        return key, f"'{key}' needs '{missing[0]}' beside it."
    if device.base_id is not None and device.base_id % 4:
        lower = device.base_id & ~3
        return (
            "base_id",
            f"base_id 0x{device.base_id:03X} is no multiple of 4. Use 0x{lower:03X} or 0x{lower + 4:03X}.",
        )
    rates = device.model.series_list.bitrates if device.model and bus.type == "can" else ()
    if rates and bus.bitrate and bus.bitrate not in rates:
        offered = ", ".join(map(str, rates))
        message = f"{device.name}: the {series} has no bit rate of {bus.bitrate}. Set {bus.name} to one of {offered}."
        bus.source.report("bitrate", message)
    return None


def _check_without_bus(device: PlantDevice, used: list[str]) -> None:
    table = device.source
    if device.url is None:
        if (used or device.analog is None) and "bus" not in table and "url" not in table:
            table.report(
                "", f'{device.name} is not connected. Give it a bus, such as bus = "can0", or a url.'
            )
        return
    if device.bus is not None or used:
        table.report(
            "url", f"{device.name} has a url, so it takes no bus or address. Put options in the url."
        )
    try:
        address = parse_url(device.url)
    except InputError as error:
        table.report("url", f"{device.name}: {error}")
        return
    named = address.options.get("model", address.target if address.scheme == "sim" else "")
    if device.model is None and (warning := generation_warning(str(named))):
        table.report("url", f"{device.name}: {warning}", "warning")
    for key in sorted(address.options.keys() & {"limits", "writable", *LIMITS}):
        table.report("url", f"{device.name}: '{key}' has no effect in a url. Give it a line of its own.")
    objects = device.model.series_list if device.model else None
    if objects and lacks_link(objects, address.scheme):
        table.report(
            "url",
            f"{device.name}: the {objects.series} has no {address.scheme} link. Use {', '.join(objects.links)}.",
        )


def _check_equipment(device: PlantDevice, model: Model, card: str | None) -> None:
    table, objects = device.source, model.objects
    lacks = f"{device.name}: the {model.series} has no"
    if card is not None and card.upper() not in objects.cards:
        table.report("card", f"{lacks} {card} card. It takes: {', '.join(listed_cards(model)) or 'none'}.")
    if device.analog is not None and "IF-A1" not in objects.cards:
        table.report("analog", f"{lacks} IF-A1 card. Remove 'analog'.")
    listed = listed_cards(model)
    for key, fitted in (("card", card and card.upper()), ("analog", device.analog is not None and "IF-A1")):
        if fitted in objects.cards and fitted not in listed:
            message = f"{device.name}: the manuals name only {', '.join(listed)} for the {model.series}."
            table.report(key, f"{message} Check that the {fitted} fits this device.", "warning")
    if device.system_link and "system_link_role" not in objects:
        table.report("system_link", f"{lacks} System Link. Remove 'system_link'.")
    if device.eds is not None:
        table.report("eds", f"{device.name} has both a model and an eds. Remove one.")
    idle = idle_limits(objects, device.limits)
    for name, limit in device.limits.items():
        quantity = name.removesuffix("_set")
        if name in idle:
            table.report("limits", f"{lacks} {name}, so this limit would hold nothing. Remove it.")
        elif quantity != "resistance" and limit > (rated := model.nominal.known().get(quantity, limit)):
            message = f"{device.name}: the limit {name} = {limit:g} is above the rating, {rated:g}. Lower it."
            table.report("limits", message, "warning")


def _check_protection(device: PlantDevice) -> None:
    """Warn of limits and of a watchdog that are in the right table, but protect nothing."""
    if device.limits and device.eds is not None and device.model is None:
        message = (
            "limits cannot be applied to another vendor's node. Set them in the device, and remove them here."
        )
        device.source.report("limits", f"{device.name}: {message}", "warning")
    if device.watchdog and not device.writable:
        message = "the bridge's watchdog guards only a device with writable = true. Add that, or remove it."
        device.source.report("watchdog", f"{device.name}: {message}", "warning")


def _limits(table: Table) -> dict[str, float]:
    limits = table.table("limits")
    values = {name: value for name in LIMITS if (value := limits.positive(name, zero=True)) is not None}
    limits.finish()
    return values


def _system_link(table: Table) -> tuple[int, int] | None:
    link = table.table("system_link")
    size = link.integer("series", 1, 7) or 1, link.integer("parallel", 1, 30) or 1
    link.finish()
    if size[0] * size[1] > 30:
        table.report("system_link", f"a System Link takes up to 30 devices, not {size[0] * size[1]}.")
    return size if "system_link" in table else None


def _analog(table: Table) -> dict[str, tuple[float, float]] | None:
    if not isinstance(table.any("analog"), dict):
        return {} if table.flag("analog") else None
    windows, result = table.table("analog"), {}
    for name in _ANALOG_SIGNALS:
        window = windows.get(name, list)
        if window is None:
            continue
        highest_start = 4 if name.endswith("_set") else 9
        is_pair = len(window) == 2 and all(type(volts) in (int, float) for volts in window)
        if is_pair and 0 <= window[0] <= highest_start and 4 <= window[1] <= 10 and window[0] < window[1]:
            result[name] = (float(window[0]), float(window[1]))
        else:
            windows.report(
                name, f"the window of {name} is [from, to], from 0 to {highest_start} V up to 4 to 10 V."
            )
    windows.finish()
    return result


def _firmware(table: Table) -> float | None:
    text = table.any("firmware")
    match = re.match(r"\s*[Vv]?(\d{1,3}\.\d{1,3})", str(text))
    if text is not None and match is None:
        table.report("firmware", 'firmware is a version, such as "3.14".')
    return float(match[1]) if match else None
