"""Whether two addresses lead to one device, however each is spelled."""

from __future__ import annotations

import os
import re
import socket
from dataclasses import dataclass, field

from fieldbus.links.address import Address, typed

_CAN_SCHEMES = ("ea+can", "canopen")
# Options that choose a device, or an adapter among several. All others only tune the link.
_SELECTORS = (
    *("node", "node_id", "address", "db", "rack", "slot"),
    *("host", "port", "serial", "serial_number", "app_name", "device_id", "unique_hardware_id"),
)
_PROLOGIX_PORT, _S7_PORT = 1234, 102


@dataclass(frozen=True)
class _Place:
    """A selector that an address leaves out may have any value."""

    way: tuple[object, ...]
    host: str = ""
    selectors: dict[str, object] = field(default_factory=dict)


def likeness(one: Address, other: Address) -> int:
    """2 if both name the same device, 1 if they may since one leaves out a node or the like, and else 0."""
    first, second = _place(one), _place(other)
    shared = first.selectors.keys() & second.selectors.keys()
    if first.way != second.way or any(first.selectors[key] != second.selectors[key] for key in shared):
        return 0
    hosts_differ = first.host and second.host and first.host != second.host
    if hosts_differ and _ip_addresses(first.host).isdisjoint(_ip_addresses(second.host)):
        return 0
    return 2 if first.selectors == second.selectors and bool(first.host) == bool(second.host) else 1


def _place(address: Address) -> _Place:
    scheme, target = address.scheme, address.target.strip()
    selectors = {key: typed(address.options[key]) for key in _SELECTORS if key in address.options}
    selectors = {
        key: value for key, value in selectors.items() if value != 0 or key not in ("node", "address")
    }
    if scheme in _CAN_SCHEMES:
        interface, _, channel = target.partition("/")
        host = str(selectors.pop("host", "")).lower()
        selectors.pop("node", None)
        first_id = _first_ea_id(address) if scheme == "ea+can" else None
        return _Place((scheme, interface.lower(), _port_name(str(typed(channel))), first_id), host, selectors)
    if scheme == "scpi+visa":
        selectors.pop("node", None)
        way, host = _visa_resource(target, str(address.options.get("adapter", "")))
        return _Place((scheme, *way), host, selectors)
    if scheme == "sim":
        return _Place((scheme, re.sub(r"[\s_]", "", target).upper()))
    if scheme == "ea+tcp":
        scheme, target = "ea+serial", f"socket://{target}"
    network = re.fullmatch(r"(?:socket|rfc2217)://(.*)", target, re.IGNORECASE)
    if network or scheme == "s7":
        host, port = _host_and_port(network[1] if network else target, _S7_PORT)
        return _Place((scheme, port), host, selectors)
    return _Place((scheme, _port_name(target)), "", selectors)


def _first_ea_id(address: Address) -> object:
    """The ID that takes writes, which both of EA's ID systems can name."""
    base_id, rid, node = (typed(address.options.get(key)) for key in ("base_id", "rid", "node"))
    return rid * 64 + node * 2 if isinstance(rid, int) and isinstance(node, int) else base_id


def _port_name(name: str) -> str:
    """A serial port or a channel, with links followed. Windows ignores case, and takes a prefix before COM10."""
    name = re.sub(r"^(spy|alt)://|^[\\/]{2}\.[\\/]|\?.*", "", name)
    return os.path.realpath(name) if "/" in name or os.path.islink(name) else name.upper().rstrip(":")  # noqa: PTH114


def _host_and_port(text: str, default: int) -> tuple[str, int]:
    match = re.fullmatch(r"\[?(.*?)\]?(?:[:,]([0-9]{1,9}))?/?", text.partition("?")[0], re.DOTALL)
    assert match
    return match[1].lower(), int(match[2] or default)


def _visa_resource(resource: str, adapter: str) -> tuple[tuple[object, ...], str]:
    kind, *parts = re.sub(r"::(INSTR|INTFC)$", "", resource, flags=re.IGNORECASE).split("::")
    kind = kind.upper()
    if kind.startswith("TCPIP") and parts:
        host, port = _host_and_port(parts[0], 0)
        rest = [typed(part.lower()) for part in parts[1:] if part.lower() != "inst0"]
        return ("TCPIP", port, *rest), host
    numbers = [typed(part) for part in parts]
    if not adapter:
        return (kind.removesuffix("0") if kind == "GPIB0" else kind, *numbers), ""
    adapter_kind, *at = re.sub(r"::INTFC$", "", adapter, flags=re.IGNORECASE).split("::")
    if "TCPIP" in adapter_kind.upper() and at:
        host, port = _host_and_port(":".join(at), _PROLOGIX_PORT)
        return ("adapter", port, *numbers), host
    return ("adapter", _port_name("".join(at)).removeprefix("COM"), *numbers), ""


def _ip_addresses(host: str) -> set[object]:
    try:
        return {entry[4][0] for entry in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        return {host}
