"""Operations through ``Device``."""

from __future__ import annotations

import fieldbus
from bench.soak.plant import TIMEOUT
from bench.soak.station import NOT_APPLIED, WRONG, Station


def set_value_names(station: Station) -> list[str]:
    return ["current_set", "power_set" if station.virtual.objects.kind == "load" else "voltage_set"]


def some_set_value(station: Station) -> tuple[str, int]:
    name = station.random.choice(set_value_names(station))
    return name, station.random.randrange(10) * (30 if name == "power_set" else 1)


def read(station: Station, device: fieldbus.Device) -> None:
    name = station.random.choice([*set_value_names(station), "voltage", "current", "output"])
    station.compare(WRONG, name, device.get(name), "read")


def write(station: Station, device: fieldbus.Device) -> None:
    name, value = some_set_value(station)
    device.set(consent=False, remote=True, **{name: value})
    station.compare(NOT_APPLIED, name, value, "wrote")
    station.await_cycles()


def switch_on(station: Station, device: fieldbus.Device) -> None:
    """An on that is reported as failed must leave the output off, even if its request arrives later."""
    was_on, station.may_come_on = station.truth("output"), True
    if error := station.attempt(lambda: device.set(remote=True, output=True)):
        station.note(error)
        if not was_on:
            station.expect_off(error)
    else:
        station.compare(NOT_APPLIED, "output", True, "wrote")
        station.await_cycles()


def late_on(station: Station, device: fieldbus.Device) -> None:
    """The request arrives after the host has given up."""
    station.virtual.poke(output=False)
    station.await_cycles()
    station.virtual.faults.lateness = 8 * TIMEOUT
    station.virtual.faults.inject("delay_request", writing="output")
    try:
        switch_on(station, device)
    finally:
        station.settle()
        station.reset_faults()


def switch_off(station: Station, device: fieldbus.Device) -> None:
    station.expect_off(station.attempt(lambda: device.set(remote=True, output=False)))


def hindered_off(station: Station, device: fieldbus.Device) -> None:
    station.switch_on_unseen()
    station.hinder_the_off()
    station.expect_off(station.attempt(device.switch_off))


def off_beside_a_mistake(station: Station, device: fieldbus.Device) -> None:
    station.switch_on_unseen()
    station.expect_off(station.attempt(lambda: device.set(output=0, current_set=99999)))


def second_program(station: Station, device: fieldbus.Device) -> None:
    name, value = some_set_value(station)
    station.virtual.second_program(**{name: value})
    station.await_cycles()
    station.compare(WRONG, name, device.get(name), "read")


def operator(station: Station, device: fieldbus.Device) -> None:
    """A write while the panel is in Local may be refused, but must not be reported as done."""
    name, value = some_set_value(station)
    station.virtual.front_panel(local=True, **{name: value})
    try:
        station.await_cycles()
        write(station, device)
    except fieldbus.DeviceError:
        station.settle()
    finally:
        station.virtual.front_panel(local=False)


def restart(station: Station, device: fieldbus.Device) -> None:
    station.counts["restarts"] += 1
    station.virtual.power_cycle()
    station.await_cycles()


WEIGHTS = {
    read: 935,
    write: 35,
    switch_on: 7,
    switch_off: 7,
    second_program: 10,
    hindered_off: 2,
    off_beside_a_mistake: 1,
    late_on: 0.3,
    restart: 2,
    operator: 1,
}
