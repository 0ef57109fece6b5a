"""The scans that a protocol hands out, and what they find. No scan writes to a device."""

from __future__ import annotations

import abc
import dataclasses
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

from fieldbus.device.results import Identity
from fieldbus.errors import FieldbusError
from fieldbus.files import is_file
from fieldbus.links.address import Address, Trace
from fieldbus.links.link import Link
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Value
from fieldbus.objects.importer import importers

Keys = Mapping[str, object]
#: Sends the data on each of the IDs that is free, waits for answers, and returns the IDs that it has used.
SendProbes = Callable[[Iterable[int], bytes], set[int]]
#: Whether a frame answers a probe or another host's request. None if it is no answer in this protocol.
Answer = Literal["to us", "to others"] | None

_DOUBLE_ANSWERS = (
    "it answers twice, so two devices probably share this address, and a command would reach both. "
    "Give one of them another address, and scan again."
)
_IN_USE = (
    "Another program is communicating with it, so it was not queried. Stop that program, and scan again."
)


@dataclass(frozen=True)
class FoundDevice:
    """One device that has answered.

    Attributes:
        keys: Where it is, as a plant file says it.
        model: The model of one unit, even for the master of several. None if it could not be identified.
        identity: What it says of itself.
        system_link: The units in series and in parallel that it controls, if any.
        note: Why it has no model, or what else is wrong.
        answers_twice: Whether two devices seem to share its address.
        description: The plant keys that stand in place of a ``model``, if a file describes it. The file is a ``Path``.
        numbers: The numbers by which another vendor's device names its product, such as ``vendor_id``.
    """

    keys: Keys
    model: Model | None = None
    identity: Identity | None = None
    system_link: tuple[int, int] | None = None
    note: str = ""
    answers_twice: bool = False
    description: Keys = field(default_factory=dict)
    numbers: Mapping[str, int | None] = field(default_factory=dict)

    def doubled(self, is_doubled: bool = True) -> FoundDevice:
        """The same, marked as two devices at one address. What they said of themselves may be mixed up."""
        if self.answers_twice or not is_doubled:
            return self
        identity = self.identity and dataclasses.replace(self.identity, serial_number=None)
        return dataclasses.replace(self, identity=identity, note=_DOUBLE_ANSWERS, answers_twice=True)


@dataclass
class ScannedPlace:
    """What is on one port, bus or resource.

    Attributes:
        where: Its name.
        bus: The keys of its table in a plant file, if it is a bus.
        devices: The devices that were found.
        other_ids: The CAN IDs that were heard and belong to none of them.
        error: Why it could not be scanned.
        receive_errors: How often the CAN adapter has reported an overrun or an error state.
    """

    where: str
    bus: Keys | None = None
    devices: list[FoundDevice] = field(default_factory=list)
    other_ids: list[int] = field(default_factory=list)
    error: FieldbusError | None = None
    receive_errors: int = 0


@dataclass(frozen=True)
class Search(abc.ABC):
    """What the user has asked for. ``say`` takes progress, and raises once the user has stopped the scan."""

    say: Callable[[str], None]
    active: bool = False
    listen: float = 2.0
    timeout: float = 0.3
    baudrates: tuple[int, ...] = ()
    bitrates: tuple[int, ...] = ()
    trace: Trace | None = None
    #: Where to look for description files, by the key of their importer.
    folders: Mapping[str, Path] = field(default_factory=dict)

    def description_files(self, key: str) -> list[Path]:
        """The files that this importer takes, in the user's folder and below it. Empty if none was named."""
        if key not in self.folders:
            return []
        folder, suffixes = self.folders[key].resolve(), importers()[key].suffixes
        paths = [folder] if is_file(folder) else sorted(folder.rglob("*"))
        return [path for path in paths if path.suffix.lower() in suffixes and is_file(path)]

    @abc.abstractmethod
    def identify(
        self, address: Address, keys: Keys, open_link: Callable[[Address], Link] | None = None
    ) -> FoundDevice:
        """Identify the device that has answered at an address. If that fails, the result's note says why."""


LineScan = Callable[[Address, Search], ScannedPlace]


@dataclass(frozen=True)
class SerialProbe:
    """How to find a protocol's devices on a serial port.

    Attributes:
        scheme: The scheme of their URLs.
        baudrates: The rates to try, the factory's first.
        parity: ``N``, ``E`` or ``O``.
        query: Bytes that change nothing on a device.
        recognise: Gives the URL options of each device that has answered.
        tcp_scheme: The scheme for a device server, if the protocol has one for that.
    """

    scheme: str
    baudrates: tuple[int, ...]
    parity: str
    query: bytes
    recognise: Callable[[bytes], list[dict[str, int]]]
    tcp_scheme: str | None = None


