"""Many devices on a slow CAN bus, whose adapter holds only a few frames."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Sequence

import fieldbus
from bench.soak.station import OVERFLOW, WRONG, Station

_PAUSE = 2.0  # or else this bus would take most of the processor time
_FULL_QUEUE = "No buffer space"


def exercise_rig(plant: fieldbus.Plant, stations: Sequence[Station], take: Callable[..., bool]) -> None:
    """Sweep, and switch all off. Each device's part of that is one operation."""
    with plant.open(*(station.name for station in stations)) as rig:
        for station in stations:
            station.reset_faults()
        while all(take(is_first_turn=not stations[0].counts) for _ in range(2 * len(stations))):
            for station in stations:
                station.virtual.second_program(voltage_set=station.random.randrange(10), current_set=50)
                station.switch_on_unseen()
            readings = rig.sweep("voltage")
            for station in stations:
                with station.operation("sweep"):
                    reading = readings[station.name]
                    if reading.error is None:
                        station.compare(WRONG, "voltage", reading.values["voltage"], "read")
                    elif _FULL_QUEUE in str(reading.error):
                        station.fail(OVERFLOW, str(reading.error))
                    else:
                        raise reading.error
            _switch_all_off(rig, stations)
            time.sleep(_PAUSE)


def _switch_all_off(rig: fieldbus.Rig, stations: Sequence[Station]) -> None:
    with contextlib.ExitStack() as stack:
        for station in stations:
            stack.enter_context(station.operation("all off"))
        stations[0].random.choice(stations).hinder_the_off()
        errors = rig.switch_off()
        for station in stations:
            station.expect_off(str(errors[station.name] or ""))
