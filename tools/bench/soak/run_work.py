"""Profiles, played as ``fieldbus run`` plays them. Each ends with the output off."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import fieldbus
from bench.soak.station import UNNOTICED, Station
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning import run

_CURRENT, _STEP = 5, 6
_TWO_PULSES = f"""time,current_set,output
0,{_CURRENT},on
0.05,{_CURRENT},on
0.4,{_CURRENT},off
0.45,{_CURRENT},on
0.5,{_CURRENT},off
"""
_WITH_STEP = _TWO_PULSES.replace(f"0.05,{_CURRENT}", f"0.05,{_STEP}")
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
        station.counts["runs"] += 1
        station.may_come_on, station.current_at_on = True, _CURRENT
        if error := station.attempt(lambda: run(path, device, decimal="point", progress=progress)):
            station.settle()
    return error


def run_with_hindered_off(station: Station, device: fieldbus.Device) -> None:
    station.expect_off(_play(station, device, _TWO_PULSES, station.hinder_the_off))


def run_with_ctrl_c(station: Station, device: fieldbus.Device) -> None:
    def interrupt() -> None:
        station.hinder_the_off()
        raise KeyboardInterrupt

    station.expect_off(_play(station, device, _LONG_HOLD, interrupt))


@contextlib.contextmanager
def _after_write(station: Station, name: str, value: float, event: Callable[[], None]) -> Iterator[None]:
    """Let an event follow at once on the first write of a value, once the output has come on."""
    virtual = station.virtual
    others, first = virtual.write_listeners, virtual.times_switched_on + 1

    def listen(values: Mapping[str, Value]) -> None:
        if name in values and round(float(values[name])) == value and virtual.times_switched_on == first:
            virtual.write_listeners = others
            event()

    virtual.write_listeners = [*others, listen]
    try:
        yield
    finally:
        virtual.write_listeners = others


def run_with_second_program(station: Station, device: fieldbus.Device) -> None:
    """It changes the current as the pause begins. The second pulse must not come on with that."""
    with _after_write(
        station, "output", False, lambda: station.virtual.second_program(current_set=_CURRENT + 3)
    ):
        station.expect_off(_play(station, device, _TWO_PULSES))


def _expect_a_stop(station: Station, device: fieldbus.Device, event: Callable[[], None]) -> str:
    """The event follows the step within the first pulse, so it comes before the last look at that pulse."""
    has_happened = False

    def act() -> None:
        nonlocal has_happened
        if station.truth("output"):  # a late step is written after the off
            station.current_at_on = None
            event()
            has_happened, station.may_come_on = True, False

    with _after_write(station, "current_set", _STEP, act):
        error = _play(station, device, _WITH_STEP)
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
