"""The device's side of the line, in front of virtual devices. ``fieldbus sim`` and the tests use it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from acme_supply.codec import DONE, READ, REFUSED, Telegram, decode, encode
from fieldbus import Address, RefusalError, Simulation, VirtualDevice
from fieldbus.extension import flip_bit, serial_line, tcp_port_of

Send = Callable[[bytes], None]


class _Line:
    def __init__(self, simulation: Simulation, address: Address):
        self._simulation = simulation
        self.devices: dict[int, VirtualDevice] = {}
        self.port = serial_line(simulation, self._accept, address)

    def _accept(self, send: Send) -> Send:
        rest = b""

        def receive(data: bytes) -> None:
            nonlocal rest
            requests, rest = decode(rest + data)
            for request in requests:
                if device := self.devices.get(request.unit_id):
                    # Simulation.request and Simulation.reply add the faults that a test asks for.
                    written = partial(device.fields_written, request.number, None, request.data)
                    self._simulation.request(device, partial(self._obey, device, request, send), written)

        return receive

    def _obey(self, device: VirtualDevice, request: Telegram, send: Send) -> None:
        try:
            if request.kind == READ:
                reply = replace(request, kind=DONE, data=device.read(request.number))
            else:
                device.write(request.number, None, request.data)
                reply = replace(request, kind=DONE, data=b"")
        except RefusalError as refusal:
            reply = replace(request, kind=REFUSED, data=refusal.reason.encode())
        corrupt = partial(flip_bit, device.faults.random.randrange)
        self._simulation.reply(device, [encode(reply)], send, corrupt)


def serve(simulation: Simulation, device: VirtualDevice, address: Address) -> Address:
    """Put ``device`` on the line that the option ``bus`` names, and return where a host finds it."""
    address.only("unit_id", "bus", "tcp", "port")
    unit_id = address.integer("unit_id", 1, 31, default=1)
    line = simulation.shared(("acme", address.options.get("bus", device)), lambda: _Line(simulation, address))
    line.devices[unit_id] = device
    simulation.attach(device, tcp_port_of(line.port))
    return Address(address.scheme, line.port, {"unit_id": unit_id})
