"""Reading a device's settings. Only banks, steps and profiles that must be selected take control."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Collection, Iterable, Iterator

from fieldbus.device.device import Device
from fieldbus.errors import DeviceError, InputError, NotSupportedError, SafetyError
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.control import afterwards, in_control, require_off
from fieldbus_tools.commissioning.progress import Progress, quiet
from fieldbus_tools.commissioning.snapshot import writing
from fieldbus_tools.commissioning.snapshot.model import (
    DEFAULT_ID,
    SINGLE,
    DeviceSnapshot,
    Section,
    follows_node_id,
    kind_of,
    listed,
    node_id_of,
    number_of,
    setting_names,
)
from fieldbus_tools.commissioning.traits import is_foreign

_SELECTORS = {"bank": "bank", "step": "sequence_step", "profile": "profile"}


def take(device: Device, *, everything: bool = False, progress: Progress = quiet) -> DeviceSnapshot:
    """A device's settings. ``everything`` adds what must be selected to be read, and needs the output off."""
    if is_foreign(device):
        raise NotSupportedError(f"{device.name} is another vendor's node. Its settings belong in a DCF.")
    identity, objects = device.identity(), device.model.objects
    snapshot = DeviceSnapshot(
        device.name,
        identity.model,
        identity.series,
        device.nominal.known(),
        (identity.serial_number or "").strip(),
        (identity.firmware or "").strip(),
        node_id_of(device),
        units={name: objects.field(name).unit for name in objects.names},
    )
    sections = [*SINGLE, *([f"bank.{device.get('bank')}"] if device.can_read("bank") else [])]
    for number, section in enumerate(sections):
        progress(f"Reading {device.name}", number / len(sections))
        if values := read_section(device, section):
            snapshot.sections[section] = values
    if everything:
        snapshot.sections |= read_selected(
            device, set(selectable(device)) - snapshot.sections.keys(), progress
        )
    missed: list[str] = []
    for section in sections:
        held = snapshot.sections.get(section, {})
        missed += [name for name in setting_names(device, kind_of(section)) if name not in held]
    if missed:
        snapshot.remarks.append(f"not readable over {device.link.title}: {listed(missed)}")
    return snapshot


def read_section(device: Device, section: str) -> Section:
    """What the device shows now of a kind of section. An object that it refuses is left out."""
    names = [name for name in setting_names(device, kind_of(section)) if device.can_read(name)]
    values: Section = {}
    for _, group in itertools.groupby(names, device.model.objects.object_of):
        try:
            values |= device.read(*group)
        except (DeviceError, SafetyError):
            if section == "function" and not values:  # it is open as a whole or not at all
                break
    return {name: _readable(device, name, value) for name, value in values.items()}


def _readable(device: Device, name: str, value: Value) -> Value:
    """The shortest number that means the same step of the device: 12.0, not 11.999609375."""
    field = device.field(name)
    if follows_node_id(field) and value == field.factory_value(node_id_of(device) or 0):
        return DEFAULT_ID
    if field.type != "percent" or not isinstance(value, float):
        return value
    rounded = (round(value, digits) for digits in range(12))
    top = max(field.maximum or 0, value)
    return next(
        (near for near in rounded if near <= top and field.to_raw(near) == field.to_raw(value)), value
    )


def numbers(device: Device, kind: str) -> range:
    """The numbers that a device's banks, steps or profiles can have. Profile 0 is the factory's."""
    if not device.can_write(_SELECTORS[kind]):
        return range(0)
    return range(kind == "profile", int(device.field(_SELECTORS[kind]).maximum or 0) + 1)


def selectable(device: Device) -> list[str]:
    """The sections that the device has now, and that it may show only under remote control."""
    in_use = {kind: numbers(device, kind) for kind in _SELECTORS}
    if in_use["step"]:
        in_use["step"] = range(device.get("sequence_steps"))
    pages = [f"{kind}.{number}" for kind in in_use for number in in_use[kind]]
    return [*pages, "function"] if device.function.available else pages


def read_selected(device: Device, sections: Collection[str], progress: Progress) -> dict[str, Section]:
    """Select each of these sections that the device has, read it, and put everything back."""
    wanted = [section for section in selectable(device) if section in sections]
    if not wanted:
        return {}
    require_off(device, "reading banks, steps and profiles")
    found = {}
    with in_control(device), selection_kept(device, wanted):
        for number, section in enumerate(wanted):
            progress(f"Reading {device.name}, {section.replace('.', ' ')}", number / len(wanted))
            with writing.function_transfer(device) if section == "function" else contextlib.nullcontext():
                select(device, section)
                found[section] = read_section(device, section)
    return found


def select(device: Device, section: str) -> None:
    kind = kind_of(section)
    if kind == "profile":
        device.profiles.load(number_of(section))
    elif kind in _SELECTORS:
        device.set(consent=False, **{_SELECTORS[kind]: number_of(section)})


@contextlib.contextmanager
def selection_kept(device: Device, sections: Iterable[str]) -> Iterator[None]:
    """Make ready for selecting these sections, and afterwards put back all that selecting them changed."""
    selectors = {_SELECTORS[kind] for kind in map(kind_of, sections) if kind in _SELECTORS}
    with contextlib.ExitStack() as stack:
        stack.enter_context(writing.mode_for(device, selectors))
        if "profile" in selectors:
            stack.enter_context(_settings_kept(device))
        elif selectors:
            stack.enter_context(writing.kept(device, device.read(*sorted(selectors))))
        yield


def _settings_kept(device: Device) -> contextlib.AbstractContextManager[None]:
    """Loading a profile overwrites the present settings, which may not be stored in any."""
    profile, settings = device.get("profile"), read_section(device, "settings")
    try:
        device.check(**{name: value for name, value in settings.items() if device.field(name).set_value})
    except InputError as error:
        raise SafetyError(f"{error} It could not be put back after loading the profiles.") from None

    def put_back() -> None:
        device.profiles.load(profile)
        writing.write_settings(device, writing.changes(device, settings, read_section(device, "settings")))

    return afterwards(put_back, f"{device.name}'s settings")
