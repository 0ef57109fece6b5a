"""Commands to the bridge, at the point where all its protocols hand them over, and its watchdog."""

from __future__ import annotations

import time
from collections.abc import Mapping
from concurrent.futures import wait

from bench.soak.device_work import set_value_names, some_set_value
from bench.soak.plant import WATCHDOG
from bench.soak.station import NOT_APPLIED, WRONG, Station
from fieldbus_tools.bridge.commands import Outcome, Status
from fieldbus_tools.bridge.service import Bridge

_CLIENT = "soak"
#: Seconds, without stalls, after which an output that the watchdog has not switched off counts as left on.
_LONGEST_WAIT = 20.0


def await_online(station: Station, bridge: Bridge) -> bool:
    return station.wait_until(lambda: not bridge.live[station.name].state.stale, _LONGEST_WAIT)


def _command(station: Station, bridge: Bridge, values: Mapping[str, object]) -> Outcome:
    """The client stays alive meanwhile, so that the watchdog hides no lost command."""
    station.counts["bridge commands"] += 1
    future = bridge.commands.run(station.name, values, _CLIENT)
    while wait([future], WATCHDOG / 10).not_done:
        bridge.commands.keep_alive(station.name, _CLIENT)
    if future.result().status not in (Status.OK, Status.INVALID):
        station.note(future.result().error)
    return future.result()


def _switch_on(station: Station, bridge: Bridge) -> bool:
    watchdog = bridge.commands.watchdogs[station.name]
    station.wait_until(lambda: watchdog.client is None, _LONGEST_WAIT)  # an earlier command may have armed it
    station.virtual.poke(output=False)
    station.await_cycles()
    before, station.may_come_on = station.virtual.times_switched_on, True
    outcome = _command(station, bridge, {"output": True})
    station.may_come_on = False
    if outcome.status != Status.OK:
        _expect_off_soon(station)
    elif station.virtual.times_switched_on == before:
        station.fail(NOT_APPLIED, "output = on")
    return outcome.status == Status.OK


def _expect_off_soon(station: Station) -> None:
    station.wait_until(lambda: not station.truth("output"), _LONGEST_WAIT)
    station.expect_off()


def bridge_write(station: Station, bridge: Bridge) -> None:
    name, value = some_set_value(station)
    if _command(station, bridge, {name: value}).status == Status.OK:
        station.compare(NOT_APPLIED, name, value, "wrote")


def bridge_read(station: Station, bridge: Bridge) -> None:
    """After a second program's write, the second reading that the bridge calls newer must show it."""
    name, value = some_set_value(station)
    station.virtual.second_program(**{name: value})
    station.await_cycles()
    live = bridge.live[station.name]
    for _ in range(2):  # the first may have begun before the write
        since = time.time()
        if not station.wait_until(lambda: live.state.times.get(name, 0) > since, 3):  # noqa: B023 (called at once)
            return
    station.compare(WRONG, name, float(live.state.values[name]), "published")


def bridge_hindered_off(station: Station, bridge: Bridge) -> None:
    if _switch_on(station, bridge):
        station.hinder_the_off()
        station.expect_off(_command(station, bridge, {"output": False}).error)


def bridge_off_beside_a_mistake(station: Station, bridge: Bridge) -> None:
    if _switch_on(station, bridge):
        name = station.random.choice([*set_value_names(station), "reason"])
        station.expect_off(_command(station, bridge, {"output": 0, name: 99999}).error)


def watchdog_hindered(station: Station, bridge: Bridge) -> None:
    if _switch_on(station, bridge):
        station.hinder_the_off()
        _expect_off_soon(station)


def watchdog_in_local(station: Station, bridge: Bridge) -> None:
    """The panel is in Local when the watchdog trips, and is freed once the bridge has been refused."""
    if not _switch_on(station, bridge):
        return
    counts, refused = bridge.commands.counts, (station.name, Status.REFUSED)
    before = counts[refused]
    station.virtual.front_panel(local=True)
    station.wait_until(lambda: counts[refused] > before or not station.truth("output"), 3)
    station.virtual.front_panel(local=False)
    _expect_off_soon(station)


COMMANDS = (
    *(bridge_write, bridge_read, bridge_hindered_off, bridge_off_beside_a_mistake),
    *(watchdog_hindered, watchdog_in_local),
)
