"""How two snapshots differ, or a snapshot and a live device."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from fieldbus import Device
from fieldbus.device.settings import Section
from fieldbus.files import StrPath
from fieldbus.objects.field import RATING_UNITS, Value
from fieldbus_tools.commissioning.progress import Progress, quiet
from fieldbus_tools.commissioning.snapshots.model import (
    OBSERVED,
    DeviceSnapshot,
    in_order,
    listed,
    place_of,
)
from fieldbus_tools.commissioning.snapshots.taking import read_selected, take
from fieldbus_tools.commissioning.snapshots.values import changes


@dataclass(frozen=True, slots=True)
class Difference:
    """One value on two sides.

    Attributes:
        device: The device's name.
        section: Such as ``settings`` or ``profile.2``. Empty for a difference in the model.
        name: The value's name.
        first: The value on the first side, or None if that lacks it.
        second: The value on the second side, or None if that lacks it.
        unit: Empty where it has none, or where two files are compared.
    """

    device: str
    section: str
    name: str
    first: Value | None
    second: Value | None
    unit: str = ""

    @property
    def place(self) -> str:
        """The section and the name, such as ``voltage_set`` or ``profile.2.voltage_set``."""
        return place_of(self.section, self.name)


@dataclass
class Comparison:
    """What ``diff`` has found.

    Attributes:
        differences: Empty if no setting differs.
        remarks: What was not compared, and what differs but is no setting.
    """

    differences: list[Difference] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def extend(self, other: Comparison) -> None:
        """Add the differences and remarks of ``other``."""
        self.differences += other.differences
        self.remarks += other.remarks


def model_differences(first: DeviceSnapshot, second: DeviceSnapshot) -> list[Difference]:
    """Two devices are of one model if their series and their ratings agree, however they spell its name."""
    found = [Difference(second.name, "", "series", first.series, second.series)] * (
        first.series != second.series
    )
    for name, unit in RATING_UNITS.items():
        one, other = first.nominal.get(name), second.nominal.get(name)
        if one and other and not math.isclose(one, other, rel_tol=1e-4):
            found.append(Difference(second.name, "", f"nominal_{name}", one, other, unit))
    return found


def observed_remark(name: str, changed: Mapping[str, tuple[Value | None, Value | None]]) -> list[str]:
    """The remark on a node's values that differ but are no settings, if there are any."""
    texts = [f"{key} ({str(first)[:40]} to {str(second)[:40]})" for key, (first, second) in changed.items()]
    return [f"{name}: these values differ too, but are not settings: {', '.join(texts)}."] if texts else []


def _compare(
    first: DeviceSnapshot, second: DeviceSnapshot, differing: Callable[[Section, Section], Iterable[str]]
) -> Comparison:
    result = Comparison(model_differences(first, second))
    for key in ("serial_number", "firmware"):
        one, other = getattr(first, key), getattr(second, key)
        if one and other and one != other:
            result.remarks.append(f"{second.name}: the {key.replace('_', ' ')} is {other}, and was {one}.")
    for section in in_order(first.sections.keys() & second.sections.keys()):
        ones, others = first.sections[section], second.sections[section]
        if section == OBSERVED:
            changed = {name: (ones.get(name), others.get(name)) for name in differing(ones, others)}
            result.remarks += observed_remark(second.name, changed)
            continue
        result.differences += [
            Difference(
                second.name, section, name, ones.get(name), others.get(name), second.units.get(name, "")
            )
            for name in differing(ones, others)
        ]
    return result


def compare(first: Mapping[str, DeviceSnapshot], second: Mapping[str, DeviceSnapshot]) -> Comparison:
    """Two files. Devices pair by name; two files of one device each pair whatever the names."""

    def differing(ones: Section, others: Section) -> list[str]:
        # NaN differs from itself, but its text does not.
        pairs = ((name, ones.get(name), others.get(name)) for name in ones | others)
        return [name for name, one, other in pairs if one != other and repr(one) != repr(other)]

    if len(first) == len(second) == 1:
        first = dict(zip(second, first.values(), strict=True))
    result = Comparison()
    for name in {**first, **second}:
        one, other = first.get(name), second.get(name)
        if one is None or other is None:
            models = one.model if one else None, other.model if other else None
            result.differences.append(Difference(name, "", "model", *models))
            continue
        result.extend(_compare(one, other, differing))
        if lone := in_order(one.sections.keys() ^ other.sections.keys()):
            result.remarks.append(f"{name}: not compared, since only one file has it: {listed(lone)}.")
    return result


def compare_live(
    saved: DeviceSnapshot,
    device: Device,
    *,
    everything: bool = False,
    progress: Progress = quiet,
    beside: StrPath | None = None,
) -> Comparison:
    """Each value of the snapshot with the device's. ``everything`` selects banks and profiles to do so.

    ``beside`` says where the present settings are kept meanwhile, as for ``take``.
    """

    def differing(wanted: Section, present: Section) -> Section:
        return changes(device, {name: wanted[name] for name in wanted if name in present}, present)

    live = take(device, progress=progress)
    if everything:
        live.sections |= read_selected(
            device, saved.sections.keys() - live.sections.keys(), progress, live, beside
        )
    result = _compare(saved, live, differing)
    sections = in_order(saved.sections)
    pages = [key for key in sections if not everything and "." in key and key not in live.sections]
    if pages:
        result.remarks.append(f"{device.name}: not compared without --all: {listed(pages)}.")
    wanted = ((key, name) for key in sections if key not in pages for name in saved.sections[key])
    if missed := [place_of(key, name) for key, name in wanted if name not in live.sections.get(key, {})]:
        result.remarks.append(f"{device.name}: not compared, since it cannot be read: {listed(missed)}.")
    return result
