"""``dbc+can://``: the values in the messages that a device sends by itself. This link never sends."""

from __future__ import annotations

import functools
import threading
import time
from collections.abc import Collection, Mapping

from eds_dbc.dbc import j1939
from eds_dbc.dbc.importer import MessageInfo, import_dbcs
from eds_dbc.listening.latest import LatestFrames
from eds_dbc.listening.protocol import SEPARATOR, source_address
from fieldbus.errors import InputError, LinkError, NoAnswerError
from fieldbus.links.address import Address
from fieldbus.links.canbus import EXTENDED, acquire_hub, bus_settings, release_hub
from fieldbus.links.link import Link, Received
from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import DeviceObject

_WAIT_SLICE = 0.005
_REOPEN_PAUSE = 1.0
_MOST_IDS = 10_000


class DbcLink(Link):
    """A read gives the latest value that was heard. Only just after opening does it wait for a first one."""

    title = "a link by DBC"
    only_listens = True
    #: For this link, the seconds after which a message without a cycle time has stopped.
    default_timeout = 3.0

    def __init__(self, address: Address):
        super().__init__(address)
        if not (files := str(address.options.get("dbc", ""))):
            raise InputError(f"{address.label}: dbc is missing. Name the file, as in ?dbc=bms.dbc.")
        self.retries = 0
        self.fixed_model = model = import_dbcs(files.split(SEPARATOR))
        self.objects = self._objects = model.objects
        self._messages = model.messages
        self._source = source_address(address)
        self._groups: dict[int, list[MessageInfo]] = {}
        for info in model.messages.values():
            if info.message.is_j1939:
                self._groups.setdefault(j1939.pgn_of(info.number), []).append(info)
        self._transport = j1939.Transport()
        #: The frames of each message, by their J1939 source, or else under the last byte of its ID.
        self._latest: dict[int, dict[int, LatestFrames]] = {}
        self._unheard = functools.cache(self._new_frames)
        self._open_failure: tuple[float, str] | None = None
        self._by_id: dict[int, LatestFrames | None] = {}
        self._lock = threading.Lock()
        self.hub = acquire_hub(bus_settings(address, "dbc", "source_address"))
        self._opened_at = time.perf_counter()
        self.hub.subscribe(None, self._on_frame)
        self.hub.other_frames.subscribe(None, self._on_frame)

    def close(self) -> None:
        self.hub.unsubscribe(None, self._on_frame)
        self.hub.other_frames.unsubscribe(None, self._on_frame)
        release_hub(self.hub)

    def _on_frame(self, number: int, data: bytes) -> None:
        now = time.perf_counter()
        self._take(number, data, now)
        may_be_packet = self._groups and number & EXTENDED
        if may_be_packet and (joined := self._transport.add(now, number ^ EXTENDED, data)):
            self._take(joined[0] | EXTENDED, joined[1], now)

    def _take(self, number: int, data: bytes, now: float) -> None:
        with self._lock:
            if number not in self._by_id:
                if len(self._by_id) >= _MOST_IDS:
                    self._by_id.clear()
                self._by_id[number] = self._frames_of(number)
            if (frames := self._by_id[number]) is None:
                return
            frames.add(data, now)
        if self.address.trace:
            info = self._match(number)
            wire = f"{number ^ EXTENDED:08X}" if number & EXTENDED else f"{number:03X}"
            self.trace("<", f"{wire}#{data.hex().upper()}", lambda: info and info.name)

    def _match(self, number: int) -> MessageInfo | None:
        """The message of a frame. Among several of one PGN, that with the frame's addresses is preferred."""
        info = self._messages.get(number)
        if (info and not info.message.is_j1939) or not number & EXTENDED:
            return info
        if self._source not in (None, j1939.source_of(number)):
            return None
        group = self._groups.get(j1939.pgn_of(number), ())
        return max(group, key=lambda each: j1939.likeness(each.number, number), default=None)

    def _frames_of(self, number: int) -> LatestFrames | None:
        info = self._match(number)
        if info is None or (item := self._objects.at(info.number)) is None:
            return None
        sources = self._latest.setdefault(info.number, {})
        source = j1939.source_of(number)
        if source not in sources:
            sources[source] = self._new_frames(item)
        return sources[source]

    def _new_frames(self, item: DeviceObject) -> LatestFrames:
        return LatestFrames(self._messages[item.number], self.timeout)

    def _sources(self, item: DeviceObject) -> dict[int, LatestFrames]:
        """The frames of each source that has sent a message. The source that the DBC names hides the others.

        A source counts even after it has stopped, so that another unit's values never stand in for its own.
        """
        sources, named = self._latest.get(item.number, {}), j1939.source_of(item.number)
        return {named: sources[named]} if named in sources else sources

    def received_values(self, names: Collection[str]) -> dict[str, Received]:
        found = {}
        with self._lock:
            now = time.perf_counter()
            for name in names:
                item, field = self._objects.places(name)[0]
                sources = [*self._sources(item).values()]
                if len(sources) == 1 and (latest := sources[0].value(field, now)):
                    found[name] = Received(*latest)
        return found

    def why_missing(self, name: str) -> LinkError | None:
        item, field = self._objects.places(name)[0]
        try:
            self._keep_open()
        except LinkError as error:
            return error
        with self._lock:
            sources, now = dict(self._sources(item)), time.perf_counter()
        frames = next(iter(sources.values()), None) or self._unheard(item)
        life = frames.life(field)
        if len(sources) > 1:
            addresses = " and ".join(f"0x{source:02X}" for source in sorted(sources))
            why = f"has come from the source addresses {addresses}. Choose one with source_address"
        elif now - self._opened_at < life:
            return None
        elif frames.has_stopped(now):
            why = (
                f"has not arrived for {frames.plain_life:g} s. Check the device, the wiring and the bit rate"
            )
        elif field.byte + field.size > frames.length:
            why = f"arrives with {frames.length} bytes, which is too short for {field.name}. Check the DBC"
        else:
            why = f"arrives, but {field.multiplexer} has not selected {field.name} for {life:g} s"
        return NoAnswerError(f"{self.address.label}: the message {item.name} {why}.")

    def _keep_open(self) -> None:
        """Open a bus that has dropped. After a failure, the same error is raised for a second without a new try."""
        if self._open_failure and time.perf_counter() < self._open_failure[0] + _REOPEN_PAUSE:
            raise LinkError(self._open_failure[1])
        try:
            self.hub.ensure_open()
        except LinkError as error:
            self._open_failure = time.perf_counter(), str(error)
            raise

    def read(self, item: DeviceObject, names: Collection[str]) -> dict[str, Value]:
        while True:
            found = self.received_values(names)
            if (missing := next((name for name in names if name not in found), None)) is None:
                return {name: each.value for name, each in found.items()}
            if (error := self.why_missing(missing)) and not self.received_values([missing]):
                raise error
            time.sleep(_WAIT_SLICE)

    def can_write(self, item: DeviceObject, field: Field) -> bool:
        return False

    def write(self, item: DeviceObject, values: Mapping[str, Value]) -> None:
        self.require_sending()


def open_link(address: Address) -> DbcLink:
    """Open ``dbc+can://INTERFACE/CHANNEL?dbc=FILE``. ``source_address=N`` chooses one J1939 sender."""
    return DbcLink(address)
