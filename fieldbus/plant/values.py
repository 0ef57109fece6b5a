"""The names that a plant's device lists under ``values`` and ``writable``, and their check."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from fieldbus.errors import InputError, nearest_words
from fieldbus.findings import Finding
from fieldbus.links.address import parse_url, typed
from fieldbus.objects.catalogue import Model
from fieldbus.objects.importer import importers
from fieldbus.objects.model import ObjectList
from fieldbus.plant.model import PlantDevice, PlantFile
from fieldbus.plant.protocol import protocol_of, protocols

# A described device that has a value of such a name is always asked for it.
_QUANTITIES = ("voltage", "current", "power", "voltage_set", "current_set", "power_set")


def is_described(entry: PlantDevice) -> bool:
    """Whether only a description file, in its table or in its URL, tells what a device is."""
    if entry.description_file is not None or entry.url is None:
        return entry.description_file is not None
    try:
        address = parse_url(entry.url)
    except InputError:
        return False
    return protocol_of(address.scheme).is_described(address)


def model_of(entry: PlantDevice) -> Model | None:
    """The model that an entry names, or that of its description file. None for a URL that names neither.

    Raises:
        InputError: The description file cannot be read.
    """
    if entry.model is not None or not is_described(entry):
        return entry.model
    if entry.description_file is None:
        address = parse_url(str(entry.url))
        key = str(protocol_of(address.scheme).description_key)
        options = {name: typed(value) for name, value in address.options.items()}
        return importers()[key].load(address.options[key], **options)
    protocol = next(each for each in protocols() if entry.keys.get(each.description_key or ""))
    return protocol.described_model(entry)


def own_name(objects: ObjectList, name: str) -> str | None:
    """The list's own name for what a user wrote, in any letter case, or None."""
    return objects.own_name(name) or objects.own_name(name.lower())


def polled_names(objects: ObjectList, listed: Sequence[str]) -> list[str]:
    """The list's own names for the plant key ``values``, or else its default names. An unknown name stays as it is."""
    common = [name for name in _QUANTITIES if objects.needs_consent and name in objects]
    defaults = [*objects.default_names, *(name for name in common if objects.field(name).readable)]
    return list(dict.fromkeys([own_name(objects, name) or name for name in listed] or defaults))


def unknown_name(objects: ObjectList, name: str) -> str:
    """The words which say that a list lacks a name, with the nearest names that it has."""
    nearest = nearest_words(name, objects.names, count=3)
    listed = " or ".join(f"'{each}'" for each in nearest)
    advice = f"Did you mean {listed}?" if nearest else "'fieldbus objects' lists its names."
    return f"it has no value {name[:100]!r}. {advice}"


def check_value_names(plant: PlantFile) -> Iterator[Finding]:
    """An error for each name in ``values`` that cannot be polled, and each in ``writable`` that cannot be written."""
    for entry in plant.devices.values():
        try:
            model = model_of(entry) if entry.values or entry.writable_names else None
        except InputError:  # the check of its bus reports that
            continue
        for key, names in (("values", entry.values), ("writable", entry.writable_names)):
            for name in names:
                if model and (problem := _problem(model.objects, name, key)):
                    yield entry.finding(key, f"{entry.name}: {problem}")


def _problem(objects: ObjectList, name: str, key: str) -> str | None:
    if (own := own_name(objects, name)) is None:
        return unknown_name(objects, name)
    item, field = objects.places(own)[0]
    if key == "writable":
        return None if field.writable else f"{own} is read-only. Remove it from 'writable'."
    if item.clears_on_read:
        return f"reading {own} deletes alarms in the device, so it is never polled. Remove it from 'values'."
    is_readable = any(field.readable for _, field in objects.places(own))
    return None if is_readable else f"{own} is write-only. Remove it from 'values'."
