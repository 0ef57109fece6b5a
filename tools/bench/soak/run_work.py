"""Profiles, played as ``fieldbus run`` plays them. Each ends with the output off."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path

import fieldbus
from bench.soak.station import UNNOTICED, Station
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning import profile

_CURRENT = 5
_TWO_PULSES = (
    f"time,current_set,output\n0,{_CURRENT},on\n0.25,{_CURRENT},off\n0.3,{_CURRENT},on\n0.35,{_CURRENT},off\n"
)
_LONG_HOLD = f"time,current_set,output\n0,{_CURRENT},on\n60,{_CURRENT},off\n"


def _play(
    station: Station, device: fieldbus.Device, text: str, in_first_pulse: Callable[[], None] | None = None
) -> str:
    """Play a profile, and return its error. ``in_first_pulse`` is called at most once, while the output is on."""
    virtual = station.virtual
    virtual.poke(output=False)
    station.await_cycles()
    first = virtual.times_switched_on + 1

    def progress(*_: object) -> None:
        nonlocal in_first_pulse
        with virtual.lock:
            if in_first_pulse and virtual.times_switched_on == first and station.truth("output"):
                act, in_first_pulse = in_first_pulse, None
                act()

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "profile.csv")
        path.write_text(text)
        tracks = profile.tracks_of(profile.read_sheet(path), {station.name: device}, decimal=".", ramp=False)
    profile.check_playable(tracks[0])
    station.counts["runs"] += 1
    station.may_come_on, station.current_at_on = True, _CURRENT
    if error := station.attempt(lambda: profile.play(tracks, progress=progress)):
        station.settle()
    return error


def run_with_hindered_off(station: Station, device: fieldbus.Device) -> None:
    station.expect_off(_play(station, device, _TWO_PULSES, station.hinder_the_off))


def run_with_ctrl_c(station: Station, device: fieldbus.Device) -> None:
    def interrupt() -> None:
        station.hinder_the_off()
        raise KeyboardInterrupt

    station.expect_off(_play(station, device, _LONG_HOLD, interrupt))


def run_with_second_program(station: Station, device: fieldbus.Device) -> None:
    """It changes the current as the pause begins. The second pulse must not come on with that."""
    virtual = station.virtual
    first = virtual.times_switched_on + 1

    def interfere(values: Mapping[str, Value]) -> None:
        if values.get("output") is False and virtual.times_switched_on == first:
            virtual.write_listeners = others
            virtual.second_program(current_set=_CURRENT + 3)

    others = virtual.write_listeners
    virtual.write_listeners = [*others, interfere]
    try:
        station.expect_off(_play(station, device, _TWO_PULSES))
    finally:
        virtual.write_listeners = others


def _expect_a_stop(station: Station, device: fieldbus.Device, event: Callable[[], None]) -> str:
    has_happened = False

    def act() -> None:
        nonlocal has_happened
        event()
        has_happened, station.may_come_on = True, False

    error = _play(station, device, _TWO_PULSES, act)
    if has_happened and not error:
        station.fail(UNNOTICED, "it ended with no error")
    return error


def run_with_trip(station: Station, device: fieldbus.Device) -> None:
    def trip() -> None:
        station.virtual.raise_alarm("OV")
        station.virtual.clear_alarm()

    try:
        station.expect_off(_expect_a_stop(station, device, trip))
    finally:
        station.virtual.power_cycle()  # which clears the alarm
        station.await_cycles()


def run_with_operator(station: Station, device: fieldbus.Device) -> None:
    """The operator takes over and switches on, which is also how a VE3PUID comes back from a restart.

    No host can switch off then, so the run only has to end with an error.
    """

    def take_over() -> None:
        station.virtual.front_panel(local=True, output=True)

    try:
        _expect_a_stop(station, device, take_over)
    finally:
        station.virtual.front_panel(local=True, output=False)
        station.virtual.front_panel(local=False)
        station.await_cycles()


RUNS = (run_with_hindered_off, run_with_ctrl_c, run_with_second_program, run_with_trip, run_with_operator)
