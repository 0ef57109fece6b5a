"""Reads one ``[device.NAME]`` of a plant file, and checks it against what its series can do."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path

from fieldbus.errors import InputError, did_you_mean, with_article
from fieldbus.links.address import lacks_link, parse_url
from fieldbus.objects.catalogue import (
    Model,
    find_model,
    find_series,
    generation_warning,
    known_models,
    require_ratings,
    series_names,
)
from fieldbus.objects.field import RATING_UNITS, Nominal
from fieldbus.objects.model import ObjectList, idle_limits
from fieldbus.objects.reader import load_object_list
from fieldbus.plant.model import (
    DEFAULT_POLL,
    LIMITS,
    Bus,
    PlantDevice,
    ProtocolKeys,
    entry_class,
    file_key,
    texts_key,
    without_address,
)
from fieldbus.plant.protocol import Addressing, Protocol, protocols
from fieldbus.tomlfile import Table, TomlFile

_OWN_KEYS = (
    *("model", "series", "object_list", "nominal", "system_link", "serial_number", "description"),
    *("bus", "url", "limits", "timeout", "retries", "gap", "poll"),
    *("values", "writable", "watchdog", "modbus_address"),
)

_Addressings = dict[Addressing, Protocol]


def known_device_keys(file: TomlFile) -> list[str]:
    """All keys that a device's table may have."""
    empty = Table(file, (), {})
    for protocol in protocols():  # a protocol may give attributes that are no keys
        protocol.read_device(empty)
    return [*_OWN_KEYS, *empty.asked]


def write_block(bus: Bus | None) -> str | None:
    """Why the devices on a bus may only be read and switched off, with file and line, or None."""
    if bus is None or not bus.misplaced:
        return None
    first = bus.misplaced[0]
    return f"{first.path}:{first.line}: {first.message}"


@functools.cache
def _readers(bus_type: str | None) -> list[Protocol]:
    """The protocols that read a device on this type of bus. If two have one address key, the bus decides."""

    def address_keys(protocol: Protocol) -> set[str]:
        return {key for addressing in protocol.addressings for key in addressing.keys}

    own = {key for each in protocols() if each.bus_type == bus_type for key in address_keys(each)}
    return [each for each in protocols() if each.bus_type == bus_type or own.isdisjoint(address_keys(each))]


