"""The plant as one table of Modbus registers that can be read and written."""

from __future__ import annotations

import bisect
import functools
import math
import struct
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future

from fieldbus.clock import unix_time
from fieldbus.objects.field import Value
from fieldbus_tools.bridge.commands import Commands, Outcome, Status
from fieldbus_tools.bridge.modbus_clients import Client
from fieldbus_tools.bridge.modbus_codec import UNUSED, float_bytes, number_of, words_float
from fieldbus_tools.bridge.modbus_commands import DeviceCommands, listed_value
from fieldbus_tools.bridge.settings import ModbusServer
from fieldbus_tools.modbus_map import Block

_VALID, _PARTLY_VALID = 1, 2
_COMMANDS_OFF = Outcome(Status.READ_ONLY, "Modbus has no login, so commands need ?commands=on in its URL.")
_HEADER = struct.Struct(">HHHH4s")


@functools.cache
def _common_bytes(low_first: bool) -> Callable[[Value | None], bytes]:
    """The encoder of common values. It remembers its results, since most values are those of the state before."""
    return functools.lru_cache(maxsize=2048)(lambda value: float_bytes(number_of(value), low_first))


class _DeviceRegisters:
    def __init__(self, block: Block, commands: Commands, server: ModbusServer):
        self.block, self.commands = block, DeviceCommands(block, commands)
        self._device, self._low_first = commands.live[block.entry.name], server.low_word_first
        self._refusal = None if server.commands else _COMMANDS_OFF
        if server.commands and block.entry.name not in commands.writable:
            self._refusal = commands.read_only(block.entry.name, {})
        #: The command registers keep what was last written to them.
        self._data = bytearray(UNUSED * block.size)
        for register in block.commands:
            if not register.is_float:
                self._data[2 * register.offset : 2 * register.end] = bytes(2)
        self._common_names = [register.name for register in block.common]
        self._common_bytes = _common_bytes(self._low_first)
        self._shown: object = None
        self._quality = self._life = 0
        self._oldest = math.nan

    def read(self, start: int, end: int) -> bytearray:
        """All words of one answer come from one state."""
        result, done = self.commands.result()  # the state is no older than the result
        if self._device.state is not self._shown:
            self._show_state()
        age = float_bytes(max(unix_time() - self._oldest, 0.0), self._low_first)
        _HEADER.pack_into(self._data, 0, self._quality, self._life, result, done & 0xFFFF, age)
        return self._data[2 * start : 2 * end]

    def _show_state(self) -> None:
        state = self._shown = self._device.state
        self._quality, self._life = 0 if state.stale else _VALID, self._device.readings & 0xFFFF
        names, missing = self._common_names, float_bytes(math.nan, self._low_first)
        parts = [*map(self._common_bytes, map(({} if state.stale else state.common).get, names))]
        times = [state.times[name] for name, part in zip(names, parts, strict=True) if part != missing]
        if parts:
            start = 2 * self.block.common[0].offset
            self._data[start : start + 4 * len(parts)] = b"".join(parts)
        for register in self.block.listed_values:
            key, field = listed_value(self._device, register.name)
            number = math.nan if state.is_stale(key) else number_of(state.values.get(key), field)
            self._data[2 * register.offset : 2 * register.end] = float_bytes(number, self._low_first)
            if math.isfinite(number):
                times.append(state.times[key])
            elif self._quality:  # a missing common value does not count, because no device has them all
                self._quality = _PARTLY_VALID
        self._oldest = min(times) if times else math.nan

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
            self._data[2 * start : 2 * end] = struct.pack(f">{len(words)}H", *words)
        refusal = Outcome(Status.INVALID, mistake) if mistake else late
        return not mistake, self.commands.write(client, numbers, time.perf_counter(), refusal)


class Registers:
    """Holding and input registers are the same. Only the server's thread calls this."""

    def __init__(self, blocks: Sequence[Block], commands: Commands, server: ModbusServer):
        ordered = sorted(blocks, key=lambda block: block.start)
        self._devices = [_DeviceRegisters(block, commands, server) for block in ordered]
        self._starts, self._ends = [block.start for block in ordered], [block.end for block in ordered]

    def _within(self, address: int, count: int) -> list[_DeviceRegisters]:
        return self._devices[
            bisect.bisect(self._ends, address) : bisect.bisect_left(self._starts, address + count)
        ]

    def read(self, address: int, count: int) -> bytes | None:
        """None if a register belongs to no device, so that a device that was removed never looks valid."""
        data = b""
        for device in self._within(address, count):
            offset = address - device.block.start
            data += device.read(max(offset, 0), offset + count)
        return data if len(data) == 2 * count else None

    def write(
        self, client: Client, address: int, words: Sequence[int], late: Outcome | None
    ) -> tuple[bool, list[Future[Outcome]]]:
        """Whether the addresses are right, and the outcomes. ``late`` refuses all but a request to switch off."""
        parts = [
            device.write(client, address - device.block.start, words, late)
            for device in self._within(address, len(words))
        ]
        return bool(parts) and all(fits for fits, _ in parts), [call for _, calls in parts for call in calls]
