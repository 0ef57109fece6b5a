"""Turns writes to a device's command registers into commands. A repeated write never switches anything on."""

from __future__ import annotations

import math
from collections.abc import Mapping
from concurrent.futures import Future

from fieldbus.errors import InputError
from fieldbus.objects.field import Field, Value
from fieldbus_tools.bridge.commands import Commands, Outcome, Status
from fieldbus_tools.bridge.modbus_clients import LONGEST_CYCLE, Client, Write
from fieldbus_tools.bridge.modbus_codec import number_of, value_of
from fieldbus_tools.live import SET_VALUES, LiveDevice
from fieldbus_tools.modbus_map import RUNNING, Block, Register
from fieldbus_tools.served import RESULTS

#: Seconds until a cyclic write is first tried again. The pause doubles with each try, up to the second figure.
FIRST_RETRY, LAST_RETRY = 1.0, 60.0
_BUTTONS = {"acknowledge": ("acknowledge_alarms", True), "go_local": ("remote", False)}
_NOT_NEW = (
    "{} was not written, because this client has not written 0 before it. Write 0 first. A client that has "
    "repeated the value, and then connects again, must keep the 0 for three cycles and at least 2 s."
)


def listed_value(device: LiveDevice, name: str) -> tuple[str, Field | None]:
    """The key of a listed name in the device's state, and its field. Without a model in the plant, they come late."""
    served = device.served
    own = served.name_of(name)
    is_known = served.objects is not None and served.objects.own_name(own) is not None
    return served.polled.get(own, own), served.objects.field(own) if served.objects and is_known else None


def _finished(outcome: Outcome) -> Future[Outcome]:
    done: Future[Outcome] = Future()
    done.set_result(outcome)
    return done


def _outcome(write: Write) -> Outcome | None:
    return write.call.result() if write.call and write.call.done() else None


def _has_paused(write: Write, now: float, longest: float = LAST_RETRY) -> bool:
    pause = min(FIRST_RETRY * 2 ** min(write.calls - 1, 10), longest)
    return not write.is_cyclic or now - write.called >= pause


