"""The plant file for what a scan has found."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from fieldbus.errors import InputError
from fieldbus.objects.catalogue import Model, find_model
from fieldbus.plant.scans import FoundDevice, ScannedPlace
from fieldbus.tomlfile import to_key
from fieldbus_tools.traffic import addressings, spelled

_STEMS = {"supply": "psu", "load": "load", "node": "node", "can": "can", "profibus": "dp"}


@dataclass(frozen=True)
class NamedDevice:
    """A device that a scan has found.

    Attributes:
        name: The name that the plant file gives it.
        bus: The name of its bus. None if it has a URL.
        found: Its address, model and identity.
    """

    name: str
    bus: str | None
    found: FoundDevice

    @property
    def place(self) -> str:
        """Where it is, in a few words."""
        if self.bus is None:
            return str(self.found.keys["url"])
        return ", ".join(
            [self.bus, *(f"{key} {spelled(key, value)}" for key, value in self.found.keys.items())]
        )

    def as_dict(self) -> dict[str, object]:
        """Give the device as plain data.

        Returns:
            Its part of what ``fieldbus scan --json`` prints.
        """
        found, model, identity = self.found, self.found.model, self.found.identity
        return {
            "name": self.name,
            **({"bus": self.bus} if self.bus else {}),
            **found.keys,
            **_description(found),
            "model": model and model.name,
            "series": model and model.series,
            "nominal": model and ratings(model),
            "serial_number": identity and identity.serial_number,
            "firmware": identity and identity.firmware,
            **found.numbers,
            "system_link": found.system_link,
            "note": found.note,
            "answers_twice": found.answers_twice,
        }


@dataclass(frozen=True)
class Inventory:
    """All that was found, by name."""

    buses: dict[str, Mapping[str, object]]
    entries: list[NamedDevice]

    @classmethod
    def of(cls, results: Sequence[ScannedPlace]) -> Inventory:
        counts: Counter[str] = Counter(can=-1)  # CAN buses count from 0, as their adapters do

        def next_name(stem: str) -> str:
            counts[stem] += 1
            return f"{stem}{counts[stem]}"

        inventory = cls({}, [])
        for result in results:
            bus = None
            if result.bus and result.devices:
                bus = next_name(_STEMS.get(kind := str(result.bus["type"]), kind))
                inventory.buses[bus] = result.bus
            for found in result.devices:
                stem = _STEMS.get(found.model.series_list.kind, "device") if found.model else "unknown"
                inventory.entries.append(NamedDevice(next_name(stem), bus, found))
        return inventory

    def plant_text(self) -> str:
        """A device that could not be identified is in comments, to be completed."""
        head = "# Found by 'fieldbus scan'. Rename the devices as you like.\nformat = 1\n"
        return "\n".join([head, *(block for _, block in self.blocks())])

    def blocks(self) -> Iterator[tuple[str, str]]:
        """The text of each table, with its kind: ``bus`` or ``device``."""
        for name, keys in self.buses.items():
            yield "bus", "\n".join([*_table("bus", name, keys), ""])
        for entry in self.entries:
            yield "device", "\n".join([*_device_lines(entry), ""])


def _device_lines(entry: NamedDevice) -> Iterator[str]:
    found = entry.found
    place = {"bus": entry.bus, **found.keys} if entry.bus else found.keys
    if found.model is None:
        yield from map(_comment, [found.note, *_table("device", entry.name, {"model": "", **place})])
        return
    yield from _table("device", entry.name, device_keys(found, place))
    if found.answers_twice or (found.description and found.note):
        yield _comment(f"Warning: {found.note}")
    for key in unasked_keys(found):
        yield _comment(f"Its {key} cannot be asked for. Add it from the device's menu.")


def unasked_keys(found: FoundDevice) -> list[str]:
    """The optional keys of a device's address that the scan could not find out."""
    own = [each for each in addressings() if each.required[0] in found.keys]
    return [key for each in own for key in each.optional if key not in found.keys]


def device_keys(found: FoundDevice, place: Mapping[str, object]) -> dict[str, object]:
    """The keys that say what an identified device is, with those of its ``place`` among them."""
    assert found.model is not None
    keys = {**(_description(found) or _model_keys(found.model)), **place}
    if found.identity and found.identity.serial_number:
        keys["serial_number"] = found.identity.serial_number
    if found.system_link:
        keys["system_link"] = dict(zip(("series", "parallel"), found.system_link, strict=True))
    return keys


def _description(found: FoundDevice) -> dict[str, object]:
    return {
        key: value.as_posix() if isinstance(value, Path) else value
        for key, value in found.description.items()
    }


def unused_name(name: str, taken: Iterable[str]) -> str:
    """A name such as ``psu1``, counted up until it is free in any letter case."""
    stem, used = name.rstrip("0123456789"), {other.lower() for other in taken}
    names = (f"{stem}{number}" for number in itertools.count(int(name[len(stem) :])))
    return next(name for name in names if name not in used)


def ratings(model: Model) -> dict[str, float]:
    """A model's ratings, without the stray digits of a 32-bit float."""
    rounded = {name: float(f"{value:.6g}") for name, value in model.nominal.known().items()}
    return {name: int(value) if value.is_integer() else value for name, value in rounded.items()}


def _model_keys(model: Model) -> dict[str, object]:
    """Where the name says something else than the device's ratings, the ratings win."""
    nominal = ratings(model)
    try:
        named = find_model(model.name)
    except InputError:
        return {"model": model.name, "series": model.series, "nominal": nominal}
    stated = named.nominal.known()
    agrees = all(
        math.isclose(value, nominal.get(name, value), rel_tol=1e-6) for name, value in stated.items()
    )
    if agrees and named.series == model.series:
        return {"model": model.name, "nominal": nominal}
    return {"series": model.series, "nominal": nominal, "description": f"It calls itself {model.name}"}


def _table(kind: str, name: str, keys: Mapping[str, object]) -> Iterator[str]:
    yield f"[{kind}.{to_key(name)}]"
    for key, value in keys.items():
        yield f"{to_key(key)} = {spelled(key, value)}"


def _comment(text: str) -> str:
    return "# " + re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", text)
