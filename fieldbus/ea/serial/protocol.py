"""EA's telegrams on a serial port or over TCP, in a plant."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

from fieldbus.links.address import Address
from fieldbus.links.same_device import Endpoint, serial_endpoint
from fieldbus.plant.protocol import Protocol

if TYPE_CHECKING:
    from fieldbus.plant.decoders import LineDecoder
    from fieldbus.plant.scans import SerialProbe


class EaSerialProtocol(Protocol):
    """The schemes ``ea+serial`` and ``ea+tcp``."""

    shares_addresses = True

    def endpoint(self, address: Address) -> Endpoint:
        target = f"socket://{address.target.strip()}" if self.scheme == "ea+tcp" else address.target
        return serial_endpoint(dataclasses.replace(address, scheme="ea+serial", target=target))

    def line_decoder(self) -> type[LineDecoder]:
        from fieldbus.ea.serial.decoder import EaSerialDecoder

        return EaSerialDecoder

    def serial_probe(self) -> SerialProbe:
        from fieldbus.ea.serial.scan import PROBE

        return PROBE
