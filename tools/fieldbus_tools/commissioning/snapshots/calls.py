"""``snapshot``, ``diff`` and ``restore`` as Python calls."""

from __future__ import annotations

import itertools
import logging
import os
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from fieldbus import Device, Plant
from fieldbus.device.guards import check_consent
from fieldbus.errors import FieldbusError, InputError, LinkError, SafetyError, did_you_mean, with_article
from fieldbus.files import StrPath
from fieldbus.links.address import Trace
from fieldbus_tools.commissioning.control import require_off
from fieldbus_tools.commissioning.output_files import check_output
from fieldbus_tools.commissioning.progress import Progress, part_of, quiet, stoppable
from fieldbus_tools.commissioning.snapshots.backup import Backup, dated_names, keep_copy
from fieldbus_tools.commissioning.snapshots.compare import Comparison, Difference, compare, compare_live
from fieldbus_tools.commissioning.snapshots.file import read_snapshot, write_snapshot
from fieldbus_tools.commissioning.snapshots.model import DeviceSnapshot, holds_entries, is_dcf
from fieldbus_tools.commissioning.snapshots.restore_plan import RestorePlan
from fieldbus_tools.commissioning.snapshots.taking import take
from fieldbus_tools.commissioning.targets import DEFAULT_PLANT, TargetList, Targets, plant_path

_log = logging.getLogger("fieldbus")


@dataclass
class Snapshot:
    """What ``snapshot`` has read.

    Attributes:
        devices: Each device's settings, by its name.
        left_out: The plant's devices that are known only by a description file, and have no snapshot. These are all
            but the CANopen nodes, and the nodes that do not answer.
        replaced: The dated name under which an earlier file of the same name is kept, or None.
    """

    devices: dict[str, DeviceSnapshot] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    replaced: Path | None = None


@dataclass
class Restoration:
    """What ``restore`` has written, or would write.

    Attributes:
        plans: One for each device.
        backup: The file with the settings from before the restore. None while nothing has been written.
    """

    plans: list[RestorePlan]
    backup: Path | None = None

    @property
    def differences(self) -> list[Difference]:
        """The changes on all devices, each from its earlier value to the snapshot's."""
        return [change for plan in self.plans for change in plan.differences]

    @property
    def is_complete(self) -> bool:
        """False if a link cannot reach some of the snapshot's values, or a node has refused some."""
        return not any(plan.unreachable or plan.refused for plan in self.plans)


def snapshot(
    targets: TargetList = (),
    output: StrPath | None = None,
    *,
    plant: Plant | StrPath = DEFAULT_PLANT,
    everything: bool = False,
    trace: Trace | None = None,
    progress: Progress = quiet,
    stop: threading.Event | None = None,
) -> Snapshot:
    """Read the settings of devices, and save them in a file. Without ``everything``, this only reads.

    Args:
        targets: Names in the plant, URLs or connected devices. With none, the whole plant.
        output: The file to write, whole or not at all. A file that exists is kept under a dated name.
            A name that ends in ``.dcf`` takes one CANopen node, with the value of every readable entry.
        plant: A ``Plant``, or the path of its file.
        everything: Also read what must be selected first, such as banks and profiles. This takes control and
            needs the output off. The present settings are kept on the disk until they have been put back.
        trace: Called with one line for each telegram.
        progress: Called with what is being done, and the share that is over.
        stop: Set it to end the call early.

    Returns:
        The settings of each device.

    Raises:
        InputError: A target or the plant file is wrong, or the file cannot be written.
        NotSupportedError: A target is known only by a GSD or a DBC, or a DCF is asked of another link than CANopen.
        SafetyError: ``everything`` was asked for while an output is on.
        LinkError: A device does not answer. No file has been written.
        Stopped: ``stop`` was set. No file has been written.
    """
    result, progress, path = Snapshot(), stoppable(progress, stop), None if output is None else Path(output)
    check_output(path, plant_path(plant))
    with Targets(targets, plant, trace) as devices:
        if is_dcf(path) and (len(devices.names) > 1 or everything):
            raise InputError(
                "a DCF holds the present entries of only one CANopen node. Name one node, and leave out "
                "--all.",
                path,
            )
        for number, name in enumerate(devices.names):
            entry = None if targets or is_dcf(path) else devices.entry(name)
            if entry and entry.model is None and entry.description_file and not entry.eds:
                result.left_out.append(name)
                continue
            try:
                part = part_of(progress, number, len(devices.names))
                result.devices[name] = _take(devices[name], everything, part, path)
            except FieldbusError as error:
                if entry and entry.eds and isinstance(error, LinkError) and len(devices.names) > 1:
                    _log.warning("%s", error)
                    result.left_out.append(name)
                    continue
                if len(devices.names) > 1:
                    error.add_note(f"No file was written. To leave {name} out, name the other devices.")
                raise
    if not result.devices:
        raise InputError("there is no device whose settings could be saved.", plant_path(plant))
    if path:
        result.replaced = keep_copy(path)
        write_snapshot(path, result.devices.values())
    return result


