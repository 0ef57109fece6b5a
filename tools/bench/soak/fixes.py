"""Ways to take one safety measure out of the product, to show that the soak would notice its loss."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple
from unittest import mock

from bench.soak.station import LEFT_ON, NOT_APPLIED, OVERFLOW, UNNOTICED, WRONG
from fieldbus_tools.bridge.commands import Commands


class Fix(NamedTuple):
    """``prevents`` is the count that must rise. ``patches`` gives a stand-in for each dotted name."""

    prevents: str
    patches: Mapping[str, Callable[..., object]]


def _nothing(*arguments: object, **keys: object) -> None:
    pass


def _is_only_an_off(values: Mapping[str, object]) -> bool:
    return values.get("output") in (False,) and values.keys() <= {"output", "remote"}


def _one_effort(
    commands: Commands, name: str, *, is_retry: bool, effort: Any = Commands._switch_off
) -> object:
    call = effort(commands, name, is_retry=is_retry)
    call.add_done_callback(lambda _: commands.watchdogs[name].disarm())
    return call


_EXPECTED = "fieldbus_tools.commissioning.watching.ExpectedState"
FIXES = {
    "repeated-off": Fix(LEFT_ON, {"fieldbus.device.switching_off.SwitchOff._is_worth_another_try": _nothing}),
    "new-connection": Fix(
        LEFT_ON,
        {
            "fieldbus.links.serialport.SerialPort.reopen": _nothing,
            "fieldbus.links.canbus.CanHub._discard_after": _nothing,
        },
    ),
    "off-beside-a-mistake": Fix(LEFT_ON, {"fieldbus.device.device.asks_off": _is_only_an_off}),
    "bridge-off-beside-a-mistake": Fix(LEFT_ON, {"fieldbus_tools.live.device.asks_off": _is_only_an_off}),
    "off-after-failed-on": Fix(LEFT_ON, {"fieldbus.device.device.BaseDevice.switch_off_after": _nothing}),
    "watchdog-goes-on": Fix(LEFT_ON, {"fieldbus_tools.bridge.commands.Commands._switch_off": _one_effort}),
    "run-reads-values-back": Fix(WRONG, {f"{_EXPECTED}.changes": lambda *_: {}}),
    "run-watches-state": Fix(UNNOTICED, {f"{_EXPECTED}.check_state": _nothing}),
    "write-read-back": Fix(NOT_APPLIED, {"fieldbus.device.access.Access.confirm": lambda *_, **__: []}),
    "room-in-can-queue": Fix(
        OVERFLOW,
        {
            "fieldbus.links.can_queue.Pacer.delay": lambda *_: 0,
            "fieldbus.links.can_adapter.may_be_full_queue": _nothing,
        },
    ),
}


@contextlib.contextmanager
def without(name: str) -> Iterator[None]:
    """Take a fix out for a block. Raises ``AttributeError`` if the code that it patches has been renamed."""
    with contextlib.ExitStack() as stack:
        for target, stand_in in FIXES[name].patches.items():
            stack.enter_context(mock.patch(target, stand_in))
        yield
