"""Reading a device's settings. Only banks, steps and profiles that must be selected take control."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Collection, Iterator

from fieldbus import Device
from fieldbus.errors import DeviceError, InputError, NotSupportedError, SafetyError
from fieldbus.files import StrPath
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.control import require_off
from fieldbus_tools.commissioning.progress import Progress, quiet
from fieldbus_tools.commissioning.snapshot import writing
from fieldbus_tools.commissioning.snapshot.backup import put_back_now, save_present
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
    place_of,
    setting_names,
)
from fieldbus_tools.commissioning.snapshot.writable import is_in_range, nearest_writable, writable_changes
from fieldbus_tools.commissioning.traits import is_foreign

_SELECTORS = {"bank": "bank", "step": "sequence_step", "profile": "profile"}


def take(
    device: Device, *, everything: bool = False, progress: Progress = quiet, beside: StrPath | None = None
) -> DeviceSnapshot:
    """A device's settings. ``everything`` adds what must be selected to be read, and needs the output off.

    While it selects, the present settings are kept in a file next to the file ``beside``, or else in the
    temporary folder. If they cannot be put back, that file stays, and a note on the error names it.
    """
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
            add_sections(snapshot, device, {section: values})
    if everything:
        rest = set(selectable(device)) - snapshot.sections.keys()
        add_sections(snapshot, device, read_selected(device, rest, progress, snapshot, beside))
    missed: list[str] = []
    for section in sections:
        held = snapshot.sections.get(section, {})
        missed += [name for name in setting_names(device, kind_of(section)) if name not in held]
    if missed:
        snapshot.remarks.append(f"not readable over {device.link.title}: {listed(missed)}")
    return snapshot


def add_sections(snapshot: DeviceSnapshot, device: Device, sections: dict[str, Section]) -> None:
    """Add what was read, and note each value that the device reports but would not take."""
    snapshot.sections |= sections
    snapshot.out_of_range += [
        place_of(section, name)
        for section, values in sections.items()
        for name, value in values.items()
        if value != DEFAULT_ID and not is_in_range(device.field(name), value)
    ]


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


def read_selected(
    device: Device,
    sections: Collection[str],
    progress: Progress,
    present: DeviceSnapshot | None = None,
    beside: StrPath | None = None,
) -> dict[str, Section]:
    """Select each of these sections that the device has, read it, and put everything back."""
    wanted = [section for section in selectable(device) if section in sections]
    if not wanted:
        return {}
    require_off(device, "reading banks, steps and profiles")
    found = {}
    with selecting(device, wanted, present or take(device), beside):
        for number, section in enumerate(wanted):
            progress(f"Reading {device.name}, {section.replace('.', ' ')}", number / len(wanted))
            if section == "function":
                device.set(function_transfer=True)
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
def selecting(
    device: Device, sections: Collection[str], present: DeviceSnapshot, beside: StrPath | None
) -> Iterator[None]:
    """Take control for selecting these sections, and afterwards put back all that selecting them changed.

    Loading a profile overwrites the present settings, which may not be stored in any. So ``present`` is on
    the disk from before the first change until all is back.
    """
    selectors = sorted({_SELECTORS[kind] for kind in map(kind_of, sections) if kind in _SELECTORS})
    before = device.read_available("remote", *selectors)
    settings = present.sections.get("settings", {})
    if "profile" in selectors:
        _check_limits(device, settings)

    def put_back() -> list[str]:
        require_off(device, "putting the settings back")
        if "remote" in before:
            device.set(remote=True)
        if "function" in sections:
            device.set(function_transfer=False)
        if "profile" in selectors:
            device.profiles.load(before["profile"])
        elif selectors:
            writing.enter_mode_for(device, selectors)
            device.set(consent=False, **{name: before[name] for name in selectors})
        values, remarks = writable_changes(device, settings, read_section(device, "settings"))
        writing.write_settings(device, values)
        if before.get("remote") is False:
            device.set(remote=False)
        return list(remarks.values())

    backup = save_present(present, beside)
    try:
        if "remote" in before:
            device.set(remote=True)
        writing.enter_mode_for(device, selectors)
        yield
    except BaseException as error:
        put_back_now(device.name, backup, put_back, error)
        raise
    put_back_now(device.name, backup, put_back)


def _check_limits(device: Device, settings: Section) -> None:
    values = {name: value for name, value in settings.items() if device.field(name).set_value}
    try:
        device.check(**{name: nearest_writable(device.field(name), value) for name, value in values.items()})
    except InputError as error:
        raise SafetyError(f"{error} It could not be put back after loading the profiles.") from None