def _take(device: Device, everything: bool, progress: Progress, path: Path | None) -> DeviceSnapshot:
    if is_dcf(path) or device.model.objects.needs_consent:
        from fieldbus_tools.commissioning.snapshots.nodes import take_node

        return take_node(device, progress)
    return take(device, everything=everything, progress=progress, beside=path)


def _for_device(saved: DeviceSnapshot, device: Device) -> DeviceSnapshot:
    """A DCF becomes an ordinary snapshot for a device whose series we know, so that all its rules hold."""
    if device.model.objects.needs_consent and not holds_entries(saved):
        raise SafetyError(
            f"{device.name} is {with_article(device.model.name)}, "
            f"but the snapshot is of {with_article(saved.model)}."
        )
    if device.model.objects.needs_consent or saved._dcf is None:
        return saved
    from fieldbus_tools.commissioning.snapshots.nodes import as_settings

    return as_settings(saved, device, take(device))


def diff(
    path: StrPath,
    other: StrPath | Device | None = None,
    *,
    plant: Plant | StrPath = DEFAULT_PLANT,
    source: str | None = None,
    everything: bool = False,
    trace: Trace | None = None,
    progress: Progress = quiet,
    stop: threading.Event | None = None,
) -> Comparison:
    """Compare a snapshot with another one, with a live device, or with the live plant.

    Args:
        path: The snapshot file, or a DCF.
        other: A second snapshot file, a name in the plant, a URL or a connected device. With None, each device of
            the file is compared with the plant's device of the same name.
        plant: A ``Plant``, or the path of its file.
        source: The file's device to compare, if the file has several and the names differ.
        everything: Also compare what must be selected first, as in ``snapshot``.
        trace: Called with one line for each telegram.
        progress: Called with what is being done, and the share that is over.
        stop: Set it to end the call early.

    Returns:
        The differences, and remarks on what was not compared.

    Raises:
        InputError: A file or a name is wrong.
        SafetyError: ``everything`` was asked for while an output is on.
        LinkError: A device does not answer.
        Stopped: ``stop`` was set.
    """
    saved = read_snapshot(path)
    if isinstance(other, os.PathLike) or (isinstance(other, str) and is_snapshot_file(other)):
        if is_dcf(path) != is_dcf(other):
            raise InputError(
                "a DCF holds raw values, so compare it with another DCF or with the live node.", other
            )
        return compare(_paired(saved, path, source, source) if source else saved, read_snapshot(other))
    result, pairs, progress = Comparison(), _paired(saved, path, other, source), stoppable(progress, stop)
    with Targets(other or list(pairs), plant, trace) as devices:
        for number, (name, wanted) in enumerate(pairs.items()):
            part = part_of(progress, number, len(pairs))
            device = devices[name]
            wanted = _for_device(wanted, device)
            if device.model.objects.needs_consent:
                from fieldbus_tools.commissioning.snapshots.node_plan import compare_node

                result.extend(compare_node(wanted, device, part))
            else:
                result.extend(compare_live(wanted, device, everything=everything, progress=part, beside=path))
    return result


