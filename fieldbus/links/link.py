"""The host's side of a protocol. A link moves objects; the rules of safety stand above it, in ``Device``."""

from __future__ import annotations

import contextlib
import functools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

from fieldbus.clock import monotonic_offset
from fieldbus.errors import DeviceError, LinkError, NotSupportedError, SafetyError
from fieldbus.links.address import Address
from fieldbus.links.connection import Connection
from fieldbus.links.priority import is_switching_off
from fieldbus.objects.catalogue import Model, fallback_series
from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import DeviceObject, ObjectList


class DoubtfulRefusalError(DeviceError):
    """A refusal that may be the answer to another host. The read-back decides, where there is one."""


#: Gives the values of a query that has been sent, or None while its reply is missing. It never waits.
PendingRead = Callable[[], dict[str, Value] | None]


class Received(NamedTuple):
    """A value that a device has sent by itself, and when it came, by ``time.perf_counter``."""

    value: Value
    time: float


class Link(ABC):
    """One way to one device. ``Device`` calls it under a lock, retries its reads and reads its writes back.

    A link raises ``DeviceError`` for a refusal and ``LinkError`` for anything that another try may mend.
    It never hands on a reply to an earlier request, and it opens its transport again after a drop.
    A subclass needs only ``read``, ``write`` and ``close``.

    Args:
        address: Where the device is. Every link takes the options ``timeout``, ``retries`` and ``gap``.

    Raises:
        InputError: One of these options is no number in its range.
    """

    #: What messages call it: "this link cannot reach user_text".
    title = "this link"
    #: Set where the link knows the model and the device is not to be asked.
    fixed_model: Model | None = None
    #: Seconds that a write may take to show in a read.
    confirm_time = 0.3
    #: Whether reading alarms makes the link forget them on every series, as an error queue does.
    forgets_alarms = False
    #: Whether a load's level A objects stand for whichever level is active.
    writes_active_level = False
    #: Whether values travel in a cyclic image: one message brings all, and a write takes seconds to confirm.
    is_cyclic = False
    #: Seconds between two measurements of the device, for a link that has ``past_values``. Else 0.
    measuring_cycle = 0.0
    #: Whether ``write`` takes any fields of an object and keeps the others, so that those are not read first.
    writes_single_fields = False
    #: Whether it never sends, so that all values come through ``received_values``.
    only_listens = False
    #: Whether the device is in this process, so that polling causes no bus load.
    is_simulated = False
    #: How often the device has announced that it has restarted, where the protocol has such a message.
    restarts = 0
    #: Seconds to wait for a reply, unless the address gives ``timeout``.
    default_timeout = 0.5
    #: Seconds between two messages, unless the address gives ``gap``.
    default_gap = 0.0

    def __init__(self, address: Address):
        self.address = address
        self.timeout = address.number("timeout", self.default_timeout)
        self.retries = address.integer("retries", 0, 100, 2)
        self.gap = address.number("gap", self.default_gap)
        #: The device's list, from the moment that it is known.
        self.objects: ObjectList | None = None
        #: The ``time.perf_counter`` at which the present call to read began, or 0. Cyclic data from then on is
        #: fresh enough for all of it.
        self.read_began = 0.0
        self._read_began_and_since = 0.0, 0.0
        #: When the last write was sent, by ``time.perf_counter``. It acts at once, or within ``measuring_cycle``.
        self.written_at = 0.0
        #: How many queries were answered twice, by equal or differing answers.
        self.double_answers = 0
        #: Says in words that two devices answer at this address, once their answers have differed.
        self.address_conflict: str | None = None
        self._last_message = 0.0

    @property
    def read_since(self) -> float:
        """``read_began`` as a ``time.monotonic``, which is another clock on Windows. It can be assigned too."""
        began = self.read_began
        if began != self._read_began_and_since[0]:
            self._read_began_and_since = began, began and began + monotonic_offset()
        return self._read_began_and_since[1]

    @read_since.setter
    def read_since(self, since: float) -> None:
        self.read_began = since and since - monotonic_offset()
        self._read_began_and_since = self.read_began, since

    @functools.cached_property
    def probe_series(self) -> str:
        """A series whose list can ask any device on this link for its type. A subclass may simply assign one."""
        return fallback_series()

    @property
    def reaches_all_nodes(self) -> bool:
        """Whether its telegrams still go to every device on the line, because it has not learnt its node yet."""
        return False

    @property
    def generation(self) -> int:
        """Changes whenever the transport has dropped, so that another device may be at its end."""
        return 0

    @property
    def tcp_connection(self) -> Connection | None:
        """The TCP connection in use, or None where no write can arrive after a later one."""
        return None

    @property
    def station_address(self) -> object:
        """What tells this device from others that share its ``tcp_connection``, such as its node."""
        return None

    @abstractmethod
    def read(self, item: DeviceObject, names: Collection[str]) -> dict[str, Value]:
        """Ask the device for an object, once.

        Args:
            item: The object.
            names: The fields that the caller needs. The result may hold more.

        Returns:
            The values in SI units, under the names that ``item.decode`` gives them.

        Raises:
            DeviceError: The device refuses.
            LinkError: There was no usable answer.
        """

    @abstractmethod
    def write(self, item: DeviceObject, values: Mapping[str, Value]) -> None:
        """Send values that have been checked, once.

        Args:
            item: The object.
            values: All its fields by name. Some of them if it is masked, or with ``writes_single_fields``.

        Raises:
            DeviceError: The device refuses.
            LinkError: There was no usable answer. The write may have been carried out all the same.
        """

    @abstractmethod
    def close(self) -> None:
        """Let go of the transport. This changes nothing on the device."""

    def start_read(self, item: DeviceObject, names: Collection[str]) -> PendingRead | None:
        """Send a query without waiting for its reply, so that one thread can poll a whole bus.

        Args:
            item: The object.
            names: The fields that the caller needs.

        Returns:
            A call that gives the values once they have come. It raises ``LinkError`` if only ``read`` can tell
            what has happened. The result is None, and nothing was sent, if the link cannot do this at present.

        Raises:
            LinkError: The query could not be sent.
        """
        return None

    def received_values(self, names: Collection[str]) -> dict[str, Received]:
        """Give the values that the device has sent by itself, as far as they are still fresh.

        Args:
            names: The fields that the caller polls. The link may begin to listen for them at this call.

        Returns:
            Those that have come, by name. The caller reads the others.

        Raises:
            LinkError: The link had to ask the device what it sends, and got no answer.
        """
        return {}

    def past_values(self, since: float) -> list[tuple[float, dict[str, Value]]]:
        """Give the cyclic images that the link has seen, also those that came during a write.

        Args:
            since: A ``time.perf_counter``. Images that were measured up to then are left out.

        Returns:
            The time at which each was measured, and its values by name. The oldest comes first.
        """
        return []

    def why_missing(self, name: str) -> LinkError | None:
        """For a link that ``only_listens``: why it has not received ``name``, or None if it is too early to tell."""
        return None

    def require_sending(self) -> None:
        """Raise ``NotSupportedError`` if this link ``only_listens``."""
        if self.only_listens:
            raise NotSupportedError(
                f"{self.address.label} is only listened to, so nothing is ever sent to it. Its values are "
                "read-only."
            )

    def reopen(self) -> None:  # noqa: B027 (a link with no connection has nothing to do)
        """Drop a connection that has fallen silent, so that the next request opens a new one."""

    def probe_double_answers(self) -> bool:
        """Ask for the device's identity, and listen for a second device at its address. This changes nothing.

        Returns:
            Whether the queries were answered twice. ``address_conflict`` is set if the answers differed.

        Raises:
            LinkError: There was no answer.
        """
        return False

    def all_answers(self, item: DeviceObject) -> list[dict[str, Value]]:
        """If two devices seem to answer at this address, read an object from both. A switch-off is read back with it.

        Args:
            item: An object that fits into one reply.

        Returns:
            The values of each answer. The list is empty, and nothing is asked, if no query was answered twice.

        Raises:
            DeviceError: A device refuses.
            LinkError: There was no answer.
        """
        return []

    def require_other_nodes_off(self) -> None:  # noqa: B027 (most addresses name their device)
        """Where the address leaves open which of several nodes is meant, check the other nodes after a switch-off.

        Raises:
            SafetyError: The output of one of them is on.
            LinkError: One of them does not answer.
        """

    def require_single_device(self) -> None:
        """Check that one device answers at this address, unless this thread is switching off.

        Before the first write on a connection, it waits until a second device has had the time to answer.

        Raises:
            SafetyError: Several devices answer.
        """
        if is_switching_off():
            return
        if self._suspects_second_device():
            self.probe_double_answers()
        if self.address_conflict:
            raise SafetyError(f"{self.address.label} is not written to: {self.address_conflict}.")

    def require_identity(self) -> None:  # noqa: B027 (most devices are asked for their model)
        """Compare a device with its description file. This changes nothing.

        It is called before the first write, and again after a restart, a drop, a silence or a long pause.

        Raises:
            SafetyError: The file is for another product.
            LinkError: There was no answer.
        """

    def _suspects_second_device(self) -> bool:
        return False

    def can_read(self, item: DeviceObject, field: Field) -> bool:
        """Tell, with no request, what this link can read.

        Args:
            item: An object of the device's list.
            field: One of its fields.

        Returns:
            Whether ``read`` reaches the field.
        """
        return True

    def can_write(self, item: DeviceObject, field: Field) -> bool:
        """Tell, with no request, what this link can write.

        Args:
            item: An object of the device's list.
            field: One of its fields.

        Returns:
            Whether ``write`` reaches the field.
        """
        return True

    def reads_back(self, item: DeviceObject) -> bool:
        """Return whether a read of ``item`` shows what was written to it. If not, a write stays unconfirmed."""
        return True

    def after_closing(self, item: DeviceObject) -> str:
        """Return what becomes of values written to ``item`` when the link closes. Empty if the device keeps them."""
        return ""

    def resolution(self, field: Field) -> float:
        """Tell how this link rounds a number.

        Args:
            field: A numeric field.

        Returns:
            How far it may read back from what was written, in the field's unit.
        """
        return 0.0

    def read_raw(self, number: int, subindex: int | None) -> bytes:
        """Read any object, even one that the list lacks.

        Args:
            number: The object's number or index.
            subindex: Its sub-index, or None where the protocol has none.

        Returns:
            The object's bytes.

        Raises:
            NotSupportedError: The link carries no bytes of objects.
            DeviceError: The device refuses.
            LinkError: There was no usable answer.
        """
        raise NotSupportedError(f"{self.title} has no raw access to objects.")

    def write_raw(self, number: int, subindex: int | None, data: bytes) -> None:
        """Write any object, once and with no check of the values.

        Args:
            number: The object's number or index.
            subindex: Its sub-index, or None where the protocol has none.
            data: The object's bytes.

        Raises:
            NotSupportedError: The link carries no bytes of objects.
            DeviceError: The device refuses.
            LinkError: There was no usable answer.
        """
        raise NotSupportedError(f"{self.title} has no raw access to objects.")

    def reset(self) -> None:
        """Restart the device. ``Device.reset`` has asked for consent.

        Raises:
            NotSupportedError: The link has no such command.
        """
        raise NotSupportedError(f"{self.title} cannot reset a device.")

    def details(self) -> dict[str, str]:
        """Ask for what the link can tell about the device beyond its object list.

        Returns:
            Texts by the name of an attribute of ``Identity``, such as ``calibration_date``.
        """
        return {}

    def take_unclaimed(self) -> list[bytes]:
        """Hand over the alarm buffers that came too late for their request, and that the device has forgotten.

        Returns:
            The bytes of each buffer, oldest first. The next call does not return them again.
        """
        return []

    def note_write(self) -> None:
        """Set ``written_at``. ``Device`` calls this straight before ``write``."""
        self.written_at = max(time.perf_counter(), self._last_message + self.gap)

    def pace(self) -> None:
        """Wait out ``gap``. Call it before each message."""
        if self.gap:
            time.sleep(max(0.0, self._last_message + self.gap - time.perf_counter()))
            self._last_message = time.perf_counter()

    def trace(self, arrow: str, wire: str, meaning: Callable[[], object]) -> None:
        """Report a telegram to the address's trace callback, if it has one.

        Args:
            arrow: ``>`` for a telegram to the device, ``<`` for one from it.
            wire: The telegram as text.
            meaning: Gives the telegram in words. It is called only while tracing.
        """
        if self.address.trace:
            with contextlib.suppress(OSError):  # a closed terminal must not keep us from switching off
                self.address.trace(f"{arrow} {wire}  {meaning()}")


