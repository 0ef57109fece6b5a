"""A simulation: virtual devices behind their servers, all on one event loop in one thread."""

from __future__ import annotations

import asyncio
import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Coroutine, Hashable, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

from fieldbus import plugins
from fieldbus.errors import LinkError, NotSupportedError
from fieldbus.files import StrPath
from fieldbus.links.address import Address, lacks_link, typed
from fieldbus.objects.catalogue import Model
from fieldbus.plant.model import PlantT
from fieldbus.sim.connections import Connections, Tracked
from fieldbus.sim.create import default_link, server_options, virtual_device
from fieldbus.sim.markers import marker_prefix, open_marker
from fieldbus.virtual.base import VirtualDevice
from fieldbus.virtual.battery import VirtualBattery
from fieldbus.virtual.faults import Written, times_heard

LOOPBACK = "127.0.0.1"

_T = TypeVar("_T")
_TICK = 0.05
_BMS_PERIOD = 0.02


def shares_address(address: Address) -> bool:
    """Whether a device may take an address that another has, by ``shared_address=true``."""
    return bool(typed(address.options.get("shared_address")))


class _FineLoop(asyncio.SelectorEventLoop):
    """On Windows, asyncio's own clock steps by 15.6 ms, and its timers fire up to one step early."""

    def __init__(self) -> None:
        super().__init__()
        self._clock_resolution = time.get_clock_info("perf_counter").resolution

    def time(self) -> float:
        return time.perf_counter()


