"""A virtual VE3PUID's RS232 port."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable

from fieldbus.errors import NotSupportedError
from fieldbus.kniel import codec
from fieldbus.kniel.virtual import VirtualVe3
from fieldbus.links.address import Address
from fieldbus.objects.model import DeviceObject
from fieldbus.sim.lines import Send, serial_line, tcp_port_of
from fieldbus.sim.simulation import Simulation
from fieldbus.virtual.base import Reason, RefusalError, VirtualDevice

_CODES: dict[Reason, int] = {
    "not_remote": codec.MODE,
    "wrong_mode": codec.MODE,
    "not_enabled": codec.ENABLE,
    "output_on": codec.OFF,
    "read_only": codec.INSTRUCTION,
    "write_only": codec.INSTRUCTION,
    "bad_value": codec.PARAMETER,
}


class Interpreter:
    """Answers one line at a time."""

    def __init__(self, device: VirtualVe3):
        self._device = device
        self._commands = codec.entries_of(device.objects)

    def answer(self, line: str) -> str:
        request = codec.parse_request(line)
        if request is None:
            return f"CER{codec.SYNTAX:02}"
        try:
            with self._device.lock:
                return self._query(request.command) if request.is_query else self._obey(request)
        except RefusalError as refusal:
            return f"CER{_CODES.get(refusal.reason, codec.RANGE):02}"

    def written_by(self, line: str) -> list[str]:
        """The names of the fields that a line writes."""
        request = codec.parse_request(line)
        entries = self._commands.get(request.command, []) if request and not request.is_query else []
        return [field.name for item in entries if item for field in item.fields]

    def _query(self, command: str) -> str:
        if command == codec.CALIBRATION_DATE:
            return "2006/06/30"
        if command not in self._commands:
            raise RefusalError("write_only")
        return "_".join(
            codec.format_reply(item, self._device.read(item.number, item.subindex)) if item else "0"
            for item in self._commands[command]
        )

    def _obey(self, request: codec.Request) -> str:
        entries = self._commands.get(request.command, [])
        if request.command != codec.RESET and not (entries and entries[0] and entries[0].writable):
            raise RefusalError("read_only")
        takes_none = not entries or (entries[0] is not None and not entries[0].readable)
        if len(request.parameters) != (0 if takes_none else len(entries)):
            raise RefusalError("bad_value")
        if not entries:
            self._device.reset()
        elif entries[0] and takes_none:
            self._device.put(**{entries[0].name: True})
        else:
            texts = zip(entries, request.parameters, strict=True)
            writes = [(item, _data(item, text, len(entries))) for item, text in texts if item]
            for item, data in writes:
                self._device.write(item.number, item.subindex, data)
        return "OK"


def _data(item: DeviceObject, text: str, count: int) -> bytes:
    field, number = item.fields[0], codec.parse_number(text)
    if number is None or (not field.unit and "." in text) or (count > 1 and len(text) > 1):
        raise RefusalError("bad_value")
    raw = field.to_raw(number) if field.unit else int(number)
    bits = 1 if field.type == "bool" else field.bits
    if raw >> bits or (field.type == "enum" and raw not in field.codes):
        raise RefusalError("too_high")
    return raw.to_bytes(item.length, "little")


def serve(simulation: Simulation, device: VirtualDevice, address: Address) -> Address:
    address.only("port", "tcp")
    if not isinstance(device, VirtualVe3):
        raise NotSupportedError(f"the {device.model.series} does not speak the VE3PUID's command set.")
    interpreter = Interpreter(device)

    def garble(line: bytes) -> bytes:
        # With no parity and no checksum, no host can notice a changed digit. So the byte is made non-ASCII.
        position = device.faults.random.randrange(len(line))
        return line[:position] + bytes([line[position] | 0x80]) + line[position + 1 :]

    def greet(send: Send) -> Callable[[bytes], None]:
        rest = b""

        def obey(line: str) -> None:
            simulation.reply(device, [f"{interpreter.answer(line)}\n".encode()], send, garble)

        def receive(data: bytes) -> None:
            nonlocal rest
            *lines, rest = re.split(rb"\r\n?|\n", rest + data)
            rest = rest[: codec.MAX_LINE + 1]
            for line in (each.decode("latin-1") for each in lines):
                simulation.request(
                    device, functools.partial(obey, line), functools.partial(interpreter.written_by, line)
                )

        return receive

    port = serial_line(simulation, greet, address)
    simulation.attach(device, tcp_port_of(port))
    return Address(address.scheme, port)
