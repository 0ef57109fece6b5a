"""Serial ports: each protocol's probe, at each of its baud rates."""

from __future__ import annotations

import contextlib
import itertools
import time
from collections import Counter

from fieldbus.errors import InputError, LinkError
from fieldbus.links.address import Address
from fieldbus.links.serialport import SerialPort
from fieldbus.plant.protocol import protocols
from fieldbus.plant.scans import ScannedPlace, Search, SerialProbe

DEVICE_SERVER = "socket://"

_LISTEN = 0.2
_MAX_ANSWER = 4096
_BITS_OF_AN_EXCHANGE = 500


def serial_probes() -> dict[str, SerialProbe]:
    """The probes that the installed protocols have, by scheme."""
    return {probe.scheme: probe for each in protocols() if (probe := each.serial_probe())}


def list_ports() -> list[tuple[str, str]]:
    """This computer's serial ports, each with its description. None is opened."""
    from serial.tools.list_ports import comports

    return [
        (port.device, "" if port.description == "n/a" else port.description) for port in sorted(comports())
    ]


def scan_port(name: str, search: Search) -> ScannedPlace:
    """Try protocols and baud rates until one answers."""
    attempts = _attempts(name, search.baudrates)
    if not attempts:
        known = sorted({rate for probe in serial_probes().values() for rate in probe.baudrates})
        raise InputError(
            f"no known device supports that baud rate. Use one of: {', '.join(map(str, known))}."
        )
    for number, (probe, baudrate) in enumerate(attempts):
        search.say(f"{name}: trying {probe.scheme} at {baudrate} baud")
        with contextlib.closing(SerialPort(name, baudrate, probe.parity)) as port:
            port.drain()
            if number == 0 and _collect(port, _LISTEN):
                raise LinkError(
                    f"{name} sends data by itself. No supported serial device does that, so nothing was "
                    "sent. If it is a PROFIBUS line, 'fieldbus monitor' can listen to it."
                )
            port.write(probe.query)
            answer = _collect(port, search.timeout + _BITS_OF_AN_EXCHANGE / baudrate)
        if search.trace:
            search.trace(f"> {probe.query.hex(' ').upper()}  probe")
            search.trace(f"< {answer.hex(' ').upper() or 'nothing'}")
        if answering := probe.recognise(answer):
            scheme, target, options = probe.scheme, name, {"baudrate": baudrate}
            if probe.tcp_scheme and name.lower().startswith(DEVICE_SERVER):
                scheme, target, options = probe.tcp_scheme, name[len(DEVICE_SERVER) :], {}
            result = ScannedPlace(name)
            for own, count in Counter(tuple(own.items()) for own in answering).items():
                address = Address(scheme, target, options | dict(own))
                found = search.identify(address, {"url": address.url})
                result.devices.append(found.doubled(count > 1))
            return result
    return ScannedPlace(name)


def _attempts(name: str, wanted: tuple[int, ...]) -> list[tuple[SerialProbe, int]]:
    """The likeliest first. A device server has its own baud rate, so there one try of each is enough."""
    count = 1 if name.lower().startswith(DEVICE_SERVER) else None
    columns = [
        [(probe, rate) for rate in probe.baudrates if not wanted or rate in wanted][:count]
        for probe in serial_probes().values()
    ]
    return [attempt for row in itertools.zip_longest(*columns) for attempt in row if attempt]


def _collect(port: SerialPort, seconds: float) -> bytes:
    """What arrives until the line has been silent for so long."""
    data, deadline = b"", time.perf_counter() + seconds
    latest = deadline + 10 * seconds
    while time.perf_counter() < min(deadline, latest) and len(data) < _MAX_ANSWER:
        if more := port.read(1) + port.drain():
            data, deadline = data + more, time.perf_counter() + seconds
    return data
