"""The plant as one table of Modbus registers that can be read and written."""

from __future__ import annotations

import bisect
import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future

from pymodbus.constants import ExcCodes

from fieldbus.clock import unix_time
from fieldbus_tools.bridge.commands import Commands, Outcome, Status
from fieldbus_tools.bridge.modbus_clients import Client
from fieldbus_tools.bridge.modbus_codec import UNUSED, float_words, number_of, words_float
from fieldbus_tools.bridge.modbus_commands import DeviceCommands, listed_value
from fieldbus_tools.bridge.settings import ModbusServer
from fieldbus_tools.modbus_map import Block

_VALID, _PARTLY_VALID = 1, 2
_COMMANDS_OFF = Outcome(Status.READ_ONLY, "Modbus has no login, so commands need ?commands=on in its URL.")


class _DeviceRegisters:
    def __init__(self, block: Block, commands: Commands, server: ModbusServer):
        self.block, self.commands = block, DeviceCommands(block, commands)
        self._device, self._low_first = commands.live[block.entry.name], server.low_word_first
        self._refusal = None if server.commands else _COMMANDS_OFF
        if server.commands and block.entry.name not in commands.writable:
            self._refusal = commands.read_only(block.entry.name, {})
        #: The command registers keep what was last written to them.
        self._words = [UNUSED] * block.size
        for register in block.commands:
            if not register.is_float:
                self._words[register.offset] = 0
        self._shown: object = None
        self._oldest = math.nan

    def read(self, start: int, end: int) -> list[int]:
        """All words of one answer come from one state."""
        words, (result, done) = self._words, self.commands.result()  # the state is no older than the result
        if self._device.state is not self._shown:
            self._show_state()
        words[2:4] = result, done & 0xFFFF
        words[4:6] = float_words(max(unix_time() - self._oldest, 0.0), low_first=self._low_first)
        return words[start:end]

    def _show_state(self) -> None:
        state = self._shown = self._device.state
        words, is_whole, times = self._words, True, []
        listed = ((each, *listed_value(self._device, each.name)) for each in self.block.listed_values)
        for register, key, field in (*((each, each.name, None) for each in self.block.common), *listed):
            number = math.nan if state.is_stale(key) else number_of(state.values.get(key), field)
            words[register.offset : register.end] = float_words(number, low_first=self._low_first)
            if math.isfinite(number):
                times.append(state.times[key])
            elif register not in self.block.common:  # no device has all of the common values
                is_whole = False
        words[0] = 0 if state.stale else _VALID if is_whole else _PARTLY_VALID
        words[1] = self._device.readings & 0xFFFF
        self._oldest = min(times, default=math.nan)

    def write(
        self, client: Client, start: int, words: Sequence[int], late: Outcome | None
    ) -> tuple[bool, list[Future[Outcome]]]:
        """Whether the request fits whole command registers, and its outcomes. ``start`` may be negative."""
        end, numbers, mistake = start + len(words), {}, None
        touched = [each for each in self.block.commands if each.offset < end and start < each.end]
        for register in touched:
            if register.offset < start or end < register.end:
                mistake = (
                    f"this is half of {register.name}. Write both registers in one request (function 16)."
                )
                continue
            own = words[register.offset - start : register.end - start]
            numbers[register.name] = (
                words_float(own, low_first=self._low_first) if register.is_float else own[0]
            )
        if not mistake and sum(each.end - each.offset for each in touched) < len(words):
            first = self.block.start + start
            mistake = f"not all of the registers {first} to {first + len(words) - 1} take commands."
        if self._refusal:
            return not mistake, [self.commands.refuse(client, numbers, self._refusal, time.perf_counter())]
        if not mistake:
            self._words[start:end] = words
        refusal = Outcome(Status.INVALID, mistake) if mistake else late
        return not mistake, self.commands.write(client, numbers, time.perf_counter(), refusal)


class Registers:
    """Holding and input registers are the same. Only the server's thread calls this."""

    def __init__(self, blocks: Sequence[Block], commands: Commands, server: ModbusServer):
        ordered = sorted(blocks, key=lambda block: block.start)
        self._devices = [_DeviceRegisters(block, commands, server) for block in ordered]
        self._ends = [block.end for block in ordered]

    def _within(self, address: int, count: int) -> Iterator[_DeviceRegisters]:
        index = bisect.bisect(self._ends, address)
        while index < len(self._devices) and self._devices[index].block.start < address + count:
            yield self._devices[index]
            index += 1

    def read(self, address: int, count: int) -> list[int] | ExcCodes:
        """A register of no device is an error, so that a device that was removed never looks valid."""
        words: list[int] = []
        for device in self._within(address, count):
            offset = address - device.block.start
            words += device.read(max(offset, 0), offset + count)
        return words if len(words) == count else ExcCodes.ILLEGAL_ADDRESS

    def write(
        self, client: Client, address: int, words: Sequence[int], late: Outcome | None
    ) -> tuple[bool, list[Future[Outcome]]]:
        """Whether the addresses are right, and the outcomes. ``late`` refuses all but a request to switch off."""
        parts = [
            device.write(client, address - device.block.start, words, late)
            for device in self._within(address, len(words))
        ]
        return bool(parts) and all(fits for fits, _ in parts), [call for _, calls in parts for call in calls]
