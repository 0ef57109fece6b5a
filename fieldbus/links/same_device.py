"""Whether two addresses lead to one device, however each is spelled."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field

from fieldbus.links.address import Address, typed

# Options that choose a device, or an adapter among several. All others only tune the link.
_SELECTORS = (
    *("node", "node_id", "address", "db", "rack", "slot"),
    *("host", "port", "serial", "serial_number", "app_name", "device_id", "unique_hardware_id"),
)


@dataclass(frozen=True)
class Endpoint:
    """What an address leads to.

    Attributes:
        route: The scheme and the port or channel, in one spelling. Different routes never meet.
        host: The network host, or empty. Its names and IP addresses count as the same.
        selectors: The options that choose a device there. One that is left out may have any value.
    """

    route: tuple[object, ...]
    host: str = ""
    selectors: dict[str, object] = field(default_factory=dict)

    def likeness(self, other: Endpoint) -> int:
        """2 if both are the same device, 1 if they may be since one leaves out a node or the like, and else 0."""
        shared = self.selectors.keys() & other.selectors.keys()
        if self.route != other.route or any(self.selectors[key] != other.selectors[key] for key in shared):
            return 0
        hosts_differ = self.host and other.host and self.host != other.host
        if hosts_differ and _ip_addresses(self.host).isdisjoint(_ip_addresses(other.host)):
            return 0
        return 2 if self.selectors == other.selectors and bool(self.host) == bool(other.host) else 1


def selectors_of(address: Address, *keys: str) -> dict[str, object]:
    """The options that choose a device: the usual ones, and ``keys``. A node or address of 0 chooses none."""
    given = {key: typed(address.options[key]) for key in (*_SELECTORS, *keys) if key in address.options}
    return {key: value for key, value in given.items() if value != 0 or key not in ("node", "address")}


def can_endpoint(address: Address, *keys: str) -> Endpoint:
    """The endpoint of an address whose target is ``interface/channel``."""
    selectors = selectors_of(address, *keys)
    interface, _, channel = address.target.strip().partition("/")
    host = str(selectors.pop("host", "")).lower()
    return Endpoint((address.scheme, interface.lower(), port_name(str(typed(channel)))), host, selectors)


def serial_endpoint(address: Address, *keys: str) -> Endpoint:
    """The endpoint of an address whose target is a serial port or a pyserial URL."""
    scheme, target, selectors = address.scheme, address.target.strip(), selectors_of(address, *keys)
    if scheme == "sim":
        return Endpoint((scheme, re.sub(r"[\s_]", "", target).upper()))
    if network := re.fullmatch(r"(?:socket://|rfc2217://|(?=[^/]+:[0-9]+$))(.*)", target, re.IGNORECASE):
        host, port = host_and_port(network[1], 0)
        return Endpoint((scheme, port), host, selectors)
    return Endpoint((scheme, port_name(target)), "", selectors)


def port_name(name: str) -> str:
    """A serial port or a channel, with links followed. Windows ignores case, and takes a prefix before COM10."""
    name = re.sub(r"^(spy|alt)://|^[\\/]{2}\.[\\/]|\?.*", "", name)
    return os.path.realpath(name) if "/" in name or os.path.islink(name) else name.upper().rstrip(":")  # noqa: PTH114


def host_and_port(text: str, default: int) -> tuple[str, int]:
    """The host in lower case, and the port or else ``default``."""
    match = re.fullmatch(r"\[?(.*?)\]?(?:[:,]([0-9]{1,9}))?/?", text.partition("?")[0], re.DOTALL)
    assert match
    return match[1].lower(), int(match[2] or default)


def _ip_addresses(host: str) -> set[object]:
    import socket  # reading a plant needs none

    try:
        return {entry[4][0] for entry in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        return {host}
