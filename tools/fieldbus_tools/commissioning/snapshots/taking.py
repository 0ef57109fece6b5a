"""Reading a device's settings. Only the sections that must be selected take control."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator

from fieldbus import Device
from fieldbus.device.settings import Section, kind_of
from fieldbus.errors import InputError, NotSupportedError, SafetyError
from fieldbus.files import StrPath
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.control import require_off
from fieldbus_tools.commissioning.progress import Progress, quiet
from fieldbus_tools.commissioning.snapshots.backup import put_back_now, save_present
from fieldbus_tools.commissioning.snapshots.model import (
    DEFAULT_ID,
    DeviceSnapshot,
    follows_node_id,
    listed,
    node_id_of,
    place_of,
)
from fieldbus_tools.commissioning.snapshots.values import is_in_range, nearest_writable, writable_changes


def take(
    device: Device, *, everything: bool = False, progress: Progress = quiet, beside: StrPath | None = None
) -> DeviceSnapshot:
    """A device's settings. ``everything`` adds what must be selected to be read, and needs the output off.

    While it selects, the present settings are kept in a file next to the file ``beside``, or else in the
    temporary folder. If they cannot be put back, that file stays, and a note on the error names it.
    """
    if not device.nominal.known():
        raise NotSupportedError(f"{device.name} is known only by a description file that names no settings.")
    identity, objects, settings = device.identity(), device.model.objects, device.family.settings(device)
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
    sections = settings.visible()
    for number, section in enumerate(sections):
        progress(f"Reading {device.name}", number / len(sections))
        if values := read_section(device, section):
            add_sections(snapshot, device, {section: values})
    if everything:
        rest = set(settings.selectable()) - snapshot.sections.keys()
        add_sections(snapshot, device, read_selected(device, rest, progress, snapshot, beside))
    missed: list[str] = []
    for section in sections:
        held = snapshot.sections.get(section, {})
        missed += [name for name in settings.names(kind_of(section)) if name not in held]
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
    """What the device shows now of a kind of section, as a snapshot holds it."""
    values = device.family.settings(device).read(section)
    return {name: _shortest(device, name, value) for name, value in values.items()}


def _shortest(device: Device, name: str, value: Value) -> Value:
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


def read_selected(
    device: Device,
    sections: Collection[str],
    progress: Progress,
    present: DeviceSnapshot | None = None,
    beside: StrPath | None = None,
) -> dict[str, Section]:
    """Select each of these sections that the device has, read it, and put everything back."""
    settings = device.family.settings(device)
    wanted = [section for section in settings.selectable() if section in sections]
    if not wanted:
        return {}
    require_off(device, "reading banks, steps and profiles")
    found = {}
    with selecting(device, wanted, present or take(device), beside):
        for number, section in enumerate(wanted):
            progress(f"Reading {device.name}, {section.replace('.', ' ')}", number / len(wanted))
            settings.select(section)
            found[section] = read_section(device, section)
    return found


@contextlib.contextmanager
def selecting(
    device: Device, sections: Collection[str], present: DeviceSnapshot, beside: StrPath | None
) -> Iterator[None]:
    """Take control for selecting these sections, and afterwards put back all that selecting them changed.

    Loading a profile overwrites the present settings, which may not be stored in any. So ``present`` is on
    the disk from before the first change until all is back.
    """
    settings, kinds = device.family.settings(device), set(map(kind_of, sections))
    selectors = sorted(settings.selectors[kind] for kind in kinds & settings.selectors.keys())
    before = device.read_available("remote", *selectors)
    plain = present.sections.get("settings", {})
    if kinds.intersection(settings.overwriting):
        _check_limits(device, plain)

    def put_back() -> list[str]:
        require_off(device, "putting the settings back")
        if "remote" in before:
            device.set(remote=True)
        settings.deselect(sections, {name: before[name] for name in selectors})
        values, remarks = writable_changes(device, plain, read_section(device, "settings"))
        settings.write("settings", values)
        if before.get("remote") is False:
            device.set(remote=False)
        return list(remarks.values())

    backup = save_present(present, beside)
    try:
        if "remote" in before:
            device.set(remote=True)
        settings.enter_mode_for(selectors)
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
