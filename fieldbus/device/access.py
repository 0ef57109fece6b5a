"""Fields by name over a link: where each is read, retries, and writes with their read-back."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import MappingProxyType

from fieldbus.device.identify import Expectation, identifier_of
from fieldbus.device.late_writes import LateWrites
from fieldbus.errors import (
    DeviceError,
    FieldbusError,
    LinkError,
    NotSupportedError,
    SafetyError,
    UnconfirmedError,
    with_article,
)
from fieldbus.links.link import DoubtfulRefusalError, Link, PendingRead
from fieldbus.links.reporting import log
from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import DeviceObject, ObjectList

_CONFIRM_PAUSE = 0.02
_MAX_REMEMBERED = 1000
#: Seconds without a request, in which someone may have put another device on the link.
TRUSTED_PAUSE = 60.0


def source_of(link: Link, objects: ObjectList, name: str) -> DeviceObject | None:
    """The object from which a link reads a value, if any."""
    places = [
        item
        for item, field in objects.places(name)
        if field.readable and field.key == field.name and link.can_read(item, field)
    ]
    # The guide advises to check the control object by the state object.
    return min(places, key=lambda item: item.masked, default=None)


class Access:
    """One device's fields by name, below the safety rules.

    ``Device`` holds its lock around each call. Only a switch-off may come between two requests of another thread.

    Args:
        link: The link to the device, which is identified at once.
        expected: What the plant file or the URL says about the device.
        limits: The plant's limits.
    """

    def __init__(self, link: Link, expected: Expectation, limits: Mapping[str, float]):
        self.link = link
        self.limits = MappingProxyType(dict(limits))
        self.label = link.address.label
        self._expected = expected
        self._request_lock = threading.RLock()
        self._waiting_offs: list[object] = []
        self.late_writes = LateWrites(link)
        self._last_written: dict[str, Value] = {}
        self._sources: dict[str, DeviceObject | None] = {}
        #: The objects to read, for each set of names that ``is_plain`` has passed.
        self.plain_reads: dict[tuple[str, ...], dict[DeviceObject, list[str]]] = {}
        found = identifier_of(link, self.read_object, expected).identify()
        self.model, self.mismatch = found.model, found.mismatch
        self._first_model = self.model
        self._identified_in: int | None = link.generation
        self._verified_in: int | None = None
        self._heard_at = time.perf_counter()
        if self.mismatch:
            log.warning("%s: %s. Nothing will be written to it.", self.label, self.mismatch)

    @property
    def write_block(self) -> str | None:
        """Why nothing but a switch-off may be written, as far as is known by now."""
        reason = self.link.address_conflict or self.mismatch or self._expected.write_block
        return reason and reason.rstrip(".")

    def require_writable(self) -> None:
        """Raise ``SafetyError`` if nothing but a switch-off may be written."""
        if reason := self.write_block:
            raise SafetyError(f"{self.label} is not written to: {reason}.")
        with self.request():
            if self._verified_in != (generation := self.link.generation):
                self.link.require_identity()
                self._verified_in = generation
            self.link.require_single_device()

    def request(self) -> contextlib.AbstractContextManager[object]:
        """The lock to hold during one request on the link."""
        if self._waiting_offs:  # a lock is not fair, so give the waiting thread time to take it
            time.sleep(_CONFIRM_PAUSE)
        return self._request_lock

    @contextlib.contextmanager
    def next_request(self, seconds: float) -> Iterator[None]:
        """Take the link as soon as the present request has ended, ahead of all that wait."""
        self._waiting_offs.append(ticket := object())
        is_ours = False
        try:
            try:
                is_ours = self._request_lock.acquire(timeout=seconds)
            finally:
                self._waiting_offs.remove(ticket)
            if not is_ours:
                raise LinkError(f"another thread has been using the link for {seconds:g} s.")
            yield
        finally:
            if is_ours:
                self._request_lock.release()

    def distrust(self) -> None:
        """Have the device identified again before the next request."""
        self._identified_in = None

    def refresh(self) -> None:
        """After a drop, a silence or a pause, another device may stand in the place of the first: ask again."""
        before, self._heard_at = self._heard_at, time.perf_counter()
        if self._identified_in == self.link.generation and self._heard_at - before < TRUSTED_PAUSE:
            return
        self._identified_in = self._verified_in = None
        found = identifier_of(self.link, self.read_object, self._expected).identify()
        self._identified_in = self.link.generation
        self.mismatch, first = found.mismatch, self._first_model
        if (found.model.series, found.model.nominal) != (first.series, first.nominal):
            self.mismatch = (
                self.mismatch
                or f"it was {with_article(first.name)} and is now {with_article(found.model.name)}. Connect again"
            )
        if found.model != self.model:
            self.model = found.model
            self._sources.clear()
            self.plain_reads.clear()

    def source(self, name: str) -> DeviceObject | None:
        """The object from which this link reads a value, if any."""
        if name not in self._sources:
            self._sources[name] = source_of(self.link, self.model.objects, name)
        return self._sources[name]

    def can_read(self, name: str) -> bool:
        """Return whether the list has the value ``name``, and the link can read it."""
        return name in self.model.objects and self.source(name) is not None

    def can_write(self, name: str) -> bool:
        """Return whether the list has the value ``name``, and the link can write it."""
        return name in self.model.objects and self.can_set(name)

    def can_get(self, name: str) -> bool:
        """As ``can_read``, but ``name`` may also be another spelling, or a common name by chance."""
        return self.model.objects.own_name(name) is not None and self.source(name) is not None

    def can_set(self, name: str) -> bool:
        """As ``can_write``, but ``name`` may also be another spelling, or a common name by chance."""
        if self.model.objects.own_name(name) is None:
            return False
        item, field = self.model.objects.places(name)[0]
        return field.writable and field.key == field.name and self.link.can_write(item, field)

    def unreachable(self, name: str, verb: str) -> NotSupportedError:
        """Why a value cannot be read, or cannot be written."""
        field = self.model.objects.field(name)
        if field.key != field.name:
            why = (
                f"{name} cannot be scaled, since its rating is unknown. Give nominal.{field.rating} in the "
                "plant file"
            )
        elif not (field.readable if verb == "read" else field.writable):
            why = f"{name} is {'write' if verb == 'read' else 'read'}-only"
            if verb != "read" and self.can_write(f"{name}_set"):
                why += f". To change the set value, write {name}_set"
        else:
            other_way = self.can_set(name) if verb == "read" else self.can_get(name)
            why = f"{self.link.title} cannot {verb if other_way else 'reach'} {name}"
        return NotSupportedError(f"{self.label}: {why}.")

    def group(self, names: Iterable[str]) -> dict[DeviceObject, list[str]]:
        """The objects to read for these values."""
        groups: dict[DeviceObject, list[str]] = {}
        for name in names:
            item = self.source(name)
            if item is None:
                raise self.unreachable(name, "read")
            groups.setdefault(item, []).append(name)
        return groups

    def is_plain(self, names: tuple[str, ...], depends_on_mode: Callable[[str], bool]) -> bool:
        """Whether these values can all be read as they stand, with no mode to look up and no buffer to empty."""
        if names in self.plain_reads:
            return True
        for name in names:
            item = self.source(name) if name in self.model.objects else None
            if item is None or self.forgets(item) or depends_on_mode(name):
                return False
        if len(self.plain_reads) < _MAX_REMEMBERED:
            self.plain_reads[names] = self.group(names)
        return True

    def read(self, *names: str) -> dict[str, Value]:
        """Read values from the device, with retries.

        Args:
            *names: The names of fields.

        Returns:
            The values by name, in SI units.

        Raises:
            NotSupportedError: The list or the link lacks one of them.
            DeviceError: The device refuses.
            LinkError: The device does not answer.
        """
        link = self.link
        while True:
            self.refresh()
            model, values = self.model, {}
            link.read_began = time.perf_counter()
            try:
                for item, wanted in (self.plain_reads.get(names) or self.group(names)).items():
                    values.update(self.read_object(item, wanted))
            finally:
                link.read_began = 0.0
            if self.late_writes.own:
                self.late_writes.note_answer()
            if self._identified_in != link.generation:
                self.refresh()
            if self.model is model:
                try:
                    return values if tuple(values) == names else {name: values[name] for name in names}
                except KeyError as error:
                    if not (field := model.objects.field(error.args[0])).multiplexer:
                        raise
                    message = f"{self.label} has no {field.name} at the present value of {field.multiplexer}."
                    raise DeviceError(message, meaning="its multiplexer selects another field") from None

    def start_read(self, names: tuple[str, ...]) -> PendingRead | None:
        """As ``Link.start_read``, for values of one object that ``read`` has given before with no detour."""
        groups, model, now = self.plain_reads.get(names, {}), self.model, time.perf_counter()
        is_trusted = self._identified_in == self.link.generation and now - self._heard_at < TRUSTED_PAUSE
        if len(groups) != 1 or self.late_writes.own or not is_trusted:
            return None
        self._heard_at = now
        if (pending := self.link.start_read(next(iter(groups)), names)) is None:
            return None

        def take_reply() -> dict[str, Value] | None:
            values = pending()
            if self._identified_in != self.link.generation or self.model is not model:
                raise LinkError(f"{self.label} must be identified again.")
            return values and {name: values[name] for name in names}

        return take_reply

    def peek(self, name: str) -> Value | None:
        """Read the value ``name`` as ``read`` does, or return None if the series or the link lacks it."""
        return self.read(name)[name] if self.can_read(name) else None

    def forgets(self, item: DeviceObject) -> bool:
        """Whether a read of this object empties it, so that it happens only on request and only once."""
        return item.clears_on_read or (self.link.forgets_alarms and item.name == "alarms")

    def read_object(self, item: DeviceObject, names: list[str]) -> dict[str, Value]:
        retries = self.link.retries
        while True:
            try:
                with self.request():
                    return self.link.read(item, names)
            except LinkError:
                if retries <= 0 or self.forgets(item):
                    self._identified_in = None
                    raise
            retries -= 1

    def write(self, item: DeviceObject, values: Mapping[str, Value], *, confirm: bool = True) -> list[str]:
        """Write fields of one object, once, and read them back. Returns those that cannot be read back."""
        whole = dict(values)
        is_written_whole = not (item.masked or self.link.writes_single_fields)
        if is_written_whole and (others := [field for field in item.fields if field.name not in values]):
            present = self.read_object(item, [field.name for field in others])
            kept = [f for f in others if f.key in present and item.selects(f, present | whole)]
            whole |= {field.name: self._to_keep(field, present[field.key]) for field in kept}
        self.require_writable()  # the reads so far may have shown a second device
        confirm = confirm and self.link.reads_back(item)
        checkable = {name: value for name, value in values.items() if confirm and self.can_get(name)}
        # A read-back cannot show that a value has arrived which the device held already.
        is_repeat = all(self._last_written.get(name) == value for name, value in values.items())
        self._last_written |= values
        connection = self.link.tcp_connection
        try:
            with self.request():
                self.link.note_write()
                self.link.write(item, whole)
        except (LinkError, DoubtfulRefusalError) as error:
            self._verified_in = None
            late = self.late_writes.add(connection, whole) if isinstance(error, LinkError) else None
            if len(checkable) < len(values):
                error.add_note(f"{', '.join(values)} may or may not have been carried out.")
                raise
            self._read_back(checkable, error)  # perhaps only the answer was lost
            if late and not is_repeat:
                self.late_writes.remove(late)
        except (KeyboardInterrupt, SystemExit):
            self.late_writes.add(connection, whole)
            raise
        else:
            self._read_back(checkable, None)
        is_read_back = self.link.reads_back(item)  # the link may have learnt only now that it cannot
        return [name for name in values if not (is_read_back and name in checkable)]

    def require_no_late_write(self) -> None:
        """Raise ``SafetyError`` while a write may still arrive that would change a value of the device."""
        for late in self.late_writes.pending():
            for name, value in late.values.items():
                if not (self.can_read(name) and self.agrees(name, value, self.read(name)[name])):
                    shown = (
                        self.model.objects.field(name).show(value) if name in self.model.objects else value
                    )
                    raise SafetyError(
                        f"{self.label} is not switched on: in an earlier connection, the write {name} = "
                        f"{shown} got no answer, and may still arrive. Wait {math.ceil(late.seconds_left)} "
                        "s, and try again."
                    )

    def _read_back(self, checkable: Mapping[str, Value], lost: FieldbusError | None) -> None:
        try:
            self.confirm(checkable)
        except UnconfirmedError:
            if lost:
                raise lost from None
            raise
        except DeviceError as error:  # the write itself was not refused, so it may have worked
            raise UnconfirmedError(str(error), error.code, error.meaning) from None

    def _to_keep(self, field: Field, held: Value) -> Value:
        """What to write for a field that only travels with another. A device may hold a time that it refuses."""
        if field.type != "time" or not isinstance(held, float) or held >= (field.minimum or 0):
            return held
        shortest = float(field.minimum or 0)
        message = "%s: %s reads %s, which cannot be written back. It becomes %s, the shortest time."
        log.warning(message, self.label, field.name, field.show(held), field.show(shortest))
        return shortest

    def confirm(self, values: Mapping[str, Value]) -> None:
        """Read until the device holds these values."""
        deadline = time.perf_counter() + self.link.confirm_time
        while values:
            is_last_try = time.perf_counter() > deadline
            found = self.read(*values)
            wrong = [name for name in values if not self.agrees(name, values[name], found[name])]
            if not wrong:
                return
            if is_last_try:
                field = self.model.objects.field(wrong[0])
                advice = "Check that the device is in remote control, and check its limits and alarms."
                if self.model.objects.needs_consent:
                    advice = (
                        "It was sent once. The device may have changed the value, or may still carry it out."
                    )
                raise UnconfirmedError(
                    f"{self.label} did not take {wrong[0]} = {field.show(values[wrong[0]])}: it reads back "
                    f"{field.show(found[wrong[0]])}. {advice}",
                    meaning="the value did not read back",
                )
            time.sleep(_CONFIRM_PAUSE)

    def agrees(self, name: str, written: Value, found: Value) -> bool:
        field: Field = self.model.objects.field(name)
        expected = field.quantise(written)
        if isinstance(expected, float) and isinstance(found, int | float):
            return math.isclose(expected, found, rel_tol=1e-9, abs_tol=self.link.resolution(field))
        return expected == found