@dataclass
class TraceSample:
    """One channel of a CAN trace. By ID: how many frames had each length and first byte, and the first identities."""

    counts: defaultdict[int, dict[tuple[int, int], int]] = field(default_factory=lambda: defaultdict(dict))
    identity: defaultdict[int, list[bytes]] = field(default_factory=lambda: defaultdict(list))


class TracedDevice(NamedTuple):
    """A device in a trace, with the plant's keys for its address, and the values that it gave of itself."""

    name: str
    address: Keys
    identity: Mapping[str, Value]
    hint: str = ""  # what to do if its model is unknown


class PassiveScan:
    """What the frames on a CAN bus say about who is there. It does no I/O. Hold ``lock`` to read what it knows."""

    def __init__(self, kinds: Iterable[type[CanScan]], address: Address, search: Search):
        self.address, self.search, self.lock = address, search, threading.RLock()
        #: The IDs on which others send without our asking, and those that no probe may use for another reason.
        self.heard: set[int] = set()
        self.spared: set[int] = set()
        self.sent: dict[int, bytes] = {}
        self.scans = [kind(self) for kind in kinds]

    def note_sent(self, can_id: int, data: bytes) -> None:
        """Note a probe that this scan has sent."""
        self.sent[can_id] = data
        for scan in self.scans:
            scan.count_request(can_id, data)

    def hear(self, can_id: int, data: bytes) -> None:
        """Take the next frame from the bus."""
        with self.lock:
            if self.sent.get(can_id) == data:  # some adapters echo
                return
            for scan in self.scans:
                scan.count_request(can_id, data)
            answers = (scan.hear(can_id, data) for scan in reversed(self.scans))
            if next(filter(None, answers), None) != "to us":
                self.heard.add(can_id)

    def may_use(self, can_id: int) -> bool:
        """Whether the user allows sending, and nobody else sends on this ID."""
        return self.search.active and can_id not in self.heard

    def address_of(self, scheme: str, keys: Keys) -> Address:
        """The address of one device on this bus."""
        return dataclasses.replace(self.address, scheme=scheme, options={**self.address.options, **keys})

    def unasked(self, keys: Keys, what: str) -> FoundDevice:
        """A device that was only heard."""
        reason = _IN_USE if self.search.active else "Give --active to ask for its model."
        return FoundDevice(keys, note=f"{what}. {reason}")


class CanScan(abc.ABC):
    """Finds one protocol's devices on a CAN bus, or in a trace of one."""

    #: Lower numbers probe first, and can then keep other scans off their IDs. Higher ones are offered each frame first.
    order: ClassVar[int] = 100
    #: For the user to confirm: each kind of probe, and a sentence on the IDs that it leaves out.
    probes: ClassVar[tuple[str, ...]] = ()
    spares: ClassVar[str] = ""

    def __init__(self, bus: PassiveScan):
        self.bus = bus

    def count_request(self, can_id: int, data: bytes) -> None:  # noqa: B027
        """Take any frame, ours or another's, to tell double answers from answers to two hosts."""

    @abc.abstractmethod
    def hear(self, can_id: int, data: bytes) -> Answer:
        """Take a frame from the bus. This runs on the receiving thread."""

    @abc.abstractmethod
    def probe(self, send: SendProbes) -> None:
        """Ask for devices. If the scan only listens, ``send`` does nothing."""

    @abc.abstractmethod
    def ids(self) -> set[int]:
        """The IDs of the devices that are known so far."""

    @abc.abstractmethod
    def devices(self) -> list[FoundDevice]:
        """Identify them, once every protocol has probed."""

    @staticmethod
    def may_identify(can_id: Any, length: Any, word: Any) -> Any:
        """Which frames of a trace may hold a name or a rating. It gets NumPy columns, and the data little-endian."""
        return False

    @classmethod
    def guess(cls, sample: TraceSample, taken: set[int]) -> tuple[list[TracedDevice], dict[int, str]]:
        """The devices in a trace, whose IDs it adds to ``taken``, and a sentence for each ID that is in doubt."""
        return [], {}


def is_double(requests: int, replies: int) -> bool:
    """Whether two devices answer. One reply too many among several may answer a request from before we listened."""
    return requests > 0 and replies > 1.5 * requests