class DeviceReader:
    """Reads the devices of one plant."""

    def __init__(self, file: TomlFile, buses: Mapping[str, Bus]):
        self._buses = buses
        empty = Table(file, (), {})
        self._defaults = {
            key: value for each in protocols() for key, value in each.read_device(empty).items()
        }
        files = tuple(each.description_key for each in protocols() if each.description_key)
        addresses = tuple((way.required[0], each.scheme) for each in protocols() for way in each.addressings)
        self._class: type[PlantDevice] = entry_class(
            PlantDevice, ProtocolKeys(tuple(self._defaults), files, addresses)
        )
        self._lists: dict[Path, ObjectList] = {}
        self._models: dict[Model, Model] = {}

    def read(self, name: str, table: Table) -> PlantDevice:
        link_options = {
            "timeout": table.positive("timeout"),
            "retries": table.integer("retries", 0, 100),
            "gap": table.positive("gap", zero=True),
        }
        serial_number, bus_name = table.any("serial_number"), table.get("bus", str)
        bus = self._buses.get(bus_name or "")
        readers = _readers(bus and bus.type)
        keys = dict(self._defaults)
        for protocol in readers:
            keys |= protocol.read_device(table)
        files = dict.fromkeys(key for each in readers if (key := each.description_key) and key in table)
        described_by, *other_files = files or [""]
        writable, writable_names = _writable(table)
        device = self._class._create(
            keys,
            name,
            table,
            bus=bus_name,
            url=table.get("url", str),
            limits=_limits(table),
            system_link=_system_link(table),
            description=table.text("description"),
            serial_number=None if serial_number is None else str(serial_number),
            writable=writable,
            writable_names=writable_names,
            values=texts_key(table, "values"),
            modbus_address=table.integer("modbus_address", 0, 0xFFFF),
            watchdog=table.positive("watchdog"),
            poll=table.positive("poll") or DEFAULT_POLL,
            options={key: value for key, value in link_options.items() if value is not None},
            write_block=write_block(bus),
        )
        if other_files:
            table.report(
                other_files[0], f"{name} has both '{described_by}' and '{other_files[0]}'. Remove one."
            )
        if model := self._model(name, table, is_optional="url" in table or bool(described_by)):
            for protocol in readers:
                model = protocol.adapt_model(device, model)
            model = model.linked(*device.system_link) if device.system_link else model
            device = dataclasses.replace(device, model=self._models.setdefault(model, model))
            if device.description_file:
                table.report(
                    described_by, f"{name} has both a model and {with_article(described_by)}. Remove one."
                )
        table.finish()
        _check_protection(device)
        for protocol in readers:
            protocol.check_device(device)
        return self._addressed(device, readers)

    def _model(self, name: str, table: Table, *, is_optional: bool) -> Model | None:
        nominal = table.table("nominal")
        ratings = {key: value for key in RATING_UNITS if (value := nominal.positive(key))}
        nominal.finish()
        key = next((key for key in ("object_list", "model", "series") if key in table), "")
        try:
            model = self._named_model(name, table)
            if model is None:
                if not key and (ratings or not is_optional):
                    raise InputError(f'it needs a model, such as model = "{known_models()[0].name}".')
                return None
            for rating, value in ratings.items():
                if (stated := model.nominal.known().get(rating, value)) != value:
                    nominal.report(
                        rating,
                        f"{name}: the {model.name} is rated {stated:g} {RATING_UNITS[rating]}, not "
                        f"{value:g}. Correct the model or the rating. For a special model, give 'series' in "
                        "place of 'model'.",
                    )
            model = model.rated(**ratings)
            if "url" not in table:
                require_ratings(model, "Add nominal = {{ {} = ... }} from its type plate.")
        except InputError as error:
            table.report(key, f"{name}: {error}")
            return None
        return model

    def _named_model(self, device: str, table: Table) -> Model | None:
        name, series, path = table.get("model", str), table.get("series", str), file_key(table, "object_list")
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
            raise InputError(f"unknown series {series!r}.{hint} Any other series needs its own object_list.")
        try:
            model = find_model(name or series)
        except InputError:
            return Model(name or series, Nominal(), objects)
        if model.series != objects.series:
            raise InputError(f"the {model.name} is of series {model.series}, not {series}. Remove 'series'.")
        return model

    def _addressed(self, device: PlantDevice, readers: list[Protocol]) -> PlantDevice:
        """The device with its scheme. Without one complete and legal address on a bus, it keeps no address."""
        table = device.source
        known = {addressing: protocol for protocol in readers for addressing in protocol.addressings}
        used = {way: protocol for way, protocol in known.items() if any(key in table for key in way.keys)}
        # A protocol with no addressings needs no address: the description file says what belongs to the device.
        unaddressed = [p for p in readers if not p.addressings and device.keys.get(p.description_key or "")]
        scheme = None
        if device.url is not None:
            _check_url(device, device.url, bool(used))
        elif device.bus is None:
            is_needed = used or not any(protocol.needs_no_link(device) for protocol in readers)
            if is_needed and "bus" not in table and "url" not in table:
                table.report(
                    "", f'{device.name} is not connected. Give it a bus, such as bus = "can0", or a url.'
                )
        elif (bus := self._buses.get(device.bus)) is None:
            hint = did_you_mean(device.bus, self._buses) or f" Add [bus.{device.bus}]."
            table.report("bus", f"{device.name}: there is no bus {device.bus!r}.{hint}")
        elif bus.type and unaddressed:
            scheme = _scheme_without_address(device, bus, unaddressed[0], used)
        elif bus.type and (device.model or device.description_file):
            if problem := _address_problem(device, bus, used):
                table.report(problem[0], f"{device.name}: {problem[1]}")
            else:
                _check_bitrate(device, bus)
                ((addressing, protocol),) = used.items()
                if all(device.keys[key] is not None for key in addressing.required):
                    return dataclasses.replace(device, scheme=protocol.scheme)
        return without_address(device, scheme=scheme)


def _scheme_without_address(
    device: PlantDevice, bus: Bus, protocol: Protocol, used: _Addressings
) -> str | None:
    key, table = str(protocol.description_key), device.source
    if protocol.bus_type != bus.type:
        given, needed = with_article(bus.type), with_article(protocol.bus_type)
        table.report(key, f"{device.name}: '{key}' has no meaning on {given} bus. Use {needed} bus.")
    elif stray := next((name for addressing in used for name in addressing.keys if name in table), None):
        table.report(stray, f"{device.name}: a device with '{key}' has no '{stray}'. Remove one of them.")
    else:
        return protocol.scheme
    return None