def restore(
    path: StrPath,
    target: str | Device | None = None,
    *,
    plant: Plant | StrPath = DEFAULT_PLANT,
    source: str | None = None,
    dry_run: bool = False,
    backup: StrPath | None = None,
    auto_on: bool = False,
    save: bool = False,
    consent: bool = False,
    confirm: Callable[[Restoration], bool] | None = None,
    on_backup: Callable[[Path], object] | None = None,
    trace: Trace | None = None,
    progress: Progress = quiet,
    stop: threading.Event | None = None,
) -> Restoration:
    """Write a snapshot back: save the present settings, write what differs, and read it all back.

    The output must be off, and is never switched on. Another vendor's CANopen node gets no process data and no
    command, and an entry that it refuses stops nothing. Its plan lists both.

    Args:
        path: The snapshot file, or a DCF.
        target: A name in the plant, a URL or a connected device, of the same model. With None, each device of the
            file goes to the plant's device of the same name.
        plant: A ``Plant``, or the path of its file.
        source: The file's device to restore, if the file has several and the names differ.
        dry_run: Only make the plans, which takes no control and writes nothing.
        backup: Where the present settings go. By default, under a dated name beside ``path``. A backup never
            replaces a file: if this one exists, the backup gets a dated name beside it.
        auto_on: Also restore the settings that let the output come on by itself.
        save: Have a device that forgets its settings at power-off store them.
        consent: Allows writing to another vendor's node. A ``confirm`` that returns True does so too.
        confirm: Called with the plans before anything is written. Unless it returns True, nothing is.
        on_backup: Called with the backup's path once that is on the disk, before the first write.
        trace: Called with one line for each telegram.
        progress: Called with what is being done, and the share that is over.
        stop: Set it to end the call early.

    Returns:
        What was written, what was left as it is, and where the backup is.

    Raises:
        InputError: A file, a name or a value is wrong, or a value is above the plant's limits.
        SafetyError: An output is on, the model differs, consent is missing, or ``confirm`` said no.
        DeviceError: A device refuses a value.
        UnconfirmedError: A value reads back differently.
        LinkError: A device does not answer.
        Stopped: ``stop`` was set. Once writing has begun, a note on any of these errors names the backup.
    """
    pairs, progress = _paired(read_snapshot(path), path, target, source), stoppable(progress, stop)
    asked_for = None if backup is None else Path(backup)
    check_output(asked_for, Path(path), plant_path(plant))
    with Targets(target or list(pairs), plant, trace) as devices:
        result, beside = Restoration([]), Path(backup or path)
        for number, (name, saved) in enumerate(pairs.items()):
            part = part_of(progress, number, len(pairs))
            result.plans.append(
                _plan(_for_device(saved, devices[name]), devices[name], auto_on, part, beside)
            )
        if is_dcf(asked_for) and [plan.present._dcf is not None for plan in result.plans] != [True]:
            raise InputError("this backup cannot be a DCF. Give a name that ends in .toml.", asked_for)
        storing = [plan for plan in result.plans if save and plan.needs_storing]
        for plan in storing:  # the device might store that its output is on
            require_off(plan.device, "storing the settings")
        has_work = any(plan.has_work for plan in result.plans)
        if dry_run or not (storing or has_work):
            return result
        for plan in result.plans:
            if plan.has_work or plan in storing:
                check_consent(plan.device._access, "a restore", consent or confirm is not None)
        if confirm and not confirm(result):
            raise SafetyError("the restore was not confirmed, so nothing was written.")
        if has_work:
            # Selecting a section may overwrite the present settings for a while, so they are saved even before that.
            names = itertools.chain([asked_for] if asked_for else [], dated_names(beside, "before"))
            file = Backup(names, [plan.present for plan in result.plans])
            result.backup = file.path
            if on_backup:
                on_backup(file.path)
            _write(result.plans, file, progress)
        for plan in storing:
            plan.store()
    return result


def _plan(
    saved: DeviceSnapshot, device: Device, auto_on: bool, progress: Progress, beside: Path
) -> RestorePlan:
    if device.model.objects.needs_consent:
        from fieldbus_tools.commissioning.snapshots.node_plan import NodePlan

        return NodePlan(saved, device, progress)
    return RestorePlan(saved, device, auto_on=auto_on, progress=progress, beside=beside)


def _write(plans: list[RestorePlan], backup: Backup, progress: Progress) -> None:
    try:
        for number, plan in enumerate(plans):
            if plan.pending:
                plan.read_pending(part_of(progress, number, 2 * len(plans)))
                backup.update([plan.present for plan in plans])
        for number, plan in enumerate(plans, len(plans)):
            plan.write(part_of(progress, number, 2 * len(plans)))
    except (FieldbusError, KeyboardInterrupt) as error:
        note = f"The restore is not complete. Run it again, or go back by restoring {backup.path}."
        error.add_note(note)
        if isinstance(error, KeyboardInterrupt):  # the notes of a Ctrl-C are not shown
            _log.warning("%s", note)
        raise


def is_snapshot_file(word: str) -> bool:
    """Whether a word that could also be a device's name or URL means a file."""
    return "://" not in word and (word.lower().endswith((".toml", ".dcf")) or os.path.isfile(word))  # noqa: PTH113


def _paired(
    saved: Mapping[str, DeviceSnapshot], path: StrPath, target: str | Device | None, source: str | None
) -> dict[str, DeviceSnapshot]:
    """For each live device, by name or URL, its part of the file."""
    if source is not None and source not in saved:
        raise InputError(f"there is no device {source!r}.{did_you_mean(source, saved)}", path)
    if target is None:
        chosen = {name: device for name, device in saved.items() if source in (None, name)}
        if urls := [name for name in chosen if "://" in name]:
            raise InputError(
                f"this snapshot was taken from {urls[0]}, not from a plant. Give the TARGET too.", path
            )
        return chosen
    live = target if isinstance(target, str) else target.name
    name = source or (next(iter(saved)) if len(saved) == 1 else live)
    if name not in saved:
        raise InputError(f"choose the device for {live} with --from. The file has: {', '.join(saved)}.", path)
    return {live: saved[name]}
