"""Bringing what a scan has found into a plant file that exists, and keeping what its user wrote."""

from __future__ import annotations

import dataclasses
import itertools
import math
import os
import re
import tomllib
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, MutableMapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import tomlkit

from fieldbus.errors import InputError
from fieldbus.files import decode_text, read_bytes, write_files
from fieldbus.links.address import COMMON_OPTIONS, parse_url, typed
from fieldbus.links.can_adapter import TIMING_KEYS
from fieldbus.objects.catalogue import Model
from fieldbus.objects.importer import importers
from fieldbus.plant.model import PlantDevice
from fieldbus.plant.reader import read_plant
from fieldbus.plant.scans import FoundDevice
from fieldbus_tools.commissioning.scanning.plant_text import (
    Inventory,
    NamedDevice,
    device_keys,
    unasked_keys,
    unused_name,
)
from fieldbus_tools.commissioning.scanning.ports import serial_probes
from fieldbus_tools.traffic import addressings, spelled

Keys = MutableMapping[str, Any]

# The keys that tell one adapter from another.
_ADAPTER_KEYS = ("type", "interface", "channel", "host", "port", "serial", "device_id", "unique_hardware_id")
_BUS_ADDRESS_KEYS = list(dict.fromkeys(key for each in addressings() for key in each.required))
_MODEL_KEYS = ("model", "series", "nominal", "system_link")


class Update(NamedTuple):
    """A plant file's new text. ``inventory`` has the user's names, and ``changes`` says what became of each."""

    inventory: Inventory
    text: str
    changes: list[str]


class ExistingPlant:
    """A file that a scan is to overwrite. Raises ``InputError`` for a plant file that cannot be read."""

    def __init__(self, path: Path):
        self.path, self._bytes = path, read_bytes(path)
        self._text = ""
        self._devices: Mapping[str, PlantDevice] = {}
        if re.search(rb"(?i)(?<![^\r\n])[^\w\r\n]*(bus|device)\W", self._bytes.replace(b"\0", b"")):
            try:
                self._devices = read_plant(path)[0].devices
                self._text = decode_text(self._bytes, path)
                tomlkit.parse(self._text)
            except (InputError, tomlkit.exceptions.TOMLKitError) as error:
                problem = error if isinstance(error, InputError) else f"{path}: {error}."
                raise InputError(
                    f"{problem} The scan could not keep this file's names and limits. "
                    "Correct the file, or give another name."
                ) from error

    def updated(self, found: Inventory) -> Update:
        """The file with what was found. Nothing is written yet."""
        if not self._text:
            return Update(found, found.plant_text(), [])
        return _Merge(self._text, self._devices).update(found)

    def replace(self, text: str) -> Path:
        """Save the file as it is now under a new name, which is returned, and then write ``text``."""
        if read_bytes(self.path) != self._bytes:
            raise InputError(
                "the file was changed during the scan, so it is left as it is. Scan again.", self.path
            )
        saved = self._save()
        write_files({self.path: (text.replace("\n", "\r\n") if b"\r" in self._bytes else text).encode()})
        return saved

    def _save(self) -> Path:
        for number in itertools.count(1):
            saved = self.path.with_name(f"{self.path.name}.{number}.bak")
            try:
                with saved.open("xb") as file:
                    saved.chmod(self.path.stat().st_mode & 0o777)
                    file.write(self._bytes)
                    file.flush()
                    os.fsync(file.fileno())
                break
            except FileExistsError:
                continue
            except OSError as error:
                raise InputError(
                    f"cannot save the old plant file, so it is left as it is: {error.strerror}.", saved
                ) from error
        return saved


