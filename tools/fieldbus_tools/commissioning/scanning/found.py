"""What a scan finds, and asking a device who it is."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from fieldbus import Device
from fieldbus.connecting import connect
from fieldbus.device.results import Identity
from fieldbus.errors import FieldbusError
from fieldbus.links.address import Address, Trace
from fieldbus.objects.catalogue import Model

Opener = Callable[[Address], Device]

_DOUBLE_ANSWERS = (
    "it answers twice, so two devices probably share this address, and a command would reach both. "
    "Give one of them another address, and scan again."
)


@dataclass(frozen=True)
class Search:
    """What the user has asked for. ``say`` takes progress, and ``announce`` what is about to be sent on CAN."""

    say: Callable[[str], None]
    announce: Callable[[str], None]
    active: bool = False
    listen: float = 2.0
    timeout: float = 0.3
    baudrates: tuple[int, ...] = ()
    bitrates: tuple[int, ...] = ()
    trace: Trace | None = None


@dataclass(frozen=True)
class Found:
    """One device. ``keys`` say where it is, as in a plant file. With no ``model``, ``note`` says why."""

    keys: Mapping[str, object]
    model: Model | None = None  # of one device, even for a System Link's master
    identity: Identity | None = None
    system_link: tuple[int, int] | None = None
    note: str = ""
    answers_twice: bool = False

    def doubled(self) -> Found:
        """The same, marked as two devices at one address. What they said of themselves may be mixed up."""
        if self.answers_twice:
            return self
        identity = self.identity and dataclasses.replace(self.identity, serial_number=None)
        return dataclasses.replace(self, identity=identity, note=_DOUBLE_ANSWERS, answers_twice=True)


@dataclass
class Survey:
    """What is on one port, bus or resource. ``bus`` has the keys of its table, if it is a bus."""

    where: str
    bus: Mapping[str, object] | None = None
    devices: list[Found] = field(default_factory=list)
    other_ids: list[int] = field(default_factory=list)
    error: FieldbusError | None = None
    receive_errors: int = 0


def describe(device: Device, keys: Mapping[str, object]) -> Found:
    """Read a connected device's identity."""
    model, size = device.model, None
    if device.can_read("system_link_role") and (link := device.system_link()).role == "master":
        size = link.series or 1, link.parallel or 1
        model = model.linked(1 / size[0], 1 / size[1])  # type: ignore[arg-type]
    return Found(keys, model, device.identity(), size)


def _connect(address: Address) -> Device:
    return connect(address.url, trace=address.trace)


def identify(address: Address, keys: Mapping[str, object], open_device: Opener = _connect) -> Found:
    """Who is at an address."""
    with open_device(address) as device:
        found = describe(device, keys)
        link = device.link
        is_doubled = link.address_conflict or (link.double_answers and link.probe_double_answers())
        return found.doubled() if is_doubled else found


def identify_or_note(address: Address, keys: Mapping[str, object], open_device: Opener = _connect) -> Found:
    """Who is at an address from which something has answered, or else why that cannot be told."""
    try:
        return identify(address, keys, open_device)
    except FieldbusError as error:
        return Found(keys, note=str(error).removeprefix(address.label).lstrip(": "))
