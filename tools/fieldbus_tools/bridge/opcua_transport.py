"""An OPC UA server that goes on serving a client while one of its writes waits for a device.

asyncua answers a connection's requests one by one. A slow or dead device would then hold up that client's
subscriptions, its signs of life, and its request to switch another device off.
"""

from __future__ import annotations

import asyncio
from typing import Any

from asyncua import Server, ua
from asyncua.server.binary_server_asyncio import BinaryServer, OPCUAProtocol
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import nodeid_from_binary

#: How many writes of one connection may be under way. Its further requests wait.
MAX_WRITES = 1000

_WRITE = ua.NodeId(ua.ObjectIds.WriteRequest_Encoding_DefaultBinary)


class _Processor(UaProcessor):  # type: ignore[misc]
    def __init__(self, *arguments: Any):
        super().__init__(*arguments)
        self._writes: set[asyncio.Task[Any]] = set()

    async def process_message(self, seqhdr: Any, body: Any) -> Any:
        is_write = nodeid_from_binary(body.copy()) == _WRITE
        answer = super().process_message(seqhdr, body)
        if not is_write or len(self._writes) >= MAX_WRITES:
            return await answer
        task = asyncio.create_task(answer)
        self._writes.add(task)
        task.add_done_callback(self._writes.discard)
        await asyncio.sleep(0)  # it starts before the next request does
        return True


class _Protocol(OPCUAProtocol):  # type: ignore[misc]
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if self.transport is not None:
            self.processor = _Processor(self.iserver, transport, self.limits)
            self.processor.set_policies(self.policies)


class _Listener(BinaryServer):  # type: ignore[misc]
    def _make_protocol(self) -> _Protocol:
        return _Protocol(self.iserver, self._policies, self.clients, self.closing_tasks, self.limits)


class ConcurrentServer(Server):  # type: ignore[misc]
    async def start(self) -> None:
        await self._setup_server_nodes()
        await self.iserver.start()
        self.bserver = _Listener(self.iserver, *self._get_bind_socket_info(), self.limits)
        self.bserver.set_policies(self._policies)
        try:
            await self.bserver.start()
        except OSError:
            await self.iserver.stop()
            raise
