"""A virtual SCPI card: the IF-E1 on VXI-11 and a raw socket, the IF-G1 behind an adapter."""

from __future__ import annotations

import asyncio
import contextlib
import functools
from collections.abc import Awaitable, Callable

from fieldbus.ea.can.server import as_ea
from fieldbus.ea.scpi.commands import GPIB_CARD, card_of
from fieldbus.ea.scpi.sim import averaging, vxi11
from fieldbus.ea.scpi.sim.card import Card
from fieldbus.ea.scpi.sim.prologix import Adapter
from fieldbus.ea.scpi.sim.session import MAX_MESSAGE, Session
from fieldbus.ea.serial.codec import MAX_NODE
from fieldbus.ea.virtual.base import VirtualEa
from fieldbus.errors import InputError
from fieldbus.links.address import Address
from fieldbus.objects.catalogue import find_model, look_alike
from fieldbus.objects.field import RATING_UNITS
from fieldbus.sim.simulation import LOOPBACK, Simulation
from fieldbus.virtual.base import VirtualDevice

_Talk = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]
_TUNNELS = {"both": ("short", "node"), "short": ("short",), "node": ("node",), "none": ()}


def serve(simulation: Simulation, device: VirtualDevice, address: Address) -> Address:
    """Options: ``card``, ``node`` (the GPIB address too), ``port``, ``bus`` and ``tunnel``."""
    address.only("card", "node", "port", "bus", "tunnel", "tcp")
    ea, node, port = (
        as_ea(device),
        address.integer("node", 1, MAX_NODE, 1),
        address.integer("port", 0, 65535, 0),
    )
    if card_of(address) == GPIB_CARD:
        key = ("gpib", address.options["bus"]) if "bus" in address.options else object()
        bus = simulation.shared(key, lambda: _GpibBus(simulation, port))
        if node in bus.cards:
            raise InputError(
                f"another simulated device on this GPIB bus has the address {node}. Choose another node."
            )
        bus.cards[node] = _connect_card(simulation, Card(ea, node, ()))
        simulation.attach(device, bus.port)
        options = {"adapter": f"PRLGX-TCPIP0::{LOOPBACK}::{bus.port}::INTFC", **_identity_options(ea)}
        return Address(address.scheme, f"GPIB0::{node}::INSTR", options)
    tunnel = _TUNNELS.get(str(address.options.get("tunnel", "both")))
    if tunnel is None:
        raise InputError(f"tunnel must be one of {', '.join(_TUNNELS)}.")
    card = _connect_card(simulation, Card(ea, node, tunnel))
    talk = functools.partial(_talk_ethernet, functools.partial(Session, simulation, card), vxi11.DeviceLock())
    options = ({"node": str(node)} if node != 1 else {}) | ({} if tunnel else _identity_options(ea))
    port = _listen(simulation, talk, port)
    simulation.attach(device, port)
    return Address(address.scheme, f"TCPIP::{LOOPBACK},{port}::inst0::INSTR", options)


def _identity_options(device: VirtualEa) -> dict[str, str]:
    """The URL options for the series and the ratings that the device's type does not give. GPIB cannot ask."""
    known: dict[str, float] = {}
    options = {}
    with contextlib.suppress(InputError):
        named = find_model(device.get("device_type"))
        known = named.nominal.known()
        if device.model.series == look_alike(named.series):
            options["model"] = device.model.name
    for rating in RATING_UNITS:
        name = f"nominal_{rating}"
        if name in device.objects and (value := device.get(name)) and value != known.get(rating):
            options[name] = f"{value:g}"
    return options


def _connect_card(simulation: Simulation, card: Card) -> Card:
    device = card.device

    def hear(event: str) -> None:
        if event == "boot":
            simulation.loop.call_soon_threadsafe(card.boot)
        simulation.loop.call_soon_threadsafe(card.see_alarms, device.standing_alarms)

    with device.lock:
        hear("alarm")
        device.listeners.append(hear)
    simulation.on_close(lambda: device.listeners.remove(hear))
    simulation.every(averaging.PERIOD, card.tick)
    return card


def _listen(simulation: Simulation, talk: _Talk, port: int) -> int:
    tasks: set[asyncio.Task[None]] = set()

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with contextlib.suppress(OSError, asyncio.IncompleteReadError):
                await talk(reader, writer)
        finally:
            writer.close()

    def start(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        tasks.add(task := simulation.loop.create_task(converse(reader, writer)))
        task.add_done_callback(tasks.discard)

    async def end_all() -> None:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    simulation.on_close(lambda: simulation.run(end_all()))
    return simulation.listen(lambda: asyncio.StreamReaderProtocol(asyncio.StreamReader(), start), port)


async def _talk_ethernet(
    new_session: Callable[[], Session],
    lock: vxi11.DeviceLock,
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
) -> None:
    """One port takes both: an RPC record starts with a byte that no SCPI message starts with."""
    first = await reader.readexactly(1)
    if first in vxi11.FIRST_BYTES:
        await vxi11.Channel(new_session, lock).serve(first, reader, writer)
        return
    session = new_session()

    async def answer() -> None:
        while True:
            writer.write(await session.read(None))

    answering = asyncio.create_task(answer())
    try:
        data = first
        while data:
            session.write(data, end=False)
            await asyncio.sleep(0)  # lets the replies out, also to a client that has finished sending
            await writer.drain()
            data = await reader.read(256)
    finally:
        answering.cancel()


class _GpibBus:
    def __init__(self, simulation: Simulation, port: int):
        self._simulation = simulation
        self.cards: dict[int, Card] = {}
        self.port = _listen(simulation, self._talk, port)

    async def _talk(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        sessions: dict[int, Session] = {}

        def session_at(address: int) -> Session | None:
            if address in self.cards and address not in sessions:
                sessions[address] = Session(self._simulation, self.cards[address])
            return sessions.get(address)

        adapter = Adapter(session_at, min(self.cards, default=0))
        while data := await reader.read(MAX_MESSAGE):
            async for answer in adapter.feed(data):
                writer.write(answer)
                await writer.drain()