class DeviceCommands:
    """The command registers of one device. Only the server's thread calls it."""

    def __init__(self, block: Block, commands: Commands):
        self._block, self._commands = block, commands
        self._name, self._device = block.entry.name, commands.live[block.entry.name]
        self._registers = {register.name: register for register in block.commands}
        self._calls: list[Future[Outcome]] = []
        self._result, self._done = RESULTS[Status.OK], 0

    def result(self) -> tuple[int, int]:
        """The code of the last command, and the count of those that have ended."""
        while self._calls and self._calls[0].done():
            self._result, self._done = RESULTS[self._calls.pop(0).result().status], self._done + 1
        return RUNNING if self._calls else self._result, self._done

    def write(
        self, client: Client, numbers: Mapping[str, float], now: float, mistake: Outcome | None = None
    ) -> list[Future[Outcome]]:
        """Take one request, and return its outcomes. If it has a ``mistake``, only its switch-off runs."""
        writes = {
            name: client.note((self._name, name), number, now)
            for name, number in numbers.items()
            if not (name == "keepalive" and self._block.common)
        }
        values: dict[str, Value] = {}
        for name, write in writes.items():
            try:
                values[name] = value_of(write.number, self._registers[name], self._field(name))
            except InputError as error:
                values[name], mistake = write.number, mistake or Outcome(Status.INVALID, str(error))
        if not self._block.common:
            answers = self._write_described(client, writes, values, now, mistake)
        else:
            answers = self._write_supply(client, writes, values, now, mistake)
        is_wrong = any(answer.done() and answer.result().status == Status.INVALID for answer in answers)
        if not mistake and not is_wrong:
            self._commands.keep_alive(self._name, client.name)
        return answers

    def refuse(
        self, client: Client, values: Mapping[str, object], outcome: Outcome, now: float
    ) -> Future[Outcome]:
        """The audit log hears of a refusal once, however often the client repeats its request."""
        key, told = (self._name, next(iter(values), "")), client.host.refusals
        (last, then), told[key] = told.get(key, (None, now)), (outcome, now)
        if last == outcome and now - then <= LONGEST_CYCLE:
            return _finished(outcome)
        return self._count(self._commands.refuse(self._name, values, client.name, outcome))

    def _write_supply(
        self,
        client: Client,
        writes: dict[str, Write],
        values: dict[str, Value],
        now: float,
        mistake: Outcome | None,
    ) -> list[Future[Outcome]]:
        output = writes.get("output")
        switches_on = bool(output and output.number == 1 and output.changed_from == 0)
        if output and output.number == 1 and not switches_on and not self._is_on(output):
            mistake = mistake or Outcome(Status.OUTDATED, _NOT_NEW.format("output = 1"))
            self._commands.keep_alive(self._name, client.name)
        others = {name: write for name, write in writes.items() if name not in ("output", *SET_VALUES)}
        due, blocked = self._guarded(others, now)
        mistake = mistake or blocked
        if output and output.number == 0 and self._is_off_due(output, now):
            due["output"] = output
        if mistake and "output" in due:
            return [self._run(client, values, {"output": due["output"]}, now, mistake)]
        if mistake:
            return [self.refuse(client, values, mistake, now)]
        settings = {name: writes[name] for name in SET_VALUES if name in writes}
        if switches_on or any(self._is_set_value_due(*each, now) for each in settings.items()):
            due |= settings
        if output and switches_on:  # with the set values that it writes cyclically in other requests
            for name in (name for name in SET_VALUES if name not in settings):
                if held := client.held((self._name, name), now):
                    try:
                        due[name], values[name] = held, value_of(held.number, self._registers[name], None)
                    except InputError as error:
                        return [self.refuse(client, values, Outcome(Status.INVALID, str(error)), now)]
            due["output"] = output
        request = dict(_BUTTONS.get(name, (name, values[name])) for name in due)
        if output and not request and output.number == 1 and not output.call and self._shown("remote") == 1:
            due, request = {"output": output}, {"remote": True}  # after a restart, this starts the watchdog
        if request:
            self._run(client, request, due, now, None)
        return [
            write.call for name, write in writes.items() if write.call and self._answers(name, write, due)
        ]

    def _write_described(
        self,
        client: Client,
        writes: dict[str, Write],
        values: dict[str, Value],
        now: float,
        mistake: Outcome | None,
    ) -> list[Future[Outcome]]:
        """Any of its values may switch something on, and a value that is held back must not hold up a 0."""
        if mistake:
            return [self.refuse(client, values, mistake, now)]
        due, blocked = self._guarded(writes, now)
        if due:  # a 0 that was refused for its neighbour's sake goes along
            due |= {name: write for name, write in writes.items() if write.number == 0}
            self._run(client, {name: values[name] for name in due}, due, now, None)
        answers = [write.call for write in writes.values() if write.call]
        return [self.refuse(client, values, blocked, now), *answers] if blocked else answers

    def _is_on(self, write: Write) -> bool:
        """Whether the output is on, or this write is still switching it on."""
        is_running = write.call is not None and not write.call.done()
        return is_running or self._shown("output") == 1

    def _answers(self, name: str, write: Write, due: Mapping[str, Write]) -> bool:
        """An output that is as the client wants it needs no word on an earlier try."""
        return name in due or name != "output" or self._shown(name) != write.number

    def _guarded(self, writes: Mapping[str, Write], now: float) -> tuple[dict[str, Write], Outcome | None]:
        """Those that are to run, and why another may not. Anything but 0 runs only as a change."""
        due, blocked = {}, None
        for name, write in writes.items():
            is_button = name in _BUTTONS and bool(self._block.common)
            if write.number == 0:
                is_due = not is_button and self._is_set_value_due(name, write, now)
            else:
                is_due = write.changed_from is not None
                is_in_force = write.call is not None and not self._is_undone(name, write)
                if not (is_due or is_in_force or self._shown(name) == write.number):
                    blocked = Outcome(Status.OUTDATED, _NOT_NEW.format(f"{name} = {write.number:g}"))
            if is_due:
                due[name] = write
        return due, blocked

    def _is_off_due(self, write: Write, now: float) -> bool:
        """A repeated 0 runs again unless the output is known to be off, and to stay so."""
        if write.call is None:
            return True
        if (outcome := _outcome(write)) is None:
            return False
        shown = self._shown("output")
        if shown == 0:
            return not write.is_cyclic and self._commands.is_busy(self._name)
        if shown == 1:
            return outcome.status == Status.OK or _has_paused(write, now, 5 * FIRST_RETRY)
        return _has_paused(write, now)

    def _is_set_value_due(self, name: str, write: Write, now: float) -> bool:
        """A cyclic client does not fight with another one over a set value, but it gets a failed one through."""
        if write.call is None:
            return True
        if (outcome := _outcome(write)) is None:
            return False
        if outcome.status == Status.OK:
            return not write.is_cyclic and self._is_undone(name, write)
        may_pass = outcome.status not in (Status.INVALID, Status.READ_ONLY) and not self._device.state.stale
        return not write.is_cyclic or (may_pass and _has_paused(write, now))

    def _is_undone(self, name: str, write: Write) -> bool:
        """Whether the device now shows something else than it did after this write."""
        outcome = _outcome(write)
        if outcome is None or outcome.written is None or (name in _BUTTONS and self._block.common):
            return False
        written, shown = number_of(outcome.written.values.get(name), self._field(name)), self._shown(name)
        return not (math.isnan(written) or math.isnan(shown) or math.isclose(written, shown, rel_tol=1e-6))

    def _is_listed(self, register: Register) -> bool:
        return register.is_float and not (self._block.common and register.name in SET_VALUES)

    def _field(self, name: str) -> Field | None:
        register = self._registers.get(name)
        return listed_value(self._device, name)[1] if register and self._is_listed(register) else None

    def _shown(self, name: str) -> float:
        """The device's last reading of a value, or NaN."""
        state = self._device.state
        return math.nan if state.is_stale(name) else number_of(state.values.get(name), self._field(name))

    def _run(
        self,
        client: Client,
        request: Mapping[str, object],
        due: Mapping[str, Write],
        now: float,
        mistake: Outcome | None,
    ) -> Future[Outcome]:
        call = self._count(self._commands.run(self._name, request, client.name, mistake))
        for write in due.values():
            write.call, write.called, write.calls = call, now, write.calls + 1
        for name in ("", *self._registers):
            client.host.refusals.pop((self._name, name), None)
        return call

    def _count(self, call: Future[Outcome]) -> Future[Outcome]:
        self.result()
        self._calls.append(call)
        return call
