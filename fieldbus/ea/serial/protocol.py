"""EA's telegrams on a serial port or over TCP, in a plant."""

from __future__ import annotations

import dataclasses

from fieldbus.links.address import Address
from fieldbus.links.same_device import Endpoint, serial_endpoint
from fieldbus.plant.protocol import Protocol


class EaSerialProtocol(Protocol):
    """The schemes ``ea+serial`` and ``ea+tcp``."""

    def endpoint(self, address: Address) -> Endpoint:
        target = f"socket://{address.target.strip()}" if self.scheme == "ea+tcp" else address.target
        return serial_endpoint(dataclasses.replace(address, scheme="ea+serial", target=target))
