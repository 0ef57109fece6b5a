"""The plant as an OPC UA server, on an event loop of its own."""

from __future__ import annotations

import asyncio
import dataclasses
import socket
import time
from concurrent.futures import Future
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any
from urllib.parse import quote

from asyncua import ua

from fieldbus.device.switching_off import asks_off
from fieldbus.errors import did_you_mean, with_article
from fieldbus.links.reporting import log
from fieldbus_tools.bridge.adapter import (
    NewestStates,
    PauseDetector,
    ProtocolAdapter,
    cannot_listen,
    escaped,
    from_single,
    until_next_readings,
)
from fieldbus_tools.bridge.commands import Commands, Outcome, Status
from fieldbus_tools.bridge.opcua_access import ENCRYPTED, GuardedServer, application_uri, load_identity
from fieldbus_tools.bridge.opcua_nodes import NAMESPACE, DeviceNodes
from fieldbus_tools.bridge.opcua_transport import ConcurrentServer
from fieldbus_tools.bridge.settings import BridgeSettings, ServerAddress

_CODES = ua.StatusCodes
_STATUS_CODES = {
    Status.OK: _CODES.Good,
    Status.READ_ONLY: _CODES.BadNotWritable,
    Status.INVALID: _CODES.BadOutOfRange,
    Status.REFUSED: _CODES.BadInvalidState,
    Status.OFFLINE: _CODES.BadNoCommunication,
}
_KINDS: dict[object, tuple[str, tuple[type, ...]]] = {
    ua.VariantType.Boolean: ("Boolean", (bool,)),
    ua.VariantType.String: ("String", (str,)),
}
_AGE_PERIOD = 0.25


def _value_of(item: Any) -> object:
    variant = item.Value.Value
    if variant is None:
        return None
    is_single = variant.VariantType == ua.VariantType.Float and isinstance(variant.Value, float)
    return from_single(variant.Value) if is_single else variant.Value


def _mistake_in(name: str, item: Any, nodes: DeviceNodes) -> tuple[int, str] | None:
    """Why one item of a write is no command."""
    if item.NodeId != nodes.ids.get(name):
        hint = did_you_mean(name, nodes.ids)
        return _CODES.BadNotWritable, f"{item.NodeId.to_string()[:100]} has no value to write.{hint}"
    if not nodes.takes_commands(name):
        return _CODES.BadNotWritable, f"{name} is read-only."
    if item.IndexRange or (item.Value.StatusCode and not item.Value.StatusCode.is_good()):
        return _CODES.BadWriteNotSupported, f"{name} takes one value of good quality."
    title, kinds = _KINDS.get(nodes.types[name], ("number", (int, float)))
    if name != "keepalive" and type(_value_of(item)) not in kinds:
        return _CODES.BadTypeMismatch, f"{name} takes {with_article(title)}."
    return None