class ByteLink(Link):
    """A link that carries an object's own bytes. A subclass needs only ``read_raw``, ``write_raw`` and ``close``.

    Args:
        address: Where the device is, as for ``Link``.
    """

    @abstractmethod
    def read_raw(self, number: int, subindex: int | None) -> bytes:
        """Ask the device for an object, once.

        Args:
            number: The object's number or index.
            subindex: Its sub-index, or None where the protocol has none.

        Returns:
            The object's bytes.

        Raises:
            DeviceError: The device refuses.
            LinkError: There was no usable answer.
        """

    @abstractmethod
    def write_raw(self, number: int, subindex: int | None, data: bytes) -> None:
        """Send an object, once.

        Args:
            number: The object's number or index.
            subindex: Its sub-index, or None where the protocol has none.
            data: The object's bytes.

        Raises:
            DeviceError: The device refuses.
            LinkError: There was no usable answer.
        """

    def read(self, item: DeviceObject, names: Collection[str]) -> dict[str, Value]:
        """Decode what ``read_raw`` gives.

        Args:
            item: The object.
            names: The fields that the caller needs.

        Returns:
            The values in SI units, by name.

        Raises:
            DeviceError: The device refuses.
            LinkError: There was no answer, or one of the wrong length.
        """
        data = self.read_raw(item.number, item.subindex)
        if not item.fits(data):
            raise LinkError(
                f"{self.address.label}: {item.label} arrived with {len(data)} bytes, not {item.length}."
            )
        own = {}
        for field in item.fields:
            if field.key in names and not field.multiplexer:
                own[field.key] = field.decode(data)
        return own if len(own) == len(names) else item.decode(data)

    def write(self, item: DeviceObject, values: Mapping[str, Value]) -> None:
        """Encode values and hand them to ``write_raw``.

        Args:
            item: The object.
            values: All its fields by name, or some of them if it is masked.

        Raises:
            DeviceError: The device refuses.
            LinkError: There was no usable answer.
        """
        self.write_raw(item.number, item.subindex, item.encode(values))

    def _decode_objects(self, objects: Mapping[int, bytes]) -> dict[str, Value]:
        """The values in the data of several objects, which are given by their numbers."""
        values: dict[str, Value] = {}
        for number, data in objects.items():
            if self.objects and (item := self.objects.at(number)):
                values |= item.decode(data)
        return values

    def _switches_off(self, number: int, data: bytes, subindex: int | None = None) -> bool:
        """Whether a write does nothing but switch off, so that it goes out even on a doubtful link."""
        return self._written(number, data, subindex) == {"output": False}

    def _undo_of(self, number: int, data: bytes, subindex: int | None = None) -> bytes | None:
        """If a write switches the output on, the data for the same object that switches it off."""
        if self.objects is None or self._written(number, data, subindex).get("output") is not True:
            return None
        item = self.objects.object_of("output")
        return item.encode({"output": False}) if item.masked or len(item.fields) == 1 else None

    def _written(self, number: int, data: bytes, subindex: int | None) -> dict[str, Value]:
        """The values of a write to the object that holds the output's switch. Empty for any other."""
        item = self.objects.object_of("output") if self.objects and "output" in self.objects else None
        if (
            item is None
            or (item.number, item.subindex or 0) != (number, subindex or 0)
            or not item.fits(data)
        ):
            return {}
        return item.decode(data, write=True)
