"""The plant as a Modbus TCP server, on an event loop of its own.

pymodbus decodes, checks and answers the requests. The listener is ours, since pymodbus' own does not tell its
data store which client writes, nor why a port cannot be had.
"""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import socket
import sys
import time
from collections.abc import Sequence
from typing import Any, cast

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU

from fieldbus.errors import InputError
from fieldbus.links.reporting import log
from fieldbus_tools.bridge.adapter import ProtocolAdapter
from fieldbus_tools.bridge.commands import Commands, Outcome, Status
from fieldbus_tools.bridge.modbus_clients import Client, Host
from fieldbus_tools.bridge.modbus_map import Block
from fieldbus_tools.bridge.modbus_registers import Registers
from fieldbus_tools.bridge.settings import BridgeSettings, ModbusServer, longest_pause

#: Seconds for which the answer to a write waits for its outcome. Most clients give up after one second.
ANSWER_WAIT = 0.5
#: With one more connection, the one that has been silent for longest is closed.
MAX_CONNECTIONS = 64
_MAX_HOSTS, _MAX_UNANSWERED = 1024, 16
_TICK, _CATCHING_UP = 0.1, 1.0
_HEADER, _MAX_LENGTH = 7, 254
_READS, _WRITE_ONE, _WRITES = (3, 4), 6, (6, 16, 23)
_EXCEPTIONS = {
    Status.READ_ONLY: ExcCodes.ILLEGAL_FUNCTION,
    Status.INVALID: ExcCodes.ILLEGAL_VALUE,
    Status.OFFLINE: ExcCodes.GATEWAY_NO_RESPONSE,
}


class _Request:
    """One request's view of the registers, in the form of a pymodbus data store."""

    def __init__(self, registers: Registers, client: Client, late: Outcome | None):
        self._registers, self._client, self._late = registers, client, late
        self._written: list[int] = []

    async def async_getValues(
        self, unit: int, function: int, address: int, count: int
    ) -> list[int] | ExcCodes:
        return self._written if function == _WRITE_ONE else self._registers.read(address, count)

    async def async_setValues(
        self, unit: int, function: int, address: int, words: list[int]
    ) -> ExcCodes | None:
        self._written = words
        fits, calls = self._registers.write(self._client, address, words, self._late)
        if running := [asyncio.wrap_future(call) for call in set(calls) if not call.done()]:
            await asyncio.wait(running, timeout=ANSWER_WAIT)
        if not fits:
            return ExcCodes.ILLEGAL_ADDRESS
        statuses = (call.result().status for call in calls if call.done())
        failed = next((status for status in statuses if status != Status.OK), None)
        return None if failed is None else _EXCEPTIONS.get(failed, ExcCodes.DEVICE_FAILURE)


