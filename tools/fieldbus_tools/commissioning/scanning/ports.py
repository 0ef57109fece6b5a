"""Serial ports: EA's telegrams and the VE3PUID's command set, at each of their baud rates."""

from __future__ import annotations

import contextlib
import itertools
import re
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from fieldbus.ea.messages import Message
from fieldbus.ea.serial import link as serial_link
from fieldbus.ea.serial.codec import Telegram, TelegramReader, encode_telegram
from fieldbus.errors import InputError, LinkError
from fieldbus.kniel import link as kniel_link
from fieldbus.links.address import Address
from fieldbus.links.serialport import SerialPort
from fieldbus_tools.commissioning.scanning.found import Search, Survey, identify_or_note

NOMINAL_VOLTAGE = 2

_DEVICE_SERVER = "socket://"
_LISTEN = 0.2
_MAX_ANSWER = 4096
_BITS_OF_AN_EXCHANGE = 500

Options = list[dict[str, int]]


def _ea_nodes(answer: bytes) -> Options:
    """A gateway passes the broadcast on, so several nodes may answer. Each answer gives one entry."""
    nodes = [
        telegram.node
        for telegram in TelegramReader().feed(answer, ended=True)
        if isinstance(telegram, Telegram)
        and (telegram.message.kind, telegram.message.number) == ("reply", NOMINAL_VOLTAGE)
    ]
    return [{"node": node} for node in sorted(nodes)]


def _ve3puid(answer: bytes) -> Options:
    return [{}] if re.search(rb"(?m)^VE3[ -~]*\r?$", answer) else []


@dataclass(frozen=True)
class _Protocol:
    scheme: str
    baudrates: tuple[int, ...]  # the factory's first
    parity: str
    query: bytes
    recognise: Callable[[bytes], Options]


_PROTOCOLS = (
    _Protocol(
        "ea+serial",
        serial_link.BAUDRATES,
        "O",
        encode_telegram(Telegram(0, Message("query", NOMINAL_VOLTAGE), broadcast=True, expected=4)),
        _ea_nodes,
    ),
    # The '#' spoils whatever stands unfinished in the device's buffer, so that ending the line cannot run it.
    _Protocol("ve3+serial", kniel_link.BAUDRATES, "N", b"#\nID:TYP?\n", _ve3puid),
)


def list_ports() -> list[tuple[str, str]]:
    """This computer's serial ports, each with its description. None is opened."""
    from serial.tools.list_ports import comports

    return [
        (port.device, "" if port.description == "n/a" else port.description) for port in sorted(comports())
    ]


def scan_port(name: str, search: Search) -> Survey:
    """Try protocols and baud rates until one answers."""
    attempts = _attempts(name, search.baudrates)
    if not attempts:
        known = sorted({rate for protocol in _PROTOCOLS for rate in protocol.baudrates})
        raise InputError(f"no device has that baud rate. They have: {', '.join(map(str, known))}.")
    for number, (protocol, baudrate) in enumerate(attempts):
        search.say(f"{name}: trying {protocol.scheme} at {baudrate} baud")
        with contextlib.closing(SerialPort(name, baudrate, protocol.parity)) as port:
            port.drain()
            if number == 0 and _collect(port, _LISTEN):
                raise LinkError(
                    f"{name} talks by itself, which none of our devices does, so nothing was sent. "
                    "If it is a PROFIBUS line, 'fieldbus monitor' can listen to it."
                )
            port.write(protocol.query)
            answer = _collect(port, search.timeout + _BITS_OF_AN_EXCHANGE / baudrate)
        if search.trace:
            search.trace(f"> {protocol.query.hex(' ').upper()}  probe")
            search.trace(f"< {answer.hex(' ').upper() or 'nothing'}")
        if answering := protocol.recognise(answer):
            scheme, target, options = protocol.scheme, name, {"baudrate": baudrate}
            if scheme == "ea+serial" and name.lower().startswith(_DEVICE_SERVER):
                scheme, target, options = "ea+tcp", name[len(_DEVICE_SERVER) :], {}
            survey = Survey(name)
            for own, count in Counter(tuple(own.items()) for own in answering).items():
                address = Address(scheme, target, options | dict(own), trace=search.trace)
                found = identify_or_note(address, {"url": address.url})
                survey.devices.append(found.doubled() if count > 1 else found)
            return survey
    return Survey(name)


def _attempts(name: str, wanted: tuple[int, ...]) -> list[tuple[_Protocol, int]]:
    """The likeliest first. A device server has its own baud rate, so there one try of each is enough."""
    count = 1 if name.lower().startswith(_DEVICE_SERVER) else None
    columns = [
        [(protocol, rate) for rate in protocol.baudrates if not wanted or rate in wanted][:count]
        for protocol in _PROTOCOLS
    ]
    return [attempt for row in itertools.zip_longest(*columns) for attempt in row if attempt]


def _collect(port: SerialPort, seconds: float) -> bytes:
    """What arrives until the line has been silent for so long."""
    data, deadline = b"", time.monotonic() + seconds
    latest = deadline + 10 * seconds
    while time.monotonic() < min(deadline, latest) and len(data) < _MAX_ANSWER:
        if more := port.read(1) + port.drain():
            data, deadline = data + more, time.monotonic() + seconds
    return data