class Simulation:
    """Serves virtual devices on loopback until it is closed. Use it in a ``with``."""

    def __init__(self) -> None:
        #: The virtual devices, by their names in the plant or else by their URLs.
        self.devices: dict[str, VirtualDevice] = {}
        #: The batteries of the plant, by their names in its file.
        self.batteries: dict[str, VirtualBattery] = {}
        #: If set before ``serve_plant``, CAN buses run at their bit rates, and a host can queue this many frames.
        self.tx_queue: int | None = None
        self.loop = _FineLoop()
        self._shared: dict[Hashable, Any] = {}
        self._closers = contextlib.ExitStack()
        self._waiting: dict[Hashable, deque[tuple[float, Callable[[], None]]]] = {}
        self._connections: dict[int, Connections] = {}
        self._thread = threading.Thread(target=self.loop.run_forever, name="fieldbus simulation", daemon=True)
        self._thread.start()
        self.every(_TICK, self._advance)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def serve(
        self, device: StrPath | Model | VirtualDevice, link: str = "", *, name: str = "", **options: object
    ) -> str:
        """Serve a model or a virtual device on a link.

        Args:
            device: A model's name, a model, a description file such as an EDS, or a virtual device.
            link: The link's scheme, as in a URL. By default it is the device's own port.
            name: Its key in ``devices``. By default that is its URL.
            **options: The link's addresses, such as ``node=5``. Devices with the same ``bus`` share a CAN bus or a
                line. With ``shared_address=True``, a device on CAN or behind a gateway may take an address that
                another has. A CAN bus takes ``bitrate`` and ``tx_queue`` from its first device.

        Returns:
            The URL for ``connect``.

        Raises:
            InputError: The model, the link or an option is unknown, or the address is taken.
            NotSupportedError: The series has no such link.
            LinkError: The port is in use.
        """
        described = server_options(device)
        file_options: dict[str, Any] = options if described else {}
        virtual = device if isinstance(device, VirtualDevice) else virtual_device(device, **file_options)
        wish = Address(link or default_link(virtual.model), "", options | described, name)
        return self.serve_at(virtual, wish).url

    def serve_at(self, device: VirtualDevice, wish: Address) -> Address:
        """Serve a device at an address, or as near to it as loopback allows.

        Args:
            device: The virtual device.
            wish: The scheme, name and options that it should have.

        Returns:
            The address at which it is served.

        Raises:
            InputError: The link or an option is unknown, or the address is taken.
            NotSupportedError: The series has no such link.
            LinkError: The port is in use.
        """
        server = plugins.load("servers", wish.scheme)
        objects = device.objects
        if lacks_link(objects, wish.scheme):
            raise NotSupportedError(
                f"the {objects.series} has no {wish.scheme} link. It has: {', '.join(objects.links)}."
            )
        address: Address = server(self, device, wish)
        if prefix := marker_prefix(address):
            self.shared(prefix, lambda: open_marker(prefix, self._closers))
        name = wish.name or address.url
        if shares_address(wish) and name in self.devices:
            name = f"{name} #{len(self.devices) + 1}"
        self.devices = {**self.devices, name: device}
        return address

    def serve_plant(
        self, plant: PlantT, path: StrPath, prepare: Callable[[VirtualDevice], object] | None = None
    ) -> PlantT:
        """Serve all devices of a plant, and write a plant file that points at them.

        Args:
            plant: The plant. A device with neither a model nor a description file is not simulated.
            path: Where to write the new plant file.
            prepare: Gets each virtual device before the file appears.

        Returns:
            The new plant.

        Raises:
            InputError: ``path`` is the plant file itself or cannot be written, or a device cannot be simulated.
        """
        from fieldbus.sim.batteries import plant_batteries
        from fieldbus.sim.plant import serve_plant

        batteries = plant_batteries(plant)
        self.batteries |= {name: each.battery for name, each in batteries.items()}

        def serve(device: VirtualDevice, wish: Address) -> Address:
            for each in batteries.values():
                if bms := each.connect(wish.name, device):
                    self.every(_BMS_PERIOD, bms.update)
            return self.serve_at(device, wish)

        return serve_plant(serve, self.tx_queue, plant, Path(path), prepare)

    def close(self) -> None:
        """Stop all servers."""
        if self.loop.is_closed():
            return
        try:
            self._closers.close()
            self.run(asyncio.sleep(0.001))  # transports close in a later turn of the loop
        finally:
            self.loop.call_soon_threadsafe(self.loop.stop)
            self._thread.join()
            self.loop.close()

    def _advance(self) -> None:
        for device in self.devices.values():
            device.advance()

    # For servers. A server is set up on the caller's thread, and does all other work on the loop.

    def run(self, coroutine: Coroutine[Any, Any, _T]) -> _T:
        """Run a coroutine on the loop, from another thread, and wait for it.

        Args:
            coroutine: What to run. Its exceptions are raised here.

        Returns:
            Its result.
        """
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result()

    def call(self, function: Callable[[], _T]) -> _T:
        """Call a function on the loop, from another thread, and wait for it.

        Args:
            function: What to call. Its exceptions are raised here.

        Returns:
            Its result.
        """

        async def wrapped() -> _T:
            return function()

        return self.run(wrapped())

    def every(self, period: float, function: Callable[[], None]) -> None:
        """Call a function on the loop until the simulation closes.

        Args:
            period: The seconds between two calls.
            function: What to call.
        """

        def tick() -> None:
            self.loop.call_later(period, tick)
            function()

        self.loop.call_soon_threadsafe(tick)

    def on_close(self, function: Callable[[], object]) -> None:
        """Call a function, on the closing thread, before the loop stops.

        Args:
            function: What to call. The function that was added last is called first.
        """
        self._closers.callback(function)

    def shared(self, key: Hashable, make: Callable[[], _T]) -> _T:
        """Get the bus or line that several devices share.

        Args:
            key: What tells it from others.
            make: Makes it, the first time that the key is used.

        Returns:
            What ``make`` has given for this key.
        """
        if key not in self._shared:
            self._shared[key] = make()
        thing: _T = self._shared[key]
        return thing

    def listen(self, protocol: Callable[[], asyncio.Protocol], port: int = 0) -> int:
        """Accept TCP connections on loopback.

        Args:
            protocol: Makes the protocol of each connection.
            port: The port, or 0 for any free one.

        Returns:
            The port.

        Raises:
            LinkError: The port is in use.
        """
        connections = Connections(self.loop)
        try:
            server = self.run(
                self.loop.create_server(lambda: Tracked(protocol(), connections), LOOPBACK, port)
            )
        except OSError as error:
            raise LinkError(
                f"cannot listen on port {port}: {error.strerror}. Choose another port."
            ) from error
        self.on_close(lambda: self.call(connections.close))
        self.on_close(lambda: self.call(server.close))  # this runs first, so no new connection is left open
        port = int(server.sockets[0].getsockname()[1])
        self._connections[port] = connections
        return port

    def attach(self, device: VirtualDevice, port: int | None) -> None:
        """Note that a port leads to a device, whose faults can then make its connections half-open.

        Args:
            device: The virtual device.
            port: A port from ``listen``, or None for a line that is no TCP port.
        """
        if port is None:
            return
        make = self._connections[port].make_half_open

        def half_open() -> int:
            if self.loop.is_closed():
                return 0
            return make() if threading.current_thread() is self._thread else self.call(make)

        device.faults.half_openers.append(half_open)

    def request(self, device: VirtualDevice, obey: Callable[[], None], written: Written = tuple) -> None:
        """Let a device hear one request, in its turn and with the device's faults.

        Args:
            device: The virtual device.
            obey: Carries the request out. A fault may call it late, twice or never.
            written: Gives the names of the fields that the request writes.
        """
        faults = device.faults
        if faults.offline:
            return
        fault = faults.draw_for_request(written)

        def deliver() -> None:
            for _ in range(0 if faults.offline else times_heard(fault)):
                obey()

        self._in_turn((device, "requests"), faults.lateness if fault == "delay_request" else 0, deliver)

    def reply(
        self,
        device: VirtualDevice,
        parts: Sequence[bytes],
        send: Callable[[bytes], None],
        corrupt: Callable[[bytes], bytes],
    ) -> None:
        """Send the parts of one reply, in its turn, with the device's delay and faults.

        Args:
            device: The virtual device that replies.
            parts: The reply's frames or telegrams.
            send: Sends one part.
            corrupt: Gives a damaged copy of a part, for the fault "corrupt".
        """
        faults = device.faults
        fault = faults.draw()
        if fault == "drop" or faults.offline:
            return
        if fault == "corrupt":
            parts = [corrupt(parts[0]), *parts[1:]]

        def deliver() -> None:
            for part in [*parts, *parts] if fault == "double" else parts:
                send(part)

        delay = faults.reply_delay + (faults.lateness if fault == "delay" else 0)
        self._in_turn((device, "replies"), delay, deliver)

    def _in_turn(self, queue: Hashable, delay: float, deliver: Callable[[], None]) -> None:
        waiting = self._waiting.setdefault(queue, deque())
        if not delay and not waiting:
            deliver()
            return
        waiting.append((self.loop.time() + delay, deliver))
        if len(waiting) == 1:
            self.loop.call_later(delay, self._deliver_next, waiting)

    def _deliver_next(self, waiting: deque[tuple[float, Callable[[], None]]]) -> None:
        _, deliver = waiting.popleft()
        if waiting:
            self.loop.call_at(waiting[0][0], self._deliver_next, waiting)
        deliver()
