"""``canopen://``: a node that has an object list or an EDS, over SDO."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol

from canopen_node import codec
from canopen_node.decoder import CanopenDecoder
from canopen_node.description import Description, place_of
from canopen_node.host import identity
from canopen_node.host.received import ReceivedPdos
from canopen_node.host.sdo_client import BLOCK_THRESHOLD, SdoChannel, lock_of
from canopen_node.host.sdo_watch import SdoWatch
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.importer import MAX_LENGTH, EdsImporter
from eds_dbc.dictionary.model import Dictionary
from eds_dbc.dictionary.pdo import Pdo, read_pdos
from eds_dbc.dictionary.process_data import COMMANDS
from fieldbus.device.device import BaseDevice
from fieldbus.errors import (
    DeviceError,
    LinkError,
    NoAnswerError,
    NotSupportedError,
    SafetyError,
    with_article,
)
from fieldbus.links.address import Address
from fieldbus.links.canbus import acquire_hub, bus_settings, release_hub
from fieldbus.links.connection import Connection
from fieldbus.links.link import ByteLink, Received
from fieldbus.links.reporting import log
from fieldbus.objects.catalogue import find_model
from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject

BOOT_TIME = 10.0
_DOWNLOAD_REPLY = 0x60
_EXPEDITED_BYTES = 4


def _length(value: object) -> int:
    return len(value) if isinstance(value, str | bytes) else 0


class Transport(Protocol):
    """Carries some values in place of SDO. ``read`` gives None and ``write`` False for all others."""

    def read(self, names: Collection[str]) -> dict[str, Value] | None: ...

    def write(self, item: DeviceObject, values: Mapping[str, Value]) -> bool: ...


class CanopenLink(ByteLink):
    """The link to one node on a shared bus. It sends NMT, SYNC and PDOs only when a caller asks for them."""

    title = "the CANopen link"
    probe_series = "VE3PUID"

    def __init__(self, address: Address):
        super().__init__(address)
        self.node_id = address.integer("node_id", 1, 127)
        self._description = Description()
        #: The description file of another vendor's node. None for a node of a series that we know.
        self.dictionary: Dictionary | None = None
        self._revision_warnings: set[str] = set()
        if EdsImporter.key in address.options:
            model = EdsImporter().load(str(address.options[EdsImporter.key]), node_id=self.node_id)
            self.fixed_model, self.objects, self.dictionary = model, model.objects, model.dictionary
            self.title = "a link by EDS"
        self._transport: Transport | None = None
        self._booted = threading.Event()
        self._parameter_writes = 0
        self._settings: dict[Place, int | None] = {}
        self._settings_version = (0, 0)
        self._tracer: CanopenDecoder | None = None
        self.hub = acquire_hub(bus_settings(address, "node_id", "eds"))
        self._lock = lock_of((self.hub, self.node_id))
        self.sdo = SdoChannel(self.node_id, self._send_sdo, self.label_of, self.timeout, self._lock)
        if self.dictionary:
            self.sdo.limit = MAX_LENGTH
            self.sdo.large |= {
                (entry.index, entry.subindex)
                for entry in self.dictionary.entries()
                if entry.type.name == "DOMAIN" or _length(entry.configured(self.node_id)) > BLOCK_THRESHOLD
            }
        self._watch = SdoWatch(self, self.sdo, lambda: self.description, self.hub)
        self._received = ReceivedPdos(self.hub, self.pdos, lambda: (self.generation, self._parameter_writes))
        self.hub.subscribe(codec.SDO_REQUEST_BASE + self.node_id, self._watch.on_request)
        self.hub.subscribe(codec.SDO_REPLY_BASE + self.node_id, self._on_reply)
        self.hub.subscribe(codec.HEARTBEAT_BASE + self.node_id, self._on_heartbeat)

    def close(self) -> None:
        self._watch.answers.leave()
        self._received.close()
        self.hub.unsubscribe(codec.SDO_REQUEST_BASE + self.node_id, self._watch.on_request)
        self.hub.unsubscribe(codec.SDO_REPLY_BASE + self.node_id, self._on_reply)
        self.hub.unsubscribe(codec.HEARTBEAT_BASE + self.node_id, self._on_heartbeat)
        release_hub(self.hub)

    def received_values(self, names: Collection[str]) -> dict[str, Received]:
        return self._received.values(self.description, names) if self.fixed_model else {}

    def reopen(self) -> None:
        self.hub.reopen()

    def probe_double_answers(self) -> bool:
        with self._lock:
            return self._watch.probe()

    def all_answers(self, item: DeviceObject) -> list[dict[str, Value]]:
        answers = self._watch.answers.all_answers(place_of(item))
        return [item.decode(data[: item.length]) for data in answers if len(data) >= item.length]

    def _suspects_second_device(self) -> bool:
        return self._watch.answers.needs_probe()

    @property
    def tcp_connection(self) -> Connection | None:
        return self.hub.connection

    @property
    def station_address(self) -> object:
        return self.node_id

    @property
    def generation(self) -> int:
        return self.hub.generation + self.restarts

    @property
    def description(self) -> Description:
        """What the node's entries mean. Until the node is identified, this is the list of ``probe_series``."""
        objects = self.objects or find_model(self.probe_series).objects
        if self._description.objects is not objects:
            self._description, self._tracer = Description(objects), None
        return self._description

    def label_of(self, place: Place) -> str:
        """What messages call an entry of this node."""
        return f"{self.address.label}: {self.description.label(place)}"

    def _on_reply(self, can_id: int, data: bytes) -> None:
        if data[:1] == bytes([_DOWNLOAD_REPLY]) and int.from_bytes(data[1:3], "little") < 0x2000:
            self._parameter_writes += 1  # by us or by another master
        self._trace_frame("<", can_id, data)
        self._watch.on_reply(data)
        self.sdo.receive(data)

    def _on_heartbeat(self, can_id: int, data: bytes) -> None:
        if data == bytes([codec.NmtState.BOOT_UP]):
            self.restarts += 1
            self.sdo.forget_node()
            self._trace_frame("<", can_id, data)
            self._booted.set()

    def _send_sdo(self, frame: bytes) -> None:
        self._watch.sending(frame)
        self.send(codec.SDO_REQUEST_BASE + self.node_id, frame)

    def send(self, can_id: int, data: bytes) -> None:
        """Put one frame on the bus."""
        self.pace()
        self._trace_frame(">", can_id, data)
        self.hub.send(can_id, data)

    def _trace_frame(self, arrow: str, can_id: int, data: bytes) -> None:
        if self.address.trace:
            description = self.description
            tracer = self._tracer = self._tracer or CanopenDecoder({"": (self.node_id, description)})
            events = tracer.decode(can_id, data)
            self.trace(arrow, f"{can_id:03X}#{data.hex().upper()}", lambda: events[0] if events else "")

    def require_identity(self) -> None:
        if self.dictionary is None:
            return
        label, known = self.address.label, find_model(self.probe_series).objects
        if self.reported("vendor_id") == Description(known).default(identity.PLACES["vendor_id"], 0):
            vendor = known.vendor.split()[0]
            raise SafetyError(
                f"{label} is {with_article(vendor)} device. Connect without 'eds', so that its safety rules apply."
            )
        if wrong := self.differs_from(self.dictionary):
            raise SafetyError(
                f"{label} is not written to: {wrong.text(Path(self.dictionary.path).name, 'the node')}. "
                "Check the node ID, or use the file of this product."
            )

    def differs_from(self, dictionary: Dictionary) -> identity.Disagreement | None:
        """The first number which shows that a file is for another product. Another revision gives one warning."""
        found = identity.disagreements(dictionary, self.node_id, self.reported)
        if found and found[0].forbids_writing:
            return found[0]
        texts = {each.text(dictionary.path, self.address.label) for each in found}
        for text in texts - self._revision_warnings:
            self._revision_warnings.add(text)
            log.warning("%s. Check that its settings mean the same there.", text)
        return None

    def reported(self, name: str) -> int | None:
        """One number of ``identity.PLACES`` as the node gives it now."""
        return identity.read_number(self.read_retrying, identity.PLACES[name])

    def read_retrying(self, index: int, subindex: int) -> bytes:
        """As ``read_raw``, with the link's retries."""
        return self.retrying(lambda place: self.read_raw(*place), (index, subindex))

    def retrying(self, read: Callable[[Place], bytes], place: Place) -> bytes:
        """Call ``read`` again after a ``LinkError``, as often as the link's retries allow."""
        for _ in range(self.retries):
            with contextlib.suppress(LinkError):
                return read(place)
        return read(place)

    def reads_back(self, item: DeviceObject) -> bool:
        return self.dictionary is None or item.number not in COMMANDS

    def read_raw(self, number: int, subindex: int | None) -> bytes:
        place = (number, subindex or 0)
        return self.sdo.upload(place, self.description.size(place))

    def write_raw(self, number: int, subindex: int | None, data: bytes) -> None:
        is_off = self._switches_off(number, data, subindex)
        with self._guarding(number, subindex, data):
            self.sdo.download((number, subindex or 0), data, urgent=is_off)

    def _guarding(self, number: int, subindex: int | None, data: bytes) -> AbstractContextManager[object]:
        """Refuse a write if two nodes have this ID. If the bus stalls, a switch-off follows a switch-on."""
        if not self._switches_off(number, data, subindex):
            self.require_single_device()
        if (undo := self._undo_of(number, data, subindex)) is None or len(undo) > _EXPEDITED_BYTES:
            return contextlib.nullcontext()
        off = bytes(codec.DownloadRequest(number, subindex or 0, undo, len(undo)))
        request_id = codec.SDO_REQUEST_BASE + self.node_id
        return self.hub.switching_on((request_id, off), lambda: self.read_raw(number, subindex))

    def read(self, item: DeviceObject, names: Collection[str]) -> dict[str, Value]:
        if self._transport and (values := self._transport.read(names)):
            return values
        description, place = self.description, place_of(item)
        values = description.values(place, self.read_entry(place))
        for name in names if description.objects.resolve_alias else ():
            if name not in values:
                values[name] = values[description.objects.field(name).key]
        return values

    def read_entry(self, place: Place) -> bytes:
        """An entry's bytes, of the length that its type has."""
        size = self.description.size(place)
        data = self.sdo.upload(place, size)
        # Some nodes state a length of four bytes in every expedited reply. That is harmless if the rest is zero.
        if size is not None and (len(data) < size or any(data[size:])):
            raise LinkError(f"{self.label_of(place)} arrived with {len(data)} bytes, not {size}.")
        return data[:size]

    def write(self, item: DeviceObject, values: Mapping[str, Value]) -> None:
        if self._transport:
            with self._guarding(item.number, item.subindex, item.encode(values)):
                if self._transport.write(item, values):
                    return
        super().write(item, values)

    @contextlib.contextmanager
    def using(self, transport: Transport) -> Iterator[None]:
        """Offer reads and writes to ``transport`` first. Hold the device's lock meanwhile."""
        self._transport = transport
        try:
            yield
        finally:
            self._transport = None

    def setting(self, index: int, subindex: int) -> int | None:
        """A communication parameter of the live node, kept until it boots or confirms a write to one."""
        place, now = (index, subindex), (self.generation, self._parameter_writes)
        if self._settings_version != now:
            self._settings, self._settings_version = {}, now
        if place not in self._settings and self.description.item(place):
            try:
                self._settings[place] = int.from_bytes(self.read_raw(*place), "little")
            except DeviceError:
                self._settings[place] = None
        return self._settings.get(place)

    def pdos(self) -> list[Pdo]:
        """The PDOs as the live node has them."""
        return read_pdos(self.description.indices, self.node_id, self.setting)

    def nmt(self, command: codec.NmtCommand) -> None:
        """Change this node's state. A reset may switch it on, so only ``Device.reset`` may send one."""
        if command.is_reset:
            raise SafetyError(f"{self.address.label}: a reset counts as switching on. Use device.reset.")
        self.send(codec.NMT_ID, bytes(codec.Nmt(command, self.node_id)))

    def reset(self) -> None:
        self._booted.clear()
        self.send(codec.NMT_ID, bytes(codec.Nmt(codec.NmtCommand.RESET_NODE, self.node_id)))
        if not self._booted.wait(BOOT_TIME):
            raise NoAnswerError(
                f"{self.address.label} was told to reset, but sent no boot-up in {BOOT_TIME:g} s."
            )


def link_of(device: BaseDevice) -> CanopenLink:
    """A device's link, which must be a CANopen one."""
    if not isinstance(device.link, CanopenLink):
        raise NotSupportedError(
            f"{device.name} is not connected by canopen://, so it has no CANopen services."
        )
    return device.link


def open_link(address: Address) -> CanopenLink:
    """Open ``canopen://INTERFACE/CHANNEL?node_id=N``. ``eds=FILE`` describes another vendor's node."""
    return CanopenLink(address)
