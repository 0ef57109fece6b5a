"""A virtual IF-G1 or IF-E1: the manual's commands in front of a virtual device."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Sequence

from fieldbus.ea.messages import ALARM_BUFFER
from fieldbus.ea.scpi import commands
from fieldbus.ea.scpi.replies import format_errors, format_quantity
from fieldbus.ea.scpi.sim import set_values
from fieldbus.ea.scpi.sim.averaging import MAX_COUNT, Averaging
from fieldbus.ea.scpi.sim.status import OPERATION_COMPLETE, QUEUE_LENGTH, Register, Status
from fieldbus.ea.scpi.syntax import Command, ScpiError, parse_integer, parse_message, parse_switch
from fieldbus.ea.virtual.base import VirtualEa
from fieldbus.errors import NotSupportedError
from fieldbus.objects.alarm import Alarm
from fieldbus.virtual.base import RefusalError

_EXTRA_PARAMETER, _MISSING_PARAMETER, _UNDEFINED = -108, -109, -113
_NO_OBJECT, _WRONG_LENGTH, _WRONG_NODE, _OVERRUN = -220, -223, -240, -363
_ACTUAL = {"voltage": "V", "current": "A", "power": "W"}
_OPERATION_BITS = {"local": 1 << 8, "remote": 1 << 9, "external": 1 << 10}
_OWNERS = {"remote": "REMOTE", "local": "LOCAL", "external": "LOCAL"}
_MASKS = ("enable", "rising", "falling")
_IDENTITY = ("user_text", "manufacturer", "device_type", "serial_number", "firmware")


class Card:
    """``tunnel`` holds the forms of ``SYST:DATA`` that it takes: ``short``, ``node``, both or none."""

    def __init__(self, device: VirtualEa, node: int, tunnel: Collection[str]):
        self.device = device
        self._node, self._tunnel = node, tunnel
        self._switch = commands.field_commands(device.objects.kind, tunnel=False)["output"]
        self.boot()

    def boot(self) -> None:
        """Start afresh, as after a power cut."""
        self._status, self._averaging = Status(), Averaging()
        self._standing: Collection[Alarm] = ()

    def see_alarms(self, standing: Collection[Alarm]) -> None:
        """Queue those of the device's alarms that are new."""
        for alarm in standing:
            if alarm not in self._standing:
                self._status.report(commands.alarm_number(alarm))
        self._standing = standing

    def tick(self) -> None:
        """Look at the device, as the card does every 20 ms."""
        self._look()
        if self._averaging.is_sampling and self._averaging.add(self._actual_values()):
            self._status.events |= OPERATION_COMPLETE

    def overrun(self) -> None:
        """Note that a message was too long."""
        self._status.report(_OVERRUN)

    def status_byte(self) -> int:
        """Answer a serial poll."""
        self._look()
        return self._status.take_status_byte()

    def execute(self, message: str) -> str | None:
        """Carry out a message up to its first error, and give the reply to its queries, if any."""
        answers = []
        try:
            for command in parse_message(message, commands.headers()):
                self._look()
                answers.append(self._run(command))
        except ScpiError as error:
            self._status.report(error.code)
        except RefusalError as refusal:
            self._status.report(commands.error_for(refusal.reason))
        except NotSupportedError:  # a user's own list may lack the value
            self._status.report(_UNDEFINED)
        self._look()
        return ";".join(filter(None, answers)) or None

    def written_by(self, message: str) -> list[str]:
        """The names of the fields that a message writes, up to its first error."""
        fields = commands.field_commands(self.device.objects.kind, tunnel=False)
        names: list[str] = []
        with contextlib.suppress(ValueError):
            for command in parse_message(message, commands.headers()):
                if command.name == "data_set":
                    length, *rest = (parse_integer(argument, 0, 255) for argument in command.arguments)
                    number, *data = rest[-length - 1 :]
                    names += self.device.fields_written(number, None, bytes(data))
                elif not command.is_query:
                    names += [field for field, name in fields.items() if name == command.name]
        return names

    @property
    def _location(self) -> str:
        if "control_location" in self.device.objects:
            return str(self.device.get("control_location"))
        return "remote" if "remote" in self.device.objects and self.device.get("remote") else "free"

    def _look(self) -> None:
        self._status.operation.update(_OPERATION_BITS.get(self._location, 0))
        self._status.forget_ended_causes()

    def _run(self, command: Command) -> str | None:
        name, arguments = command.name, command.arguments
        if name in ("output", "input") and name != self._switch:
            return None
        if name in ("data_set", "data_request"):
            return self._through_tunnel(name, [parse_integer(argument, 0, 255) for argument in arguments])
        takes_one = not command.is_query and name not in ("reset", "trigger", "clear")
        if len(arguments) != takes_one:
            raise ScpiError(_EXTRA_PARAMETER if arguments else _MISSING_PARAMETER)
        if command.is_query:
            return str(self._query(name))
        self._obey(name, *arguments)
        return None

    def _register(self, group: str) -> Register:
        return self._status.operation if group == "operation" else self._status.questionable

    def _query(self, name: str) -> str | int:
        device, group, part = self.device, *name.partition(".")[::2]
        if group in set_values.GROUPS:
            return set_values.read_set_value(device, name)
        match group:
            case "identity":
                told = [device.get(field) if field in device.objects else "" for field in _IDENTITY]
                return ",".join([*told, "0", "V0.00"])
            case "measure":
                return self._measure(part)
            case "output" | "input":
                return int(device.get("output"))
            case "lock":
                return int(self._location == "remote")
            case "owner":
                return _OWNERS.get(self._location, "NONE")
            case "version":
                return "1999.0"
            case "average_count":
                return self._averaging.count
            case "average_auto" | "average_state":
                return int(self._averaging.repeats if name == "average_auto" else self._averaging.is_on)
        return self._query_status(group, part)

    def _query_status(self, group: str, part: str) -> str | int:
        status = self._status
        match group:
            case "all_errors" | "next_error":
                return format_errors(status.take_errors(QUEUE_LENGTH if group == "all_errors" else 1))
            case "status_byte":
                return status.take_status_byte()
            case "events":
                events, status.events = status.events, 0
                return events
            case "event_enable" | "service_enable":
                return int(getattr(status, group))
            case "operation" | "questionable":
                value = int(getattr(self._register(group), part))
                if part == "event":
                    self._register(group).event = 0
                return value
        raise ScpiError(_UNDEFINED)

    def _obey(self, name: str, parameter: str = "") -> None:
        group, _, part = name.partition(".")
        match group:
            case _ if group in set_values.GROUPS:
                set_values.write_set_value(self.device, name, parameter)
            case "output" | "input":
                self.device.put(output=parse_switch(parameter))
            case "lock":
                self.device.put(remote=parse_switch(parameter))
            case "reset":
                self._reset()
            case "trigger":
                self._averaging.trigger()
            case "clear":
                self._status.clear()
            case "event_enable" | "service_enable":
                setattr(self._status, group, parse_integer(parameter, 0, 0xFF))
            case "operation" | "questionable" if part in _MASKS:
                setattr(self._register(group), part, parse_integer(parameter, 0, 0xFFFF) & 0x7FFF)
            case "average_count":
                self._averaging.count = parse_integer(parameter, 1, MAX_COUNT)
            case "average_auto":
                self._averaging.repeats = parse_switch(parameter, off="ONCE")
            case "average_state":
                self._averaging.switch(parse_switch(parameter))
            case _:
                raise ScpiError(_UNDEFINED)

    def _reset(self) -> None:
        self._averaging.switch(False)
        self.device.put(remote=True, output=False)
        if "acknowledge_alarms" in self.device.objects:
            self.device.put(acknowledge_alarms=True)
        else:
            with contextlib.suppress(RefusalError):
                self.device.read(ALARM_BUFFER)

    def _actual_values(self) -> list[float]:
        with self.device.lock:
            return [self.device.get(name) for name in _ACTUAL]

    def _measure(self, only: str) -> str:
        values = self._averaging.result if self._averaging.is_on else self._actual_values()
        if values is None:
            raise ScpiError(commands.EXECUTION_ERROR)
        pairs = zip(_ACTUAL.items(), values, strict=True)
        return ", ".join(format_quantity(value, unit) for (name, unit), value in pairs if only in ("", name))

    def _through_tunnel(self, name: str, numbers: Sequence[int]) -> str | None:
        if not self._tunnel:
            raise ScpiError(_UNDEFINED)
        if len(numbers) < 2:
            raise ScpiError(_MISSING_PARAMETER)
        length, *rest = numbers
        data_length = length if name == "data_set" else 0
        form = {1: "short", 2: "node"}.get(len(rest) - data_length)
        if form not in self._tunnel:
            raise ScpiError(_WRONG_LENGTH)
        if form == "node" and rest.pop(0) != self._node:
            raise ScpiError(_WRONG_NODE)
        number, *data = rest
        item = self.device.objects.at(number)
        if item is None:
            raise ScpiError(_NO_OBJECT)
        if name == "data_set":
            self.device.write(number, None, bytes(data))
            return None
        if not self.device.gives_length(item, length):
            raise ScpiError(_WRONG_LENGTH)
        return ",".join(map(str, self.device.read(number).ljust(length, b"\0")[:length]))
