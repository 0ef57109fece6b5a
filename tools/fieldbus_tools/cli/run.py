"""``fieldbus run``."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import click

from fieldbus import Device
from fieldbus.errors import DeviceError, FieldbusError, InputError
from fieldbus.objects.field import Value
from fieldbus_tools.cli._commissioning import confirm, open_targets, showing_progress, stop_if_unattended
from fieldbus_tools.cli._options import json_option, plant_option, trace_option, yes_option
from fieldbus_tools.cli._output import counted, print_json, print_table, remark, wait_until_printed
from fieldbus_tools.cli._status import note_switching_on
from fieldbus_tools.commissioning import profile
from fieldbus_tools.commissioning.control import Control
from fieldbus_tools.commissioning.traits import inherited_set_values, peek
from fieldbus_tools.stopping import orderly_stop
from fieldbus_tools.values import parse_duration

_LATE = 0.25


def _span(track: profile.Track, name: str, plays: bool) -> str:
    field, values = track.device.field(name), track.values(name)
    if name == "output" and True in values:
        first = next(point.time for point in track.points if point.values.get(name))
        return f"{'SWITCHES ON' if plays else 'once started, on'} at {first:g} s, and ends {field.show(values[-1])}"
    if field.unit and values:
        return " to ".join(dict.fromkeys(field.show(bound(values)) for bound in (min, max)))
    return ", ".join(dict.fromkeys(map(field.show, values))) or "no value"


def _plan(track: profile.Track) -> dict[str, object]:
    """For each column, the least and the greatest value, or else the values that occur."""
    columns = {name: track.values(name) for name in track.columns}
    return {
        name: {"min": min(values), "max": max(values)}
        if values and track.device.field(name).unit
        else {"values": list(dict.fromkeys(values))}
        for name, values in columns.items()
    }


def _unset(track: profile.Track) -> str:
    """The device's own set values, as far as the profile switches on without having written them."""
    start = next((point.time for point in track.points if point.values.get("output")), 0)
    written = {name for point in track.points if point.time <= start for name in point.values}
    return inherited_set_values(track.device, written)


def _show(tracks: Sequence[profile.Track], start: bool, plays: bool, as_json: bool) -> None:
    rows, duration = len(tracks[0].sheet.rows), tracks[0].duration
    if as_json:
        print_json({"rows": rows, "duration": duration, "devices": {t.device.name: _plan(t) for t in tracks}})
    else:
        click.echo(f"{counted(rows, 'row')}, {duration:g} s")
        print_table((t.device.name, name, _span(t, name, plays)) for t in tracks for name in t.columns)
    for track in tracks:
        if (start or True in track.values("output")) and (held := _unset(track)):
            remark(f"{track.device.name} comes on with what it holds now: {held}.")
        if peek(track.device, "output"):
            remark(f"{track.device.name}'s output IS ON, so each value acts at once.")


def _may_be_on(device: Device) -> bool:
    try:
        return bool(peek(device, "output"))
    except FieldbusError:
        return True


def _play(tracks: Sequence[profile.Track], interval: float) -> None:
    found_on = [t.device for t in tracks if "output" not in t.columns and peek(t.device, "output")]
    try:
        with showing_progress(needs_terminal=True) as progress:
            timings = profile.play(tracks, interval=interval, progress=progress)
    except BaseException:
        for device in filter(_may_be_on, found_on):
            remark(f"{device.name}'s output was on before the profile, and was not switched off.")
        raise
    for track, timing in zip(tracks, timings, strict=True):
        if timing.skipped or timing.latest > _LATE:
            remark(
                f"warning: {track.device.name}'s link did not keep up: rows were up to {timing.latest:.2f} s "
                f"late, and {timing.skipped} gave way to later ones."
            )
    _conclude({track.device: next(reversed(track.values("output")), None) for track in tracks})


def _load(programs: Sequence[profile.Program], start: bool) -> None:
    with contextlib.ExitStack() as stack:
        for program in programs:
            remark(f"Saving {program.device.name}'s settings, and loading it.")
            stack.enter_context(program.settings_kept())
            program.load()
        if start:
            with showing_progress(needs_terminal=True) as progress:
                profile.play_programs(programs, progress=progress)
        else:
            remark("The profile is loaded, and not started. Start it at the panel, or give --start.")
        _conclude({program.device: start and program.ends_on for program in programs})