class _Merge:
    def __init__(self, text: str, devices: Mapping[str, PlantDevice]):
        self._document, self._planned = tomlkit.parse(text), devices
        self._changes: list[str] = []
        self._buses: dict[str, Mapping[str, object]] = {}

    def _tables(self, kind: str) -> dict[str, Keys]:
        """The plain values of each bus or device, with keys in lower case."""
        section = _lower(self._document.unwrap()).get(kind)
        tables = section.items() if isinstance(section, dict) else ()
        return {name: _lower(keys) for name, keys in tables if isinstance(keys, dict)}

    def update(self, found: Inventory) -> Update:
        old_buses, old_devices = self._tables("bus"), self._tables("device")
        bus_names = self._name_buses(found.buses, old_buses)
        buses = self._buses = {bus_names[name]: keys for name, keys in found.buses.items()}
        entries = [
            dataclasses.replace(entry, bus=entry.bus and bus_names[entry.bus]) for entry in found.entries
        ]
        matches = self._match(entries, old_devices)
        taken, new = [*old_devices], []
        for number, entry in enumerate(entries):
            name = matches.get(entry.name) or unused_name(entry.name, taken)
            taken.append(name)
            entries[number] = dataclasses.replace(entry, name=name)
            if entry.name in matches:
                self._update_device(entries[number], old_devices[name])
            else:
                new.append(entries[number])
        self._changes += [f"{entry.name} is new." for entry in new if entry.found.model]
        if others := [name for name in old_devices if name not in matches.values()]:
            self._changes.append(f"Not found by this scan, and kept as written: {', '.join(others)}.")
        added = Inventory({name: keys for name, keys in buses.items() if name not in old_buses}, new)
        return Update(Inventory(buses, entries), self._text_with(added), self._changes)

    def _name_buses(self, found: Mapping[str, Mapping[str, object]], old: dict[str, Keys]) -> dict[str, str]:
        names = _pairs(found, old, _adapter, _adapter)
        # A plant that was written at the desk names no adapter yet.
        offline = {name: keys for name, keys in old.items() if not keys.keys() & {"interface", "port", "plc"}}
        rest = {name: keys for name, keys in found.items() if name not in names}
        names |= _pairs(rest, offline, _bus_type, _bus_type)
        for name, keys in found.items():
            if name not in names:
                names[name] = unused_name(name, [*old, *names.values()])
                continue
            written = old[names[name]]
            wanted = (
                keys.keys() - {"type"} if names[name] in offline else keys.keys() & {"bitrate", "baudrate"}
            )
            changed = {
                key: value for key, value in keys.items() if key in wanted and written.get(key) != value
            }
            outdated = TIMING_KEYS - keys.keys() if "bitrate" in changed and "bitrate" in written else ()
            self._set("bus", names[name], {**dict.fromkeys(outdated), **changed})
        return names

    def _match(self, entries: Sequence[NamedDevice], old: Mapping[str, Keys]) -> dict[str, str]:
        """Old names by new ones. The serial number decides, so that limits follow a device that has moved."""
        found = {entry.name: entry for entry in entries}
        planned = {name: (self._model_of(name), keys.get("serial_number")) for name, keys in old.items()}
        same_serial = _pairs(
            found,
            planned,
            lambda entry: _serial(
                entry.found.model, entry.found.identity and entry.found.identity.serial_number
            ),
            lambda reported: _serial(*reported),
        )
        matches = {
            new: name for new, name in same_serial.items() if _is_same(self._model_of(name), found[new].found)
        }
        places = {name: _place(keys) for name, keys in old.items() if name not in matches.values()}
        for new, entry in found.items():
            spellings = self._places_of(entry)
            there = [name for name, place in places.items() if place in spellings]
            if there and new not in matches:
                matches[new] = there[0]
        return matches

    def _places_of(self, entry: NamedDevice) -> list[Hashable]:
        """A device on a bus may stand in the file with a URL of its own."""
        places = [_place({"bus": entry.bus, **entry.found.keys})]
        if bus := self._buses.get(entry.bus or ""):
            target = f"{bus['interface']}/{bus['channel']}" if "interface" in bus else bus["port"]
            places.append(_url_place(str(target), {**bus, **entry.found.keys}))
        return places

    def _model_of(self, name: str) -> Model | None:
        return self._planned[name].model if name in self._planned else None

    def _update_device(self, entry: NamedDevice, written: Keys) -> None:
        found, changed = entry.found, dict[str, object]()
        if found.model is None or found.answers_twice:
            return
        place = {"bus": entry.bus, **found.keys}
        if _place(written) not in self._places_of(entry):
            changed |= dict.fromkeys(("url", *_BUS_ADDRESS_KEYS)) | place
            optional = [key for each in addressings() for key in each.optional]
            changed |= {key: place.get(key) for key in optional if key not in unasked_keys(found)}
        if "url" in place and isinstance(url := written.get("url"), str):
            changed["url"] = _updated_url(url, str(place["url"]))
        reported = device_keys(found, place)
        if not written.keys() & {*importers(), "object_list"}:
            if found.description:
                changed |= dict.fromkeys(_MODEL_KEYS) | {key: reported[key] for key in found.description}
            elif not _is_same(self._model_of(entry.name), found):
                changed |= {key: reported.get(key) for key in _MODEL_KEYS}
            elif isinstance(nominal := reported["nominal"], dict) and (model := self._model_of(entry.name)):
                changed |= {"nominal": nominal} if nominal.keys() - model.nominal.known().keys() else {}
        if "serial_number" in reported and str(written.get("serial_number")) != reported["serial_number"]:
            changed["serial_number"] = reported["serial_number"]
        self._set("device", entry.name, changed)

    def _set(self, kind: str, name: str, values: Mapping[str, object]) -> None:
        """Change a table's keys, whatever their letter case, and report it. None removes a key."""
        written = self._tables(kind)[name]
        for key, value in values.items():
            if written.get(key) == value:
                continue
            table: Any = self._document[_as_written(self._document, kind)]
            if value is None:
                del table[name][_as_written(table[name], key)]
                self._changes.append(f"{name}: {key} = {spelled(key, written[key])} is removed.")
                continue
            table[name][_as_written(table[name], key)] = tomlkit.value(spelled(key, value))
            before = f" It was {spelled(key, written[key])}." if key in written else ""
            self._changes.append(f"{name}: {key} is now {spelled(key, value)}.{before}")

    def _text_with(self, added: Inventory) -> str:
        text = tomlkit.dumps(self._document).rstrip("\n") + "\n"
        for kind, block in added.blocks():
            block = block.replace(f"[{kind}.", f"[{_as_written(self._document, kind)}.", 1)
            if block.startswith("#") and block.partition('model = ""')[2] in text:  # from an earlier scan
                continue
            try:
                tomllib.loads(f"{text}\n{block}")
                text += f"\n{block}"
            except tomllib.TOMLDecodeError:
                # All devices stand in one inline table, which no header can extend.
                text = _with_inline(text, block)
        return text