def _address_problem(device: PlantDevice, bus: Bus, used: _Addressings) -> tuple[str, str] | None:
    """The key and the message, if the addressings that a device uses do not give it one address on its bus."""
    candidates = [each for each in protocols() if each.bus_type == bus.type and each.addressings]
    possible = [addressing for protocol in candidates for addressing in protocol.addressings_of(device)]
    if not possible:
        links = device.model.series_list.links if device.model else ()
        nearest = next((each for each in candidates if each.scheme in links), candidates[0])
        reason = nearest.lacks(device, None)
        return "bus", f"{reason}, so it cannot be on {bus.name}. Use another bus or a url."
    advice = "Give " + ", or ".join(" and ".join(addressing.required) for addressing in possible) + "."
    if not used:
        return "bus", f"it has no address on {bus.name}. {advice}"
    for addressing, protocol in used.items():
        key = next(key for key in addressing.keys if key in device.source)
        if protocol.bus_type != bus.type:
            return key, f"'{key}' has no meaning on {with_article(bus.type)} bus. {advice}"
        if addressing not in possible:
            return key, f"{protocol.lacks(device, addressing)}. {advice}"
    if problem := protocol.address_problem(device):
        return problem
    if len(used) > 1:
        return key, f"it has two addresses, but can use only one. {advice}"
    if missing := [name for name in addressing.required if name not in device.source]:
        return key, f"'{key}' needs '{missing[0]}' too. Add it."
    return None


def _check_bitrate(device: PlantDevice, bus: Bus) -> None:
    if device.model is None or bus.type != "can" or not bus.bitrate:
        return
    if (rates := device.model.series_list.bitrates) and bus.bitrate not in rates:
        message = f"{device.name}: the {device.model.series} does not support the bit rate {bus.bitrate}."
        bus.source.report("bitrate", f"{message} Set {bus.name} to one of {', '.join(map(str, rates))}.")


def _check_url(device: PlantDevice, url: str, has_address: bool) -> None:
    report = functools.partial(device.source.report, "url")
    if device.bus is not None or has_address:
        report(f"{device.name} has a url, so it takes no bus or address. Put options in the url.")
    try:
        address = parse_url(url)
    except InputError as error:
        report(f"{device.name}: {error}")
        return
    named = address.options.get("model", address.target if address.scheme == "sim" else "")
    if device.model is None and (warning := generation_warning(str(named))):
        report(f"{device.name}: {warning}", "warning")
    for key in sorted(address.options.keys() & {"limits", "writable", "values", *LIMITS}):
        report(f"{device.name}: '{key}' has no effect in a url. Write it as a separate key of the device.")
    objects = device.model.series_list if device.model else None
    if objects and lacks_link(objects, address.scheme):
        links = ", ".join(objects.links)
        report(f"{device.name}: the {objects.series} has no {address.scheme} link. Use {links}.")


def _check_limits(device: PlantDevice, model: Model) -> None:
    table, objects = device.source, model.objects
    lacks = f"{device.name}: the {model.series} has no"
    idle = idle_limits(objects, device.limits)
    for name, limit in device.limits.items():
        quantity = name.removesuffix("_set")
        if name in idle:
            table.report("limits", f"{lacks} {name}, so this limit would have no effect. Remove it.")
        elif quantity != "resistance" and limit > (rated := model.nominal.known().get(quantity, limit)):
            message = f"{device.name}: the limit {name} = {limit:g} is above the rating, {rated:g}. Lower it."
            table.report("limits", message, "warning")


def _check_protection(device: PlantDevice) -> None:
    """Warn of limits and of a watchdog that are in the right table, but protect nothing."""

    def warn(key: str, problem: str, advice: str) -> None:
        device.source.report(key, f"{device.name}: {problem}. {advice}.", "warning")

    if device.model is not None:
        _check_limits(device, device.model)
    elif device.limits and device.description_file:
        problem = "limits cannot be applied to another vendor's node"
        warn("limits", problem, "Set them in the device, and remove them here")
    if device.description_file and device.writable and not device.writable_names:
        problem = "writable = true allows nothing for another vendor's device"
        warn("writable", problem, 'List each name that may be written, as in writable = ["NAME"]')
    if device.watchdog and device.description_file:
        problem = "the watchdog cannot switch off another vendor's device, so it protects nothing"
        warn("watchdog", problem, "Remove it")
    elif device.watchdog and not device.writable:
        problem = "the bridge's watchdog guards only a device with writable = true"
        warn("watchdog", problem, "Add writable = true, or remove the watchdog")


def _writable(table: Table) -> tuple[bool, tuple[str, ...]]:
    if isinstance(table.any("writable"), list):
        names = texts_key(table, "writable")
        return bool(names), names
    return table.flag("writable"), ()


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
