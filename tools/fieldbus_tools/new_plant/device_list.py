"""An integrator's device list as the text of a plant file."""

from __future__ import annotations

import contextlib
import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fieldbus.errors import InputError
from fieldbus.findings import Finding, Severity
from fieldbus.plant.can_check import check_can_ids, file_claims
from fieldbus.plant.model import Bus, PlantDevice, PlantFile
from fieldbus.plant.protocol import Claim, protocols
from fieldbus.plant.reader import MAX_DEVICES, read_plant
from fieldbus.plant.values import check_value_names, model_of
from fieldbus.tomlfile import TomlFile, to_key
from fieldbus_tools.new_plant import keys
from fieldbus_tools.new_plant.free_addresses import propose_addresses
from fieldbus_tools.new_plant.keys import NAME, Key
from fieldbus_tools.sheets.cells import Notation
from fieldbus_tools.sheets.table import Column, Header, Row, read_table
from fieldbus_tools.traffic import spelled

_MAX_ERRORS_SHOWN = 20
# The usual rates, best first. A bus gets the first that all its devices have.
_RATES = {
    "can": ("bitrate", (500_000, 250_000, 125_000, 100_000, 1_000_000, 800_000, 50_000, 20_000, 10_000)),
    "profibus": (
        "baudrate",
        (187_500, 93_750, 19_200, 500_000, 1_500_000, 45_450, 9600, 3_000_000, 6_000_000, 12_000_000),
    ),
}
_BUS_NAMES = {"can": "can0", "profibus": "dp"}
_LINE_NAME = re.compile(r"(?i)(dp|pb|profibus)(?![a-z])")
_CHECK = "Check it on the devices."
_FREE = "This address is free. Set it on the device."


@dataclass
class _Setting:
    """One key. If no cell gave its value, ``column`` is None, and ``assumed`` says what the user should check."""

    value: Any
    line: int
    column: Column | None = None
    assumed: str = ""


@dataclass
class _Entry:
    """A bus or a device. ``settings`` are by key, without the table's name."""

    name: _Setting
    settings: dict[Key, _Setting] = field(default_factory=dict)
    comments: list[str] = field(default_factory=list)

    def value(self, key: str) -> Any:
        return self.settings[key,].value if (key,) in self.settings else None

    def values(self) -> dict[str, Any]:
        return {key[0]: setting.value for key, setting in self.settings.items()}

    def assume(self, key: str, value: object, advice: str) -> None:
        self.settings.setdefault((key,), _Setting(value, self.name.line, assumed=advice))


def plant_from_list(path: Path, plant_path: Path) -> tuple[str, list[Finding]]:
    """The text of the plant file, and the assumptions and warnings. ``InputError`` names every bad cell."""
    return _Converter(path).convert(plant_path)


