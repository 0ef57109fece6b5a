"""EA's SCPI cards in a plant."""

from __future__ import annotations

import dataclasses
import re

from fieldbus.links.address import Address, typed
from fieldbus.links.same_device import Endpoint, host_and_port, port_name, selectors_of
from fieldbus.plant.model import Bus
from fieldbus.plant.protocol import Protocol

_PROLOGIX_PORT = 1234


class ScpiProtocol(Protocol):
    """The scheme ``scpi+visa``."""

    def endpoint(self, address: Address) -> Endpoint:
        route, host = _visa_resource(address.target.strip(), str(address.options.get("adapter", "")))
        selectors = {key: value for key, value in selectors_of(address).items() if key != "node"}
        return Endpoint((self.scheme, *route), host, selectors)

    def simulated_address(self, address: Address, bus: Bus | None) -> Address:
        wanted = super().simulated_address(address, bus)
        card = {"card": "IF-G1"} if address.target.upper().startswith("GPIB") else {}
        return dataclasses.replace(wanted, options={**wanted.options, **card})


def _visa_resource(resource: str, adapter: str) -> tuple[tuple[object, ...], str]:
    kind, *parts = re.sub(r"::(INSTR|INTFC)$", "", resource, flags=re.IGNORECASE).split("::")
    kind = kind.upper()
    if kind.startswith("TCPIP") and parts:
        host, port = host_and_port(parts[0], 0)
        rest = [typed(part.lower()) for part in parts[1:] if part.lower() != "inst0"]
        return ("TCPIP", port, *rest), host
    numbers = [typed(part) for part in parts]
    if not adapter:
        return (kind.removesuffix("0") if kind == "GPIB0" else kind, *numbers), ""
    adapter_kind, *at = re.sub(r"::INTFC$", "", adapter, flags=re.IGNORECASE).split("::")
    if "TCPIP" in adapter_kind.upper() and at:
        host, port = host_and_port(":".join(at), _PROLOGIX_PORT)
        return ("adapter", port, *numbers), host
    return ("adapter", port_name("".join(at)).removeprefix("COM"), *numbers), ""