def _conclude(ends_on: Mapping[Device, Value | None]) -> None:
    """Say how each output ends. ``ends_on`` has None for an output that the profile does not switch.

    A failure here is a failure of the command, so it switches off as well.
    """
    doubtful = {device for device, is_on in ends_on.items() if is_on}
    try:
        for device, should_be_on in ends_on.items():
            is_on = peek(device, "output")
            if is_on and should_be_on is False:
                doubtful.add(device)
                raise DeviceError(f"{device.name}'s output came on unasked at the end of the profile.")
            remark(f"{device.name}: done. Its output is {'STILL ON' if is_on else 'off'}.")
        if doubtful:
            wait_until_printed()
    except BaseException as error:
        for device in doubtful:
            control = Control(device)
            control.live = True
            with contextlib.suppress(KeyboardInterrupt):
                control.rescue(error)
        raise


@click.command("run")
@click.argument("path", type=click.Path(path_type=Path), metavar="PROFILE.csv")
@click.argument("target", required=False)
@plant_option
@click.option("--dry-run", is_flag=True, help="Check the whole file, and write nothing.")
@click.option("--ramp", is_flag=True, help="Ramp to every row whose 'ramp' cell does not say otherwise.")
@click.option(
    "--interval", default="100ms", show_default=True, metavar="TIME", help="Between a ramp's writes."
)
@click.option("--decimal", type=click.Choice(["point", "comma"]), help="Settles numbers such as 1.500.")
@click.option("--on-device", is_flag=True, help="Load it into the function manager or the sequencer.")
@click.option("--start", is_flag=True, help="With --on-device: also SWITCH ON, and watch it to its end.")
@click.option("--first-bank", type=click.IntRange(0), default=1, help="The first bank that a sequence takes.")
@yes_option
@json_option
@trace_option
@orderly_stop()
def command(
    path: Path,
    target: str | None,
    plant_path: Path,
    dry_run: bool,
    ramp: bool,
    interval: str,
    decimal: str | None,
    on_device: bool,
    start: bool,
    first_bank: int,
    yes: bool,
    as_json: bool,
    trace: bool,
) -> None:
    """Play a profile of steps and ramps. The whole file is checked first.

    Its columns are time, in seconds from the start, and the values to set: voltage_set for a TARGET,
    or psu1.voltage_set with none. A row with yes in a 'ramp' column is reached by a ramp.
    Ctrl-C, an alarm, a restart, or a lost link or remote control ends the run and switches off.

    \b
    Example:
      fieldbus run examples/profile.csv "sim://PSI 9080-100" --yes
    """
    if start and not on_device:
        raise click.UsageError("--start goes with --on-device.")
    if (period := parse_duration(interval)) < 0.001:
        raise InputError("--interval must be 1 ms or more.")
    sheet = profile.read_sheet(path)
    names = profile.device_names(sheet, target)
    with open_targets(names, plant_path, trace) as devices:
        mark = {"point": ".", "comma": ",", None: None}[decimal]
        tracks = profile.tracks_of(sheet, {name: devices[name] for name in names}, decimal=mark, ramp=ramp)
        programs = [profile.program_for(track, first_bank=first_bank) for track in tracks if on_device]
        for track in [] if on_device else tracks:
            profile.check_playable(track)
        _show(tracks, start, start or not on_device, as_json)
        for program in programs:
            remark(f"{program.device.name}: {program.describe()}.{' Then it SWITCHES ON.' * start}")
            if line := program.unplayed_line():
                remark(
                    f"warning: {path}:{line}: this step takes no time, since the output goes off there. "
                    "Add a row with the time of its end."
                )
        if dry_run:
            return
        stop_if_unattended()
        confirm("Load this profile?" if on_device and not start else "Play this profile?", yes)
        note_switching_on(start or any(True in track.values("output") for track in tracks if not on_device))
        if on_device:
            _load(programs, start)
        else:
            _play(tracks, period)