class _Converter:
    def __init__(self, path: Path):
        self._path = path
        self._kinds = keys.known_keys()
        self._headings = keys.headings_of(self._kinds)
        example = "The header row holds the keys of a plant file, as in: name;model;bus;rid;node"
        self._sheet = read_table(path, Header(self._is_header, example))
        self._header = _Setting(None, self._sheet.header_line)  # the place of a finding that has no cell
        self._findings: list[Finding] = []
        self._columns = self._read_header()
        self._buses: dict[str, _Entry] = {}
        self._devices: dict[str, _Entry] = {}

    def convert(self, plant_path: Path) -> tuple[str, list[Finding]]:
        if len(self._sheet.rows) > MAX_DEVICES:
            raise InputError(f"there are more than {MAX_DEVICES} devices. Split the list.", self._path)
        numeric = [column for key, column in self._columns.items() if self._kinds[key] is float]
        cells = {row.cell(column) for row in self._sheet.rows for column in numeric}
        notation = replace(Notation.of(cells, self._sheet.delimiter), has_option=False)
        for row in self._sheet.rows:
            self._read_row(row, notation)
        self._raise_errors()
        self._complete_buses()
        plant, _ = self._parse()
        self._complete_rates_and_addresses(plant)
        plant, findings = self._parse()
        self._report_on_cells(plant, findings)
        self._raise_errors()
        self._make_paths_relative_to(plant_path.parent, plant)
        for entry in (*self._buses.values(), *self._devices.values()):
            for key, setting in {("name",): entry.name, **entry.settings}.items():
                if setting.assumed:
                    message = f"{entry.name.value}: assumed {_line(key, setting.value)}. {setting.assumed}"
                    self._report(setting, message, "info")
        return self._text()[0], sorted(self._findings, key=lambda finding: finding.line)

    # Reading the list.

    def _is_header(self, columns: list[Column]) -> bool:
        return len({keys.key_of(column, self._headings) for column in columns} - {None}) > 1

    def _read_header(self) -> dict[Key, Column]:
        columns: dict[Key, Column] = {}
        for column in self._sheet.columns:
            place, key = replace(self._header, column=column), self._key_of(column)
            if key in columns:
                self._report(place, f"column {columns[key].letter} has the same key. Remove one.")
            elif key:
                columns[key] = column
            elif meant := keys.near_miss(column, self._headings):
                self._report(place, f"{column.heading!r} is not a key of a plant file. Did you mean {meant}?")
            else:
                message = f"{column.heading!r} is not a key of a plant file. It is kept as a comment."
                self._report(place, message, "warning")
        self._raise_errors()
        return columns

    def _key_of(self, column: Column) -> Key | None:
        key = keys.key_of(column, self._headings)
        cells = {row.cell(column).lower() for row in self._sheet.rows}
        # Many lists call the model its type.
        is_model = key == ("bus", "type") and any(cells) and cells.isdisjoint(keys.bus_types())
        return ("device", "model") if is_model else key

    def _read_row(self, row: Row, notation: Notation) -> None:
        given: dict[Key, _Setting] = {}
        for key, column in self._columns.items():
            if (text := row.cell(column)) not in ("", "-"):
                given[key] = setting = _Setting(text, row.line, column)
                try:
                    setting.value = keys.cell_value(key, self._kinds[key], text, column.unit, notation)
                except InputError as error:
                    self._report(setting, str(error))
        unnamed = _Setting(f"device{row.line}", row.line, assumed="The row gives no name.")
        device = _Entry(given.pop(NAME, unnamed))
        if not given and device.name is unnamed:
            return
        if twin := self._devices.get(device.name.value.casefold()):
            self._report(device.name, f"the name {device.name.value!r} is used in row {twin.name.line} too.")
        self._devices.setdefault(device.name.value.casefold(), device)
        device.settings = {key[1:]: setting for key, setting in given.items() if key[0] == "device"}
        own = (column for column in self._sheet.columns if column not in self._columns.values())
        device.comments = [f"{column.heading}: {row.cell(column)}" for column in own if row.cell(column)]
        self._join_bus(device, {key[1:]: setting for key, setting in given.items() if key[0] == "bus"})

    def _join_bus(self, device: _Entry, settings: dict[Key, _Setting]) -> None:
        if device.value("bus") is None and (device.value("url") or device.value("analog")):
            for key, setting in settings.items():
                message = f"{key[0]} is a key of a bus, but this row names no bus. Put the key in the url."
                self._report(setting, message)
            return
        kind = _type_by_address(device) or str(getattr(settings.get(("type",)), "value", "can")).lower()
        device.assume("bus", _BUS_NAMES.get(kind, kind), "The row gives no bus or url.")
        named = device.settings["bus",]
        bus = self._buses.setdefault(named.value.casefold(), _Entry(replace(named, assumed="")))
        named.value = bus.name.value
        for key, setting in settings.items():
            first = bus.settings.setdefault(key, setting)
            if str(first.value).casefold() != str(setting.value).casefold():
                message = f"row {first.line} gives {bus.name.value} another {key[0]}, {first.value}."
                self._report(setting, message)

    # Filling in what the list leaves open.

    def _complete_buses(self) -> None:
        for bus in self._buses.values():
            devices = (device for device in self._devices.values() if device.value("bus") == bus.name.value)
            if known := next(filter(None, map(_type_by_address, devices)), None):
                bus.settings.setdefault(("type",), _Setting(known, bus.name.line))
            is_line = _LINE_NAME.match(bus.name.value) or bus.value("port")
            bus.assume("type", "profibus" if is_line else "can", "No row gives an address or the bus's type.")
            kind = bus.settings["type",]
            kind.value = kind.value.lower()
            # One column may hold the rates of both kinds of bus.
            own, other = ("bitrate", "baudrate") if kind.value == "can" else ("baudrate", "bitrate")
            if bus.value(own) is None and bus.value(other) is not None:
                bus.settings[own,] = bus.settings.pop((other,))
            needed = ("interface", "channel") if kind.value == "can" else ("port",)
            if (missing := [key for key in needed if bus.value(key) is None]) and not bus.value("plc"):
                bus.comments.append(f"To go online, add {' and '.join(missing)}.")

    def _complete_rates_and_addresses(self, plant: PlantFile) -> None:
        columns = [key[1] for key in self._columns]
        for entry in self._buses.values():
            bus = plant.buses[entry.name.value]
            devices = plant.devices_on(bus)
            if bus.type in _RATES:
                key, rates = _RATES[bus.type]
                offers = list(map(_rates_of, devices))
                common = (rate for rate in rates if all(rate in offer for offer in offers if offer))
                entry.assume(key, next(common, rates[0]), _CHECK)
            given = {device: self._devices[device.name.casefold()].values() for device in devices}
            addresses = propose_addresses(bus, given, columns, _claims_in_files(plant, bus))
            for name, address in addresses.items():
                for key, value in address.items():
                    self._devices[name.casefold()].assume(key, value, _FREE)

    def _make_paths_relative_to(self, folder: Path, plant: PlantFile) -> None:
        """The list's paths start at the list, and a plant file's start at the plant file."""
        for entries, parsed in ((self._buses, plant.buses), (self._devices, plant.devices)):
            for entry in entries.values():
                for key in (*parsed[entry.name.value].files, "object_list"):
                    if isinstance(name := entry.value(key), str) and not Path(name).is_absolute():
                        path = (self._path.parent / name.replace("\\", "/")).absolute()
                        with contextlib.suppress(ValueError):  # on another drive
                            path = Path(os.path.relpath(path, folder))
                        entry.settings[key,].value = path.as_posix()

    # The text, and the findings on it.

    def _text(self) -> tuple[str, dict[int, _Setting]]:
        """The plant file, and the cell behind each of its lines."""
        lines = [_comment(f"Made from {self._path.name}. Check each line that says ASSUMED."), "format = 1"]
        origins = {}
        for table, entries in (("bus", self._buses), ("device", self._devices)):
            for entry in entries.values():
                rows = [(f"[{table}.{to_key(entry.name.value)}]", entry.name)]
                ordered = sorted(entry.settings.items(), key=lambda item: item[0] != ("type",))
                rows += [(_line(key, setting.value), setting) for key, setting in ordered]
                lines.append("")
                for text, setting in rows:
                    lines.append(f"{text} # ASSUMED. {setting.assumed}" if setting.assumed else text)
                    origins[len(lines)] = setting
                lines += map(_comment, entry.comments)
        return "\n".join(lines) + "\n", origins

    def _parse(self) -> tuple[PlantFile, list[Finding]]:
        text, origins = self._text()
        try:
            return read_plant(TomlFile(self._path, data=text.encode()))
        except InputError as error:
            self._report(origins.get(error.line or 0, self._header), error.message)
            self._raise_errors()
            raise

    def _report_on_cells(self, plant: PlantFile, findings: list[Finding]) -> None:
        if not any(finding.severity == "error" for finding in findings):
            for bus in plant.buses.values():
                findings += check_can_ids(plant, bus, _claims_in_files(plant, bus))
            for protocol in protocols():
                findings += protocol.check(plant)
            findings += check_value_names(plant)
        origins = self._text()[1]
        for finding in findings:
            if finding.severity == "info":
                continue
            if finding.path == str(self._path) and finding.line in origins:
                self._report(origins[finding.line], finding.message, finding.severity)
            else:  # a description file may be fetched later, so its faults do not stop the plant file
                self._report(self._header, f"{finding.path}:{finding.line}: {finding.message}", "warning")

    def _report(self, place: _Setting, message: str, severity: Severity = "error") -> None:
        if column := place.column:
            message = (
                f"cell {column.letter}{place.line} (row {place.line}, column {column.heading}): {message}"
            )
        self._findings.append(Finding(str(self._path), place.line, severity, message))

    def _raise_errors(self) -> None:
        self._findings.sort(key=lambda finding: finding.line)
        if errors := [finding for finding in self._findings if finding.severity == "error"]:
            error = InputError(errors[0].message, self._path, errors[0].line)
            for other in errors[1:_MAX_ERRORS_SHOWN]:
                error.add_note(f"error: {other.path}:{other.line}: {other.message}")
            error.add_note(f"Errors: {len(errors)}. No plant file was written.")
            raise error


def _type_by_address(device: _Entry) -> str | None:
    """The type of bus on which the keys of a row have a meaning."""
    for protocol in protocols():
        own = [key for addressing in protocol.addressings for key in addressing.keys]
        if any((key,) in device.settings for key in (protocol.description_key, *own)):
            return protocol.bus_type
    return None


def _rates_of(device: PlantDevice) -> tuple[int, ...]:
    """The rates that its model or its file lists. It is empty if they are not known."""
    with contextlib.suppress(InputError):  # 'check' reports a file that cannot be read
        if model := model_of(device):
            return tuple(model.series_list.bitrates)
    return ()


def _claims_in_files(plant: PlantFile, bus: Bus) -> list[Claim]:
    with contextlib.suppress(InputError):  # 'check' reports a file that cannot be read
        return file_claims(plant, bus)
    return []


def _line(key: Key, value: object) -> str:
    return f"{'.'.join(key)} = {spelled(key[0], value)}"


def _comment(text: str) -> str:
    return "# " + "".join(character if character.isprintable() else " " for character in text)