class OpcUaAdapter(ProtocolAdapter):
    def __init__(self, address: ServerAddress, settings: BridgeSettings, commands: Commands):
        super().__init__("OPC UA", commands)
        self._address, self._settings = address, settings
        self._identity = load_identity(settings.opcua_security)
        self._new_states = NewestStates(commands.live)
        self._nodes: dict[str, DeviceNodes] = {}
        self._devices = {escaped(name, "."): name for name in commands.live}
        self._port: Future[int] = Future()
        self._pauses, self._ages_due = PauseDetector(settings), 0.0

    def start(self) -> str:
        self._thread.start()
        while self._thread.is_alive() and not self._port.done():
            self._thread.join(0.02)  # a wait with no end would keep Ctrl-C out on Windows
        try:
            return str(dataclasses.replace(self._address, port=self._port.result()))
        except OSError as error:
            raise cannot_listen(self._address, "--opcua", error) from error

    def _run(self) -> None:
        try:
            asyncio.run(self._serve())
        except Exception as error:
            if self._port.done():
                self.health.down(repr(error))
            else:
                self._port.set_exception(error)

    async def _serve(self) -> None:
        server = await self._build()
        async with server:
            self._port.set_result(server.bserver.port)
            self.health.up()
            while not self._closing.is_set():
                self._pauses.tick()
                await self._show_new_states()
                await self._show_ages()
                await asyncio.sleep(until_next_readings())

    async def _build(self) -> Any:
        server = ConcurrentServer(GuardedServer(self._settings.opcua_security, self._write))
        await server.init()
        uri = f"urn:{socket.gethostname()}:fieldbus-toolkit:{quote(self._settings.name)}"
        if self._identity:
            server.iserver.certificate, server.iserver.private_key = self._identity
            uri = application_uri(self._identity[0]) or uri
        server.set_security_policy(ENCRYPTED if self._identity else [ua.SecurityPolicyType.NoSecurity])
        server.set_endpoint(str(self._address))
        server.set_server_name(f"fieldbus bridge {self._settings.name}")
        server.application_type, server.product_uri = ua.ApplicationType.Server, "urn:fieldbus-toolkit"
        await server.set_application_uri(uri)
        product = "fieldbus-toolkit"
        await server.set_build_info(
            server.product_uri, product, product, version(product), "", datetime.now(UTC)
        )
        namespace = await server.register_namespace(NAMESPACE)
        for name, device in self._commands.live.items():
            nodes = self._nodes[name] = DeviceNodes(
                server, namespace, device, name in self._commands.writable
            )
            await nodes.create()
        return server

    async def _show_new_states(self) -> None:
        for state in self._new_states.take():
            try:
                await self._nodes[state.name].show(self._commands.live[state.name].state)
            except Exception as error:  # one device must not freeze the others
                log.error("cannot show %s in OPC UA: %r", state.name, error)

    async def _show_ages(self) -> None:
        if time.perf_counter() >= self._ages_due:
            self._ages_due = time.perf_counter() + _AGE_PERIOD
            for nodes in self._nodes.values():
                await nodes.show_ages()

    def _addressee(self, item: Any) -> tuple[str | None, str]:
        """The device that an item is meant for, if any, and the name of its value. That name may be wrong."""
        head, _, key = str(item.NodeId.Identifier).partition(".")
        name = self._devices.get(head)
        key = self._nodes[name].key_at(key) if name else key
        return name, key if item.AttributeId == ua.AttributeIds.Value else f"an attribute of {key}"

    async def _write(self, items: list[Any], client: str) -> list[int]:
        """All that one request writes to one device is one command."""
        addressees = [self._addressee(item) for item in items]
        requests: dict[str | None, list[tuple[str, Any]]] = {}
        for (name, key), item in zip(addressees, items, strict=True):
            requests.setdefault(name, []).append((key, item))
        strays = [item.NodeId.to_string() for _, item in requests.pop(None, [])]
        results = await asyncio.gather(
            *(self._command(str(name), requests[name], client, strays) for name in requests)
        )
        await self._show_new_states()
        codes = dict(zip(requests, results, strict=True))
        return [codes.get(name, _CODES.BadNotWritable) for name, _ in addressees]

    async def _command(self, name: str, items: list[tuple[str, Any]], client: str, strays: list[str]) -> int:
        """``strays`` are the request's nodes of no device. They may have been meant for this one."""
        values, nodes = {key: _value_of(item) for key, item in items}, self._nodes[name]
        mistake = next(filter(None, (_mistake_in(key, item, nodes) for key, item in items)), None)
        if strays and not mistake and values.get("output"):
            mistake = (
                _CODES.BadNotWritable,
                f"not switched on, since {strays[0][:100]} is not a node of a device.",
            )
        if len(values) < len(items):
            mistake = _CODES.BadInvalidArgument, "the request names a value twice."
        if (
            mistake
            and nodes.device.is_supply_or_load
            and asks_off((key, _value_of(item)) for key, item in items)
        ):
            values["output"] = False
        values.pop("keepalive", None)
        if not values and not mistake:
            self._commands.keep_alive(name, client)
            return int(_CODES.Good)
        code, refusal = (mistake[0], Outcome(Status.INVALID, mistake[1])) if mistake else (0, None)
        if (late := self._pauses.tick()) and not mistake and not nodes.device.only_switches_off(values):
            code, refusal = _CODES.BadTimeout, late
        outcome = await asyncio.wrap_future(self._commands.run(name, values, client, refusal))
        if refusal is None or outcome.status != refusal.status:
            code = _STATUS_CODES.get(outcome.status, _CODES.BadInternalError)
        await self._nodes[name].put("last_refusal", outcome.error)
        return int(code)
