"""The plant as a Modbus TCP server, on an event loop of its own.

pymodbus decodes, checks and answers all requests but the valid reads. Its listener is not used, since that does not
tell its data store which client writes, nor why a port cannot be had.
"""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import socket
import struct
import time
from collections.abc import Sequence
from typing import Any, cast

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU

from fieldbus.links.reporting import log
from fieldbus_tools.bridge.adapter import PauseDetector, ProtocolAdapter, cannot_listen
from fieldbus_tools.bridge.commands import Commands, Outcome, Status
from fieldbus_tools.bridge.modbus_clients import Client, Host
from fieldbus_tools.bridge.modbus_registers import Registers
from fieldbus_tools.bridge.settings import BridgeSettings, ModbusServer
from fieldbus_tools.modbus_map import Block

#: Seconds for which the answer to a write waits for its outcome. Most clients give up after one second.
ANSWER_WAIT = 0.5
#: With one more connection, the one that has been silent for longest is closed.
MAX_CONNECTIONS = 64
_MAX_HOSTS, _MAX_UNANSWERED = 1024, 16
_TICK = 0.1
_HEADER, _READ, _REPLY = struct.Struct(">HHHB"), struct.Struct(">BHH"), struct.Struct(">HHHBBB")
_MAX_LENGTH, _MAX_READ = 254, 125
_FRAMER = FramerSocket(DecodePDU(is_server=True))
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
        if function == _WRITE_ONE:
            return self._written
        data = self._registers.read(address, count)
        return ExcCodes.ILLEGAL_ADDRESS if data is None else list(struct.unpack(f">{count}H", data))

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
        self._server, self._pauses = server, PauseDetector(settings)
        self.registers = Registers(blocks, commands, server)
        self._hosts: dict[str, Host] = {}
        self.connections: set[_Connection] = set()

    def start(self) -> str:
        address = self._server.address
        try:
            family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
            self._listener = socket.create_server((address.host, address.port), family=family)
        except OSError as error:
            raise cannot_listen(address, "--modbus", error) from error
        if self._commands.writable and self._server.commands is None:
            log.warning(
                "Modbus has no login, so it takes no commands. To allow them, add ?commands=on to its URL."
            )
        self.health.up()
        self._thread.start()
        return str(dataclasses.replace(address, port=self._listener.getsockname()[1]))

    def _run(self) -> None:
        try:
            asyncio.run(self._serve())
        except Exception as error:
            self.health.down(repr(error))

    async def _serve(self) -> None:
        loop = asyncio.get_running_loop()
        async with await loop.create_server(lambda: _Connection(self), sock=self._listener) as listener:
            while not self._closing.is_set():
                self._pauses.tick()
                await asyncio.sleep(_TICK)
            listener.close()
            for connection in self.connections:
                connection.transport.abort()
            await asyncio.sleep(0.01)  # each connection sees its end

    def admit(self, connection: _Connection, address: str) -> Client:
        if len(self.connections) >= MAX_CONNECTIONS:
            silent = min(self.connections, key=lambda each: each.last_heard)
            self.connections.discard(silent)
            silent.transport.abort()
        self.connections.add(connection)
        host = self._hosts[address] = self._hosts.pop(address, Host(address))
        if len(self._hosts) > _MAX_HOSTS:
            del self._hosts[next(iter(self._hosts))]
        return Client(host)

    async def response(self, client: Client, unit: int, body: bytes) -> ModbusPDU:
        function = body[0]
        if function not in (*_READS, *_WRITES):
            return ExceptionResponse(function & 0x7F, ExcCodes.ILLEGAL_FUNCTION)
        try:
            request = _FRAMER.decoder.decode(body)
            store = _Request(self.registers, client, self._pauses.tick())
            return await request.datastore_update(cast(Any, store), unit)
        except ModbusException:
            return ExceptionResponse(function, ExcCodes.ILLEGAL_VALUE)
        except Exception as error:  # one request must not end the server
            log.error("cannot answer a request from %s: %r", client.name, error)
            return ExceptionResponse(function, ExcCodes.DEVICE_FAILURE)


class _Connection(asyncio.BufferedProtocol):
    """Requests start as they come, so that switching off waits for no other write. Their replies keep the order."""

    def __init__(self, adapter: ModbusAdapter):
        self._adapter, self.last_heard = adapter, time.perf_counter()
        self._buffer, self._received = bytearray(4096), b""
        self._unanswered: list[asyncio.Task[None]] = []
        self._is_congested = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        with contextlib.suppress(OSError):
            transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._client = self._adapter.admit(self, (transport.get_extra_info("peername") or "?")[0])

    def connection_lost(self, error: Exception | None) -> None:
        self._adapter.connections.discard(self)
        asyncio.get_running_loop().call_soon(self._client.close)  # after the requests that are yet to start

    def get_buffer(self, size: int) -> bytearray:
        return self._buffer

    def buffer_updated(self, size: int) -> None:
        self._received += self._buffer[:size]
        self.last_heard = time.perf_counter()
        self._take_requests()

    def pause_writing(self) -> None:
        self._is_congested = True

    def resume_writing(self) -> None:
        self._is_congested = False
        self._take_requests()

    def _take_requests(self) -> None:
        while len(self._received) >= _HEADER.size and not self.transport.is_closing():
            transaction, protocol, length, unit = _HEADER.unpack_from(self._received)
            if protocol or not 2 <= length <= _MAX_LENGTH:  # the next request cannot be found either
                self.transport.close()
                return
            if self._is_congested or len(self._unanswered) >= _MAX_UNANSWERED:
                self.transport.pause_reading()
                return
            if len(self._received) < (end := _HEADER.size + length - 1):
                break
            body, self._received = self._received[_HEADER.size : end], self._received[end:]
            if self._unanswered or not self._answer_read(transaction, unit, body):
                task = asyncio.create_task(self._answer(transaction, unit, body, self._unanswered[-1:]))
                self._unanswered.append(task)
        self.transport.resume_reading()

    def _answer_read(self, transaction: int, unit: int, body: bytes) -> bool:
        """Nearly all requests are valid reads, and those need no task. False for any other."""
        if len(body) != _READ.size:
            return False
        function, address, count = _READ.unpack(body)
        if function not in _READS or not 1 <= count <= _MAX_READ:
            return False
        if (data := self._adapter.registers.read(address, count)) is None:
            return False
        self.transport.write(_REPLY.pack(transaction, 0, 3 + len(data), unit, function, len(data)) + data)
        return True

    async def _answer(
        self, transaction: int, unit: int, body: bytes, earlier: list[asyncio.Task[None]]
    ) -> None:
        response = await self._adapter.response(self._client, unit, body)
        response.transaction_id, response.dev_id = transaction, unit
        for task in earlier:
            await task
        if not self.transport.is_closing():
            self.transport.write(_FRAMER.buildFrame(response))
        del self._unanswered[0]
        self._take_requests()