def _with_inline(text: str, block: str) -> str:
    document: Any = tomlkit.parse(text)
    for kind, tables in tomllib.loads(block).items():
        for name, keys in tables.items():
            document[kind][name] = tomlkit.value(spelled(name, keys))
    return tomlkit.dumps(document)


def _lower(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {key.lower(): value for key, value in keys.items()}


def _as_written(table: Mapping[str, Any], key: str) -> str:
    return next((written for written in table if written.lower() == key), key)


def _pairs(
    new: Mapping[str, Any],
    old: Mapping[str, Any],
    new_key: Callable[[Any], Hashable],
    old_key: Callable[[Any], Hashable],
) -> dict[str, str]:
    """Old names by new ones, where exactly one of each has a key. A key of None matches nothing."""
    new_keys = {name: new_key(value) for name, value in new.items()}
    old_keys = {name: old_key(value) for name, value in old.items()}
    new_counts, old_counts = Counter(new_keys.values()), Counter(old_keys.values())
    names = {key: name for name, key in old_keys.items() if key is not None and old_counts[key] == 1}
    return {name: names[key] for name, key in new_keys.items() if key in names and new_counts[key] == 1}


def _spelling(value: object) -> str:
    """One spelling for a port, however it is named."""
    text = str(typed(value))
    return (
        (os.path.realpath(text) if text.startswith("/") else text).lower().replace("localhost", "127.0.0.1")
    )


def _bus_type(keys: Mapping[str, object]) -> str:
    return str(keys.get("type")).lower()


def _adapter(keys: Mapping[str, object]) -> Hashable:
    return tuple(_spelling(keys.get(key)) for key in _ADAPTER_KEYS)


def _serial(model: Model | None, number: object) -> Hashable:
    return (model.series, str(number)) if model and number else None


def _place(keys: Mapping[str, Any]) -> Hashable:
    """What two entries share if they reach the same device."""
    if "url" not in keys:
        return str(keys.get("bus")).lower(), *(str(typed(keys.get(key))) for key in _BUS_ADDRESS_KEYS)
    try:
        address = parse_url(str(keys["url"]))
    except InputError:
        return str(keys["url"])
    return _url_place(address.target, address.options)


def _url_place(target: str, options: Mapping[str, object]) -> Hashable:
    keys = (*_BUS_ADDRESS_KEYS, "host", "port") if "host" in options else _BUS_ADDRESS_KEYS
    return (
        "url",
        _spelling(target.removeprefix("socket://")),
        *(_spelling({"node": 1, **options}.get(key)) for key in keys),
    )


def _updated_url(written: str, found: str) -> str:
    """The URL that was found, with the user's own options. It is the written one if that says the same."""
    try:
        old, new = parse_url(written), parse_url(found)
    except InputError:
        return found
    if old.scheme != new.scheme:
        own = {key: value for key, value in old.options.items() if key in COMMON_OPTIONS}
        return dataclasses.replace(new, options={**own, **new.options}).url
    if _place({"url": written}) != _place({"url": found}):
        return dataclasses.replace(new, options={**old.options, **new.options}).url
    rate = new.options.get("baudrate")
    probe = serial_probes().get(old.scheme)
    if rate in (None, old.options.get("baudrate", probe and str(probe.baudrates[0]))):
        return written
    return dataclasses.replace(old, options={**old.options, "baudrate": rate}).url


def _is_same(planned: Model | None, found: FoundDevice) -> bool:
    """Whether the plant's model has the series and the ratings that were found."""
    if planned is None or found.model is None:
        return False
    model = found.model.linked(*found.system_link) if found.system_link else found.model
    rated = model.nominal.known()
    return planned.series == model.series and all(
        math.isclose(value, rated.get(name, value), rel_tol=1e-4)
        for name, value in planned.nominal.known().items()
    )
