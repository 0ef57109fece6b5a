"""``run``: a profile from its file to its end."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal

from fieldbus import Device, Plant, load_plant
from fieldbus.device.guards import check_consent
from fieldbus.errors import DeviceError, FieldbusError, InputError, SafetyError
from fieldbus.files import StrPath, exists
from fieldbus.links.address import Trace
from fieldbus.links.reporting import log
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.control import Control, inherited_set_values
from fieldbus_tools.commissioning.profile.checking import check_playable
from fieldbus_tools.commissioning.profile.conditions import Condition, ConditionError, ConditionParser
from fieldbus_tools.commissioning.profile.documents import Documenter, Documents
from fieldbus_tools.commissioning.profile.on_device import OnDevicePlayer
from fieldbus_tools.commissioning.profile.playing import RAMP_INTERVAL, HostPlayer
from fieldbus_tools.commissioning.profile.results import DeviceRun, RunResult
from fieldbus_tools.commissioning.profile.runner import ProfileRunner
from fieldbus_tools.commissioning.profile.steps import Step, steps_of
from fieldbus_tools.commissioning.profile.supervisor import Supervisor
from fieldbus_tools.commissioning.profile.timeline import Timeline
from fieldbus_tools.commissioning.profile.tracks import Track, device_names, read_sheet, tracks_of, with_names
from fieldbus_tools.commissioning.progress import Progress, quiet, stoppable
from fieldbus_tools.commissioning.targets import DEFAULT_PLANT, Targets, is_url, plant_path
from fieldbus_tools.sheets.cells import Notation

MAX_REPEAT = 1_000_000

_DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}


def run(
    profile: StrPath,
    target: str | Device | None = None,
    *,
    plant: Plant | StrPath = DEFAULT_PLANT,
    dry_run: bool = False,
    ramp: bool = False,
    interval: float = RAMP_INTERVAL,
    decimal: Literal["point", "comma"] | None = None,
    on_device: bool = False,
    start: bool = False,
    first_bank: int = 1,
    stop_if: str | Sequence[str] = (),
    repeat: int = 1,
    record: StrPath | None = None,
    record_interval: float = 0.0,
    excel: Literal["de"] | None = None,
    overwrite: bool = False,
    report: StrPath | None = None,
    project: str = "",
    customer: str = "",
    tester: str = "",
    consent: bool = False,
    confirm: Callable[[RunResult], bool] | None = None,
    on_result: Callable[[RunResult], object] | None = None,
    progress: Progress = quiet,
    stop: threading.Event | None = None,
    trace: Trace | None = None,
) -> RunResult:
    """Check a whole profile, and then play it. **This switches outputs on where the profile says so.**

    After any error, Ctrl-C or ``stop``, each output that the profile switches is switched off first.
    If that fails, the log and the error say that the output may still be on.
    The record and the report are written however the run ends.

    Args:
        profile: The CSV or .xlsx file.
        target: A device's name in the plant, a URL or a connected ``Device``. With None, the headings name
            devices of the plant, as in ``psu1.voltage_set``.
        plant: A ``Plant``, or the path of its file.
        dry_run: Only check, and write nothing.
        ramp: Ramp to every row whose ``ramp`` cell does not say otherwise.
        interval: Seconds between two writes of a ramp.
        decimal: The file's decimal mark, which settles numbers such as ``1.500``.
        on_device: Load the profile into the device, which then keeps the time itself.
        start: With ``on_device``, also switch on, and watch the program to its end.
        first_bank: With ``on_device``, the first bank that a sequence may overwrite.
        stop_if: Conditions such as ``"bms.Cells.MaxTemperature>45"``, on any device of the plant. When one is
            met, the outputs of the profile's devices go off.
        repeat: How many times the profile is played.
        record: A ``.csv`` or ``.parquet`` file for the readings, with the cycle and the step.
        record_interval: Seconds between two rows of a device in the record. With 0, each reading gets a row.
        excel: ``"de"`` writes the record for German Excel.
        overwrite: Replace the record if it exists.
        report: An ``.html`` file for the curves, and the figures of each step and cycle.
        project: For the head of the report.
        customer: For the head of the report.
        tester: For the head of the report.
        consent: Allows writes to another vendor's device. A ``confirm`` that says yes allows them too.
        confirm: Called with the checked profile before anything is written. It returns whether to go on.
            The same object gets the steps and the cycles later, even if the run is cut short.
        on_result: Called with the result of a run. If it fails, the outputs that the run left on go off.
        progress: Told what is being done, and the share of the time that is over.
        stop: Set it, from any thread, to end the run.
        trace: Called with one line for each telegram.

    Returns:
        What the profile asks of each device, how each has ended, and the figures of the steps and cycles.

    Raises:
        InputError: A cell, an argument or the plant file is wrong, or a device cannot play the profile.
            Or the record or the report cannot be written.
        ConditionError: One of ``stop_if`` is met, or a value that a condition needs is missing or stale.
        SafetyError: A device's state forbids the run, or ``confirm`` said no.
        DeviceError: A device refused, tripped, restarted or was changed by somebody else.
        LinkError: A device did not answer.
        Stopped: ``stop`` was set.
    """
    guards = [stop_if] if isinstance(stop_if, str) else list(stop_if)
    _check_options(interval, decimal, repeat, on_device, start, bool(guards or record or report))
    head = {"Project": project, "Customer": customer, "Tester": tester, "Profile": Path(profile).name}
    documents = Documents(
        Path(record) if record else None,
        record_interval,
        excel,
        overwrite,
        Path(report) if report else None,
        head,
    )
    documents.check(Path(profile), plant_path(plant))
    sheet, mark = read_sheet(profile), _DECIMAL_MARKS[decimal]
    target_name = target.name if isinstance(target, Device) else target
    if target_name:
        sheet = with_names(sheet, [target_name])
    elif any(not is_url(name) for name in device_names(sheet, None)):
        plant = _loaded(plant)
        sheet = with_names(sheet, plant.devices if isinstance(plant, Plant) else ())
    names = device_names(sheet, target_name)
    with Targets(target or names, plant, trace) as targets:
        devices = {name: targets[name] for name in names}
        tracks = tracks_of(sheet, devices, decimal=mark, ramp=ramp)
        parser = ConditionParser(devices, lambda: _plant_names(targets, plant), targets.__getitem__)
        steps = steps_of(tracks, parser)
        _check_steps(steps, tracks[0], repeat, on_device)
        timeline = Timeline(steps, tracks[0].duration, repeat)
        stops = [each for text in guards for each in _guard(text, parser, tracks, mark)]
        supervisor = Supervisor(
            timeline, list(devices.values()), stops, targets.plant, bool(record or report)
        )
        players = [OnDevicePlayer(track, first_bank) for track in tracks if on_device]
        for track in [] if on_device else tracks:
            check_playable(track, repeat)
        parts = {track.device: _part_of(track, start) for track in tracks}
        for player in players:
            part = parts[player.device]
            part.program, part.unplayed_line = player.program.description, player.unplayed_line()
        result = RunResult(
            len(sheet.rows),
            tracks[0].duration,
            {device.name: part for device, part in parts.items()},
            repeat,
            list(dict.fromkeys(condition.text for step in steps for condition in step.until)),
            list(dict.fromkeys(condition.text for condition in supervisor.stop_if)),
        )
        if dry_run:
            supervisor.check_before_start()
            return result
        for device in devices.values():
            check_consent(device._access, "a profile", consent or confirm is not None)
        if confirm and not confirm(result):
            raise SafetyError("the run was not confirmed, so nothing was written.")
        tell = stoppable(progress, stop)
        tell("Starting", 0)
        _check_conditions(supervisor, [device for device, part in parts.items() if part.was_on])
        documenter = Documenter(documents, result, supervisor, targets.plant)

        def finish() -> None:
            documenter.finish()
            if on_result:
                on_result(result)

        ends_on: dict[Device, Value | None]
        with documenter.finishing_after_error(), contextlib.ExitStack() as stack:
            if on_device:
                ends_on = {player.device: start and player.ends_on for player in players}
                for player in players:
                    stack.enter_context(player.settings_kept(tell))
                    player.load()
                if start:
                    ProfileRunner(players, supervisor, stop).run(progress)
            else:
                ends_on = {track.device: next(reversed(track.values("output")), None) for track in tracks}
                senders = [HostPlayer(track, interval, timeline) for track in tracks]
                with _warning_of_outputs_left_on(tracks):
                    ProfileRunner(senders, supervisor, stop).run(progress)
                for part, sender in zip(parts.values(), senders, strict=True):
                    part.late, part.skipped = sender.late, sender.skipped
            _conclude(parts, ends_on, finish)
    return result


def _check_options(
    interval: float, decimal: str | None, repeat: int, on_device: bool, start: bool, is_watched: bool
) -> None:
    if start and not on_device:
        raise InputError("--start needs --on-device.")
    if not interval >= 0.001:
        raise InputError("--interval must be 1 ms or more.")
    if decimal not in _DECIMAL_MARKS:
        raise InputError(f"--decimal must be 'point' or 'comma', not {decimal!r}.")
    if type(repeat) is not int or not 1 <= repeat <= MAX_REPEAT:
        raise InputError(f"--repeat must be a whole number from 1 to {MAX_REPEAT}.")
    if on_device and repeat > 1:
        raise InputError("a device runs its program only once. Leave out --repeat or --on-device.")
    if on_device and not start and is_watched:
        raise InputError("with --on-device, --stop-if, --record and --report need --start.")


def _loaded(plant: Plant | StrPath) -> Plant | StrPath:
    """The plant, or the path as it is if there is no such file."""
    return plant if isinstance(plant, Plant) or not exists(plant) else load_plant(plant)


def _plant_names(targets: Targets, plant: Plant | StrPath) -> list[str]:
    """A run on a URL needs the plant only once a condition names a device."""
    if targets.plant is None and isinstance(loaded := _loaded(plant), Plant):
        targets.plant = loaded
    return list(targets.plant.devices) if targets.plant else []


def _guard(
    text: str, parser: ConditionParser, tracks: Sequence[Track], mark: str | None
) -> tuple[Condition, ...]:
    try:
        return parser.parse(text, [track.device for track in tracks], Notation.stated(mark) if mark else None)
    except InputError as error:
        raise InputError(f"--stop-if: {error}") from None


def _check_steps(steps: Sequence[Step], track: Track, repeat: int, on_device: bool) -> None:
    if repeat > 1 and track.duration <= 0:
        message = "the profile takes no time, so it cannot be repeated. Add a row with the time of its end."
        raise InputError(message, track.sheet.path)
    if on_device and (line := next((step.line for step in steps if step.until), None)):
        message = "a device cannot end a step on a condition. Run this profile without --on-device."
        raise InputError(message, track.sheet.path, line)


def _check_conditions(supervisor: Supervisor, found_on: Sequence[Device]) -> None:
    """If a condition stops the run before its start, the outputs that are on already go off too."""
    try:
        supervisor.check_before_start()
    except ConditionError as error:
        _switch_off_after(error, found_on)
        raise


def _switch_off_after(error: BaseException, devices: Iterable[Device]) -> None:
    for device in devices:
        control = Control(device)
        control.live = True
        with contextlib.suppress(KeyboardInterrupt):
            control.switch_off_after(error)


def _part_of(track: Track, start: bool) -> DeviceRun:
    device = track.device
    on_at = next((point.time for point in track.points if point.values.get("output")), None)
    written = {name for point in track.points if point.time <= (on_at or 0) for name in point.values}
    return DeviceRun(
        {name: track.values(name) for name in track.columns},
        {name: device.field(name) for name in track.columns},
        on_at,
        inherited_set_values(device, written) if start or on_at is not None else "",
        bool(device.peek("output")),
    )


@contextlib.contextmanager
def _warning_of_outputs_left_on(tracks: Sequence[Track]) -> Iterator[None]:
    """A failed run leaves an output on that it found on and does not switch."""
    found_on = [t.device for t in tracks if "output" not in t.columns and t.device.peek("output")]
    try:
        yield
    except BaseException as error:
        for device in (track.device for track in tracks if track.device.model.objects.needs_consent):
            log.warning("%s cannot be switched off, and keeps the last values of the profile.", device.name)
        for device in found_on:
            with contextlib.suppress(FieldbusError):
                if not device.peek("output"):
                    continue
            text = f"{device.name}'s output was on before the profile, and was not switched off."
            if isinstance(error, FieldbusError):
                error.add_note(text)
            else:
                log.warning("%s", text)
        raise


def _conclude(
    parts: Mapping[Device, DeviceRun], ends_on: Mapping[Device, Value | None], then: Callable[[], object]
) -> None:
    """Read how each output ends. ``ends_on`` has None for an output that the profile does not switch.

    A failure here or in ``then`` is a failure of the run, so it switches off as well.
    """
    left_on = {device for device, is_on in ends_on.items() if is_on}
    try:
        for device, part in parts.items():
            is_on = device.peek("output")
            part.is_on = None if is_on is None else bool(is_on)
            if is_on and ends_on[device] is False:
                left_on.add(device)
                raise DeviceError(
                    f"{device.name}'s output came on without a command at the end of the profile."
                )
        then()
    except BaseException as error:
        _switch_off_after(error, left_on)
        raise
