"""``run``: a profile from its file to its end."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from fieldbus import Device, Plant
from fieldbus.errors import DeviceError, FieldbusError, InputError, SafetyError
from fieldbus.files import StrPath
from fieldbus.links.address import Trace
from fieldbus.links.reporting import log
from fieldbus.objects.field import Field, Value
from fieldbus_tools.commissioning.control import Control, inherited_set_values
from fieldbus_tools.commissioning.profile.checking import check_playable
from fieldbus_tools.commissioning.profile.on_device import OnDevicePlayer
from fieldbus_tools.commissioning.profile.playing import RAMP_INTERVAL, play, play_on_devices
from fieldbus_tools.commissioning.profile.sheet import read_sheet
from fieldbus_tools.commissioning.profile.tracks import Track, device_names, tracks_of
from fieldbus_tools.commissioning.progress import Progress, quiet, stoppable
from fieldbus_tools.commissioning.targets import DEFAULT_PLANT, Targets

_DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}


@dataclass
class DeviceRun:
    """One device's part in a run. The last three attributes are filled in when the run is over.

    Attributes:
        values: For each of its columns, the values in the order of the rows.
        fields: The type and the unit of each column.
        on_at: The time of the first row that switches its output on, in seconds, or None.
        inherited: In words, the set values that it comes on with although the profile has not written them.
        was_on: Whether its output was on before the run.
        program: With ``on_device``, in words, what the profile overwrites in the device.
        unplayed_line: With ``on_device``, the line of a last step that takes no time, or None.
        late: The seconds by which a row was sent late at most.
        skipped: The number of overdue rows that gave way to later ones.
        is_on: Whether its output is on at the end. None where that cannot be read.
    """

    values: dict[str, list[Value]]
    fields: dict[str, Field]
    on_at: float | None
    inherited: str
    was_on: bool
    program: str = ""
    unplayed_line: int | None = None
    late: float = 0.0
    skipped: int = 0
    is_on: bool | None = None


@dataclass
class RunResult:
    """A checked profile, and how its run went.

    Attributes:
        rows: The number of rows in the file.
        duration: The time of the last row, in seconds.
        devices: Each device's part, by its name.
    """

    rows: int
    duration: float
    devices: dict[str, DeviceRun]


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
    confirm: Callable[[RunResult], bool] | None = None,
    on_result: Callable[[RunResult], object] | None = None,
    progress: Progress = quiet,
    stop: threading.Event | None = None,
    trace: Trace | None = None,
) -> RunResult:
    """Check a whole profile, and then play it. **This switches outputs on where the profile says so.**

    After any error, Ctrl-C or ``stop``, each output that the profile switches is switched off first.
    If that fails, the log and the error say that the output may still be on.

    Args:
        profile: The CSV file.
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
        confirm: Called with the checked profile before anything is written. It returns whether to go on.
        on_result: Called with the result of a run. If it fails, the outputs that the run left on go off.
        progress: Told what is being done, and the share of the time that is over.
        stop: Set it, from any thread, to end the run.
        trace: Called with one line for each telegram.

    Returns:
        What the profile asks of each device, and how each has ended.

    Raises:
        InputError: A cell, an argument or the plant file is wrong, or a device cannot play the profile.
        SafetyError: A device's state forbids the run, or ``confirm`` said no.
        DeviceError: A device refused, tripped, restarted or was changed by somebody else.
        LinkError: A device did not answer.
        Stopped: ``stop`` was set.
    """
    if start and not on_device:
        raise InputError("--start goes with --on-device.")
    if not interval >= 0.001:
        raise InputError("--interval must be 1 ms or more.")
    if decimal not in _DECIMAL_MARKS:
        raise InputError(f"--decimal is 'point' or 'comma', not {decimal!r}.")
    sheet = read_sheet(profile)
    names = device_names(sheet, target.name if isinstance(target, Device) else target)
    with Targets(target or names, plant, trace) as targets:
        devices = {name: targets[name] for name in names}
        tracks = tracks_of(sheet, devices, decimal=_DECIMAL_MARKS[decimal], ramp=ramp)
        players = [OnDevicePlayer(track, first_bank) for track in tracks if on_device]
        for track in [] if on_device else tracks:
            check_playable(track)
        parts = {track.device: _part_of(track, start) for track in tracks}
        for player in players:
            part = parts[player.device]
            part.program, part.unplayed_line = player.program.description, player.unplayed_line()
        result = RunResult(len(sheet.rows), tracks[0].duration, {d.name: part for d, part in parts.items()})
        if dry_run:
            return result
        if confirm and not confirm(result):
            raise SafetyError("the run was not confirmed, so nothing was written.")
        report = stoppable(progress, stop)
        report("Starting", 0)
        ends_on: dict[Device, Value | None]
        with contextlib.ExitStack() as stack:
            for player in players:
                stack.enter_context(player.settings_kept(report))
                player.load()
            if on_device:
                ends_on = {player.device: start and player.ends_on for player in players}
                if start:
                    play_on_devices(players, progress=progress, stop=stop)
            else:
                ends_on = {track.device: next(reversed(track.values("output")), None) for track in tracks}
                with _warning_of_outputs_left_on(tracks):
                    timings = play(tracks, interval=interval, progress=progress, stop=stop)
                for part, timing in zip(parts.values(), timings, strict=True):
                    part.late, part.skipped = timing.latest, timing.skipped
            _conclude(parts, ends_on, lambda: on_result and on_result(result))
    return result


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
                raise DeviceError(f"{device.name}'s output came on unasked at the end of the profile.")
        then()
    except BaseException as error:
        for device in left_on:
            control = Control(device)
            control.live = True
            with contextlib.suppress(KeyboardInterrupt):
                control.switch_off_after(error)
        raise
