"""``off``: switch a whole plant off, whatever is wrong with its file."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from fieldbus import Device, Plant
from fieldbus.connecting import Connector, named_trace
from fieldbus.device.switching_off import MAY_BE_ON, at_once, may_be_on
from fieldbus.errors import FieldbusError, InputError, NotSupportedError
from fieldbus.files import StrPath
from fieldbus.links.address import Trace
from fieldbus.plant.lenient import COPY, load_for_switching_off
from fieldbus_tools.commissioning.targets import DEFAULT_PLANT, TargetList, as_list, is_url, needs_plant


@dataclass(frozen=True)
class OffResult:
    """What became of each device.

    Attributes:
        off: The devices whose outputs read back off.
        failed: The error for each device whose output may still be on.
        not_switchable: The reason for each device that has no output which we can switch.
        mistake: The first mistake in the plant file, if there is one. It stopped no other device.
    """

    off: tuple[str, ...]
    failed: Mapping[str, FieldbusError]
    not_switchable: Mapping[str, str]
    mistake: InputError | None = None


def off(
    targets: TargetList = (),
    *,
    plant: Plant | StrPath = DEFAULT_PLANT,
    patience: float | None = None,
    trace: Trace | None = None,
) -> OffResult:
    """Switch outputs off, all at once. No device is identified first, and none waits for another.

    Args:
        targets: Names in the plant, URLs or connected devices. With none, all devices of the plant.
        plant: A ``Plant``, or the path of its file. A mistake in the file stops only the entry that has it.
        patience: The seconds for which each off is repeated. By default 5 to 15 s, depending on the link.
        trace: Called with one line for each telegram.

    Returns:
        The result for each device. The failure of a device is not raised, so look at ``failed``.

    Raises:
        InputError: The whole plant is to be switched off, and its file cannot be read at all.
    """
    given = as_list(targets)
    loaded, mistake = (plant, None) if isinstance(plant, Plant) else _load(plant, given)

    def switch_off(target: str | Device) -> None:
        if isinstance(target, Device):
            target.switch_off(patience=patience)
        else:
            _connector(target, loaded, mistake, named_trace(target, trace)).switch_off(patience).close()

    if loaded and mistake:
        given += [name for name in loaded.devices if COPY in name and name.rpartition(COPY)[0] in given]
    chosen: dict[str, str | Device] = {}
    for target in given or (loaded.devices if loaded else ()):
        name = target if isinstance(target, str) else target.name
        chosen[name if chosen.get(name, target) == target else f"{name} #{len(chosen) + 1}"] = target
    results = at_once({name: functools.partial(switch_off, target) for name, target in chosen.items()})
    lacking = {name: str(error) for name, error in results.items() if _has_no_output(error)}
    failed = {
        name: _saying_may_be_on(name, error)
        for name, error in results.items()
        if error and name not in lacking
    }
    return OffResult(tuple(name for name in results if results[name] is None), failed, lacking, mistake)


def _load(path: StrPath, targets: list[str | Device]) -> tuple[Plant | None, InputError | None]:
    if not needs_plant(targets):
        return None, None
    try:
        plant, mistake = load_for_switching_off(Path(path), Plant)
        if mistake and not plant.devices:
            raise mistake
    except InputError as error:
        if targets:
            return None, error
        error.add_note("Nothing was switched off. THE OUTPUTS MAY STILL BE ON.")
        raise
    return plant, mistake


def _connector(
    target: str, plant: Plant | None, mistake: InputError | None, trace: Trace | None
) -> Connector:
    if is_url(target) and not (plant and target in plant.devices):
        return Connector.of_url(target, trace)
    if plant is None:
        raise InputError("the plant file cannot be read.")
    entry = plant.device(target)
    if entry.description_file and not entry.model:
        raise NotSupportedError(f"{entry.description_file.name} does not say how to switch it off.")
    if entry.scheme is None and mistake:  # a file with mistakes is read without line numbers
        raise InputError("its address is missing or has a mistake. Run 'fieldbus check'.", plant.path)
    if entry.scheme is None:
        raise NotSupportedError("it has no bus and no url.")
    return Connector.of_entry(plant, entry, trace)


def _has_no_output(error: FieldbusError | None) -> bool:
    return isinstance(error, NotSupportedError) and (MAY_BE_ON not in str(error))


def _saying_may_be_on(name: str, error: FieldbusError) -> FieldbusError:
    return error if MAY_BE_ON in str(error) else InputError(may_be_on(name, error))