class ModbusAdapter(ProtocolAdapter):
    """Answers to every unit ID."""

    def __init__(
        self, server: ModbusServer, blocks: Sequence[Block], settings: BridgeSettings, commands: Commands
    ):
        super().__init__("Modbus TCP", commands)
        self._server, self._longest_pause = server, longest_pause(settings)
        self._registers = Registers(blocks, commands, server)
        self._framer = FramerSocket(DecodePDU(is_server=True))
        self._hosts: dict[str, Host] = {}
        self._last_heard: dict[asyncio.StreamWriter, float] = {}
        self._last_tick = self._caught_up = 0.0

    def start(self) -> str:
        address = self._server.address
        try:
            family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
            self._listener = socket.create_server((address.host, address.port), family=family)
        except OSError as error:
            needs_rights = isinstance(error, PermissionError) and sys.platform != "win32"
            hint = "A port below 1024 needs special rights. " if needs_rights else ""
            why = f"cannot listen on {address}: {error.strerror}. {hint}Choose another with --modbus."
            raise InputError(why) from error
        if self._commands.writable and self._server.commands is None:
            log.warning(
                "Modbus has no login, so it takes no commands. To allow them, add ?commands=on to its URL."
            )
        self._last_tick = time.perf_counter()
        self.health.up()
        self._thread.start()
        return str(dataclasses.replace(address, port=self._listener.getsockname()[1]))

    def _run(self) -> None:
        try:
            asyncio.run(self._serve())
        except Exception as error:
            self.health.down(repr(error))

    async def _serve(self) -> None:
        async with await asyncio.start_server(self._converse, sock=self._listener) as listener:
            while not self._closing.is_set():
                self._lateness()
                await asyncio.sleep(_TICK)
            listener.close()
            for writer in self._last_heard:
                writer.transport.abort()
            await asyncio.sleep(0.01)  # each conversation sees its end

    def _lateness(self) -> Outcome | None:
        """Why a request that comes now may have waited for too long."""
        now = time.perf_counter()
        if now - self._last_tick > self._longest_pause:
            self._caught_up = now + _CATCHING_UP
        self._last_tick = now
        why = "the bridge was held up, so it rejects the commands that were waiting."
        return Outcome(Status.OUTDATED, why) if now < self._caught_up else None

    def _admit(self, writer: asyncio.StreamWriter) -> Client:
        if len(self._last_heard) >= MAX_CONNECTIONS:
            silent = min(self._last_heard, key=self._last_heard.__getitem__)
            del self._last_heard[silent]
            silent.transport.abort()
        self._last_heard[writer] = time.perf_counter()
        with contextlib.suppress(OSError):
            writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        address = (writer.get_extra_info("peername") or "?")[0]
        host = self._hosts[address] = self._hosts.pop(address, Host(address))
        if len(self._hosts) > _MAX_HOSTS:
            del self._hosts[next(iter(self._hosts))]
        return Client(host)

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Requests start as they come, so that an off waits for no other write. Their answers keep the order."""
        client = self._admit(writer)
        unanswered: list[asyncio.Task[None]] = []
        try:
            while True:
                header = await reader.readexactly(_HEADER)
                length = int.from_bytes(header[4:6])
                if header[2:4] != b"\0\0" or not 2 <= length <= _MAX_LENGTH:
                    break  # this is not Modbus TCP, and the next request cannot be found
                body = await reader.readexactly(length - 1)
                if writer.is_closing():
                    break
                self._last_heard[writer] = time.perf_counter()
                unanswered = [task for task in unanswered if not task.done()]
                answer = self._answer(client, header, body, writer, unanswered[-1:])
                if body[0] in _READS and not unanswered:
                    await answer
                else:
                    unanswered.append(asyncio.create_task(answer))
                    await (unanswered[0] if len(unanswered) > _MAX_UNANSWERED else asyncio.sleep(0))
                await writer.drain()
        except (asyncio.IncompleteReadError, OSError):
            pass
        finally:
            client.close()
            with contextlib.suppress(asyncio.CancelledError):
                await asyncio.gather(*unanswered)
            self._last_heard.pop(writer, None)
            writer.close()

    async def _answer(
        self,
        client: Client,
        header: bytes,
        body: bytes,
        writer: asyncio.StreamWriter,
        earlier: Sequence[asyncio.Task[None]],
    ) -> None:
        response = await self._response(client, header[6], body)
        response.transaction_id, response.dev_id = int.from_bytes(header[:2]), header[6]
        for task in earlier:
            await task
        if not writer.is_closing():
            writer.write(self._framer.buildFrame(response))

    async def _response(self, client: Client, unit: int, body: bytes) -> ModbusPDU:
        function = body[0]
        if function not in (*_READS, *_WRITES):
            return ExceptionResponse(function & 0x7F, ExcCodes.ILLEGAL_FUNCTION)
        try:
            request = self._framer.decoder.decode(body)
            store = _Request(self._registers, client, self._lateness())
            return await request.datastore_update(cast(Any, store), unit)
        except ModbusException:
            return ExceptionResponse(function, ExcCodes.ILLEGAL_VALUE)
        except Exception as error:  # one request must not end the server
            log.error("cannot answer a request from %s: %r", client.name, error)
            return ExceptionResponse(function, ExcCodes.DEVICE_FAILURE)
