"""``BaseDevice``: the same calls for every series on every link."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, TypeVar

from fieldbus.device import guards
from fieldbus.device.access import TRUSTED_PAUSE, Access
from fieldbus.device.alarms import AlarmLog
from fieldbus.device.identify import Expectation
from fieldbus.device.results import Identity, Measurement, Written
from fieldbus.device.switching_off import (
    MAY_BE_ON,
    SwitchOff,
    asks_off,
    can_switch,
    given_up,
    patience_of,
    require_output,
    uninterrupted,
)
from fieldbus.device.writer import Writer
from fieldbus.errors import DeviceError, FieldbusError, InputError, LinkError, NoAnswerError, SafetyError
from fieldbus.links.link import DoubtfulRefusalError, Link, PendingRead
from fieldbus.links.reporting import log
from fieldbus.objects.alarm import Alarm
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import COMMON_NAMES, Field, Nominal, Value
from fieldbus.objects.model import DeviceObject

#: Seconds between two messages when a device is polled.
DEFAULT_POLL = 0.1
#: A model with no power adjustment refuses this value, although its series has it.
_OPTIONAL = "power_set"
#: Seconds for which a switch-off waits for another thread's call. Then it goes between two requests of that call.
_LOCK_WAIT = 0.25
ONLY_OFF_WAS_WRITTEN = "The output has been switched off, and no other value was written."

_T = TypeVar("_T")


class BaseDevice:
    """All of ``fieldbus.Device`` that needs no vendor. Operations and protocols work on this class."""

    def __init__(
        self, link: Link, expected: Expectation | None = None, limits: Mapping[str, float] | None = None
    ):
        self.link = link
        self.name = link.address.label
        self._lock = threading.RLock()
        self._lock_depth = 0
        self._closed = False
        # The error after which we last switched off, how often we had switched on by then, and whether it worked.
        self._last_off: tuple[BaseException | None, int, bool] = (None, 0, False)
        self._access = Access(link, expected or Expectation(), limits or {})
        self._alarms = AlarmLog(self._access)
        self._writer = Writer(self._access)
        self._has_warned_of_scale = False
        self._lacks_optional_until = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Device {self.name}: {self.model.name}>"

    def close(self) -> None:
        """Let go of the link. The device stays as it is."""
        with self._lock, self._access.request():
            if not self._closed:
                self._closed = True
                self.link.close()

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other threads out for the calls in a ``with`` block. Only a switch-off can still come between.

        Raises:
            LinkError: The device is closed.
        """
        with self._lock:
            self._check_open()
            if not self._lock_depth:
                self._writer.is_overtaken = False
            self._lock_depth += 1
            try:
                yield
            finally:
                self._lock_depth -= 1

    def _check_open(self) -> None:
        if self._closed:
            raise LinkError(f"{self.name} is closed. Connect again.")

    @property
    def model(self) -> Model:
        """The model that the device reports."""
        return self._access.model

    @property
    def nominal(self) -> Nominal:
        """The ratings that scale its values."""
        return self.model.nominal

    @property
    def limits(self) -> Mapping[str, float]:
        """The plant's limits, such as ``{"current_set": 50.0}``."""
        return self._access.limits

    @property
    def mismatch(self) -> str | None:
        """Why it can only be read and switched off, or None.

        It may differ from the plant file, share its address with another device, or stand on a misconfigured bus.
        """
        return self._access.write_block

    @property
    def has_output(self) -> bool:
        """Whether it has an output that this link can switch."""
        return can_switch(self.link, self.model.objects)

    @property
    def times_switched_on(self) -> int:
        """How often this connection has tried to switch the output on. A try whose answer was lost counts."""
        return self._writer.times_switched_on

    @property
    def forgets_alarms(self) -> bool:
        """Whether reading the alarms empties the device's buffer."""
        return self._alarms.clears_on_read(on_this_link=True)

    def is_alarm_buffer(self, name: str) -> bool:
        """Whether ``name`` is ``alarms``, or a field whose reading takes alarms away. These are never polled."""
        return name not in self.model.objects.not_common and (name == "alarms" or self._alarms.holds(name))

    def field(self, name: str) -> Field:
        """The type, unit and range of the value ``name``. This sends nothing.

        Raises:
            NotSupportedError: The series has no such value.
        """
        return self.model.objects.field(self._writer.rules.stand_in(self._access, name))

    def can_read(self, name: str) -> bool:
        """Whether the series has the value ``name`` and the link can read it."""
        return self._alarms.is_reachable() if name == "alarms" else self._reaches(name, write=False)

    def can_write(self, name: str) -> bool:
        """Whether the series has the value ``name`` and the link can write it."""
        return self._reaches(name, write=True)

    def can_get(self, name: str) -> bool:
        """As ``can_read``, but ``name`` may also be an address, or a field that is called ``output`` by chance."""
        return self._access.can_get(name) if self.model.objects.needs_consent else self.can_read(name)

    def can_set(self, name: str) -> bool:
        """As ``can_write``, but ``name`` may also be an address, or a field that is called ``output`` by chance."""
        return self._access.can_set(name) if self.model.objects.needs_consent else self.can_write(name)

    def _reaches(self, name: str, *, write: bool) -> bool:
        if not self._writer.rules.reaches(self._access, name):
            return False
        return (self._access.can_write if write else self._access.can_read)(
            self._writer.rules.stand_in(self._access, name)
        )

    def identity(self) -> Identity:
        """Read the type, the serial number and the firmware.

        Returns:
            What the link can tell. The rest is None.

        Raises:
            LinkError: The device does not answer.
        """
        names = ("serial_number", "article_number", "firmware", "manufacturer", "user_text")
        with self.locked():
            found = {}
            with contextlib.suppress(DeviceError):
                found = self._read_unrefused(*names)
            texts = {name: str(value) for name, value in found.items()}
            return Identity(self.model.name, self.model.series, **texts | self.link.details())

    def get(self, name: str) -> Any:
        """Read one value.

        Args:
            name: The name of a field, or ``alarms``.

        Returns:
            A number, a truth value or a text. For ``alarms``, the list that ``alarms()`` gives.

        Raises:
            NotSupportedError: The series or the link lacks the value.
            DeviceError: The device refuses.
            LinkError: The device does not answer.
        """
        return self.read(name)[name]

    def read(self, *names: str) -> dict[str, Any]:
        """Read several values, with one request for each object.

        Args:
            names: The names of fields. With none, the list's default names or else the common values, without any
                that the device refuses.

        Returns:
            The values by name, in the given order.

        Raises:
            NotSupportedError: The series or the link lacks the value.
            SafetyError: A name means nothing in the device's present mode.
            DeviceError: The device refuses.
            LinkError: The device does not answer.
        """
        with self._lock:
            self._check_open()
            if not names:
                in_pdos = [field.name for item in self.model.objects if item.pdo for field in item.fields]
                if defaults := self.model.objects.default_names:
                    others = filter(self._access.can_get, [*filter(self.can_read, COMMON_NAMES), *in_pdos])
                    return self._read_unrefused(*dict.fromkeys([*defaults, *others]), read=self._access.read)
                return self._read_unrefused(*COMMON_NAMES) or self._read_unrefused(*in_pdos)
            if names in self._access.plain_reads or self._is_plain(names):
                values: dict[str, Any] = self._access.read(*names)
                return self._with_scale_check(values) if len(names) > 1 else values
            if self.model.objects.not_common.intersection(names):
                return self._access.read(*names)
            meant = self._writer.rules.resolve(self._access, [name for name in names if name != "alarms"], {})
            buffered = [name for name in meant if self._alarms.holds(meant[name])]
            found = self._access.read(*(meant[name] for name in meant if name not in buffered))
            values = {name: found.get(meant[name]) for name in meant}
            if buffered or "alarms" in names:
                alarms, fields = self._alarms.read()
                values |= {"alarms": alarms} | {name: fields[name] for name in buffered}
            return self._with_scale_check({name: values[name] for name in names})

    def read_available(self, *names: str) -> dict[str, Any]:
        """Read those of ``names`` that the series, the model, the link and the present mode have.

        Returns:
            The values by name. The others are left out.

        Raises:
            DeviceError: The device refuses.
            LinkError: The device does not answer.
        """
        if _OPTIONAL not in names:
            return self._read_reachable(names)
        others = tuple(name for name in names if name != _OPTIONAL)
        if time.perf_counter() < self._lacks_optional_until:
            return self._read_reachable(others)
        try:
            return self._read_reachable(names)
        except DeviceError:
            found = self._read_reachable(others)
        try:
            found |= self._read_reachable((_OPTIONAL,))
        except DeviceError as refusal:
            if isinstance(refusal, DoubtfulRefusalError):
                return found
            self._lacks_optional_until = time.perf_counter() + TRUSTED_PAUSE
        return {name: found[name] for name in names if name in found}

    def _start_read(self, names: tuple[str, ...]) -> PendingRead | None:
        """Begin ``read_available`` as ``Link.start_read`` does. Neither step waits for another thread."""

        def unless_busy(step: Callable[[], _T]) -> _T | None:
            if not self._lock.acquire(blocking=False):
                return None
            try:
                self._check_open()
                return step()
            finally:
                self._lock.release()

        if _OPTIONAL in names and time.perf_counter() < self._lacks_optional_until:
            return None
        if (pending := unless_busy(lambda: self._access.start_read(names))) is None:
            return None
        return lambda: (values := unless_busy(pending)) and self._with_scale_check(values)

    def _read_unrefused(
        self, *names: str, read: Callable[..., dict[str, Any]] | None = None
    ) -> dict[str, Any]:
        """As ``read_available`` or ``read``, but a value that the device refuses does not hide the others."""
        read = read or self.read_available
        refusal = (
            NoAnswerError if self.link.only_listens else DeviceError
        )  # one message stops, and others go on
        try:
            return read(*names)
        except refusal:
            found: dict[str, Any] = {}
            for name in names:
                with contextlib.suppress(refusal):
                    found |= read(name)
            if not found:
                raise
            return found

    def _read_reachable(self, names: tuple[str, ...]) -> dict[str, Any]:
        with self._lock:
            if names and self._is_plain(names):
                return self.read(*names)
            wanted = self._writer.rules.available(
                self._access, [name for name in names if self.can_read(name)]
            )
            return self.read(*wanted) if wanted else {}

    def _is_plain(self, names: tuple[str, ...]) -> bool:
        return self._access.is_plain(names, self._writer.rules.depends_on_mode)

    def peek(self, name: str) -> Any:
        """Read the value ``name``, if the device has it.

        Returns:
            The value, or None where the series, the link or the present mode lacks it.

        Raises:
            DeviceError: The device refuses.
            LinkError: The device does not answer.
        """
        return self.read_available(name).get(name)

    def measure(self) -> Measurement:
        """Read the actual voltage, current and power.

        Returns:
            The values in V, A and W.

        Raises:
            NotSupportedError: The series or the link lacks the value.
            DeviceError: The device refuses.
            LinkError: The device does not answer.
        """
        return Measurement(**self.read("voltage", "current", "power"))

    def poll(self, *names: str, interval: float = DEFAULT_POLL) -> Iterator[dict[str, Any]]:
        """Read values again and again, until you leave the loop.

        Args:
            names: The names of fields. By default, the list's default names or else the actual values.
            interval: The seconds between two messages.

        Returns:
            An iterator that gives the values by name.

        Raises:
            InputError: A name is an alarm buffer, or the series or the link lacks it.
            DeviceError: The device refuses.
            LinkError: The device does not answer.
        """
        names = names or self.model.objects.default_names or ("voltage", "current", "power")
        self._refuse_to_poll_alarms(names)
        stand_ins = {self._writer.rules.stand_in(self._access, name): name for name in names}
        groups = [[stand_ins[name] for name in group] for group in self._access.group(stand_ins).values()]
        due = time.perf_counter()
        while True:
            values = {}
            for group in groups:
                time.sleep(max(0.0, due - time.perf_counter()))
                due = time.perf_counter() + interval
                values.update(self.read(*group))
            yield {name: values[name] for name in names}

    def _refuse_to_poll_alarms(self, names: tuple[str, ...]) -> None:
        if any(map(self.is_alarm_buffer, names)):
            raise InputError(
                f"{self.name}: alarms are read on request, not by polling. Poll alarm_active instead."
            )

    def _with_scale_check(self, values: dict[str, Any]) -> dict[str, Any]:
        if not self._has_warned_of_scale and (doubt := self._writer.rules.doubt(self._access, values)):
            self._has_warned_of_scale = True
            log.warning("%s: %s", self.name, doubt)
        return values

    def alarms(self) -> list[Alarm]:
        """Read the alarms. If the device forgets them now, ``alarm_history`` keeps them.

        Returns:
            The alarms, newest first.

        Raises:
            NotSupportedError: The series or the link has no alarms.
            DeviceError: The device refuses.
            LinkError: The device does not answer.
        """
        with self.locked():
            return self._alarms.read()[0]

    @property
    def alarm_history(self) -> list[Alarm]:
        """The alarms that we have read and the device has forgotten, newest first."""
        return list(self._alarms.history)

    def acknowledge(self, *, consent: bool = False) -> list[Alarm]:
        """Read the alarms, and clear them on the device. Most series need remote control for that.

        Args:
            consent: Allows it even if the output may then come on by itself.

        Returns:
            The alarms as they stood before.

        Raises:
            NotSupportedError: The link cannot acknowledge alarms.
            SafetyError: The request is unsafe in the state that the device is in.
            DeviceError: The device refuses.
            LinkError: The device does not answer.
        """
        with self.locked():
            if not self._alarms.clears_on_read():
                self.check(acknowledge_alarms=True)
            alarms = self.alarms()
            if not self._alarms.clears_on_read():
                self.set(acknowledge_alarms=True, consent=consent)
                self._alarms.keep(alarms)
            return alarms

    def check(self, **values: object) -> dict[str, Value]:
        """Hold values against the model's ranges and the plant's limits, as ``set`` does, and send nothing.

        Args:
            values: The values by name.

        Returns:
            The values as they would be written.

        Raises:
            InputError: A name is unknown, or a value is outside its range or above a limit. Nothing was sent.
            SafetyError: These values cannot be safe in one request.
        """
        return self._writer.check(values)

    def set(self, *, consent: bool = False, **values: object) -> Written:
        """Write values and read them back. All are checked first, and the output comes on last.

        If the call fails or is interrupted once the output may have come on, the output is switched off.
        A request to switch off is carried out first, even if the rest of the call is then refused.

        Args:
            consent: Allows what may move live set values or start a sequence, such as a bank change.
                A device that is known only by its description file needs it for every write.
            values: The values by name, in SI units.

        Returns:
            The values that the device now holds, and the names of those that cannot be read back.

        Raises:
            InputError: A name is unknown, or a value is outside its range or above a limit. Nothing was sent.
            SafetyError: The request is unsafe in the state that the device is in.
            UnconfirmedError: The device reads back another value.
            DeviceError: The device refuses.
            LinkError: The device does not answer.
        """
        if not (asks_off(values) and self.has_output):
            with self.locked(), self.off_on_error():
                return self._writer.write(self._writer.check(values), consent)
        self._switch_off(take_control=values.get("remote") in (True,))
        try:
            rest = self._writer.check(values)
        except (InputError, SafetyError) as error:
            error.add_note(ONLY_OFF_WAS_WRITTEN)
            raise
        del rest["output"]
        if not rest or (self._access.write_block and rest.keys() == {"remote"}):
            return Written({"output": False})
        try:
            with self.locked(), self.off_on_error():
                written = self._writer.write(rest, consent)
        except FieldbusError as error:
            error.add_note("The output was switched off first.")
            raise
        return Written({"output": False, **written.values}, written.unconfirmed)

    def switch_off(self, *, patience: float | None = None) -> None:
        """Switch the output off, whatever it reads, and take remote control if the device asks for that.

        The request is repeated until the output reads back off. A Ctrl-C meanwhile takes effect afterwards.
        If the call gives up, the message says that the output may still be on.

        Args:
            patience: The seconds for which it tries. By default 14 timeouts of the link, but from 5 to 15 s.

        Raises:
            NotSupportedError: The device has no output that this link can switch.
            SafetyError: The device is live in local control, and cannot be taken over.
            DeviceError: The device refuses.
            LinkError: The device does not answer.
        """
        require_output(self.link, self.model.objects)
        self._switch_off(take_control=True, patience=patience)

    def _switch_off(self, *, take_control: bool, patience: float | None = None) -> None:
        effort: SwitchOff | None = None

        def work() -> None:
            nonlocal effort
            with contextlib.ExitStack() as stack:
                try:
                    self._check_open()
                    if has_lock := self._lock.acquire(timeout=_LOCK_WAIT):
                        stack.callback(self._lock.release)
                    stack.enter_context(self._access.next_request(patience_of(self.link)))
                    self._check_open()
                except LinkError as error:
                    raise given_up(self.name, error) from None
                self._writer.is_overtaken |= not has_lock
                effort = effort or SwitchOff(
                    self.link, self.model.objects, take_control=take_control, patience=patience
                )
                try:
                    effort.run()
                    self._access.late_writes.note_answer()
                finally:
                    if effort.met_silence:
                        self._access.distrust()

        try:
            uninterrupted(work)
        except BaseException as error:
            is_off = MAY_BE_ON not in " ".join([str(error), *getattr(error, "__notes__", ())])
            self._last_off = error, self._writer.times_switched_on, is_off
            raise
        finally:
            self.link.address.flush_trace()

    def switch_off_after(self, error: BaseException) -> bool:
        """Switch off because of ``error``, unless that error has already led to it. Returns whether it is off.

        A failure is not raised. It is logged, and added to ``error`` as a note.
        """
        handled, times_switched_on, is_off = self._last_off
        if times_switched_on == self._writer.times_switched_on and _stems_from(error, handled):
            return is_off
        try:
            self.switch_off()
        except FieldbusError as failure:
            error.add_note(str(failure))
            log.error("%s", failure)
            is_off = False
        else:
            is_off = True
        self._last_off = error, self._writer.times_switched_on, is_off
        return is_off

    @contextlib.contextmanager
    def remote(self) -> Iterator[Self]:
        """Take remote control for a block, and give it back if we took it.

        If the block switched the output on and ends by an error or Ctrl-C, the output is switched off first.

        Returns:
            A context manager that gives this device.

        Raises:
            SafetyError: The request is unsafe in the state that the device is in.
            DeviceError: The device refuses.
            LinkError: The device does not answer.
        """
        was_remote = self.peek("remote")
        with self.off_on_error():  # giving control back may fail too
            try:
                self.set(remote=True)
                with self.off_on_error():
                    yield self
            except BaseException:
                with contextlib.suppress(FieldbusError):
                    self._give_back_control(was_remote)
                raise
            self._give_back_control(was_remote)

    @contextlib.contextmanager
    def off_on_error(self) -> Iterator[None]:
        """Switch the output off if this block switched it on and then ends by an error or Ctrl-C."""
        before = self._writer.times_switched_on
        try:
            yield
        except BaseException as error:
            if self._writer.times_switched_on != before:
                self.switch_off_after(error)
            raise

    def _give_back_control(self, was_remote: Value | None) -> None:
        if was_remote:
            return
        if guards.changes_mode_only_when_off(self.model.objects) and self.peek("output"):
            log.warning(
                "%s stays in remote control, because it can leave remote control only with its output off.",
                self.name,
            )
        else:
            self.set(remote=False)

    def reset(self, *, consent: bool = False) -> None:
        """Restart the device. It may come up with its output on.

        Args:
            consent: Must be True, since a reset counts as switching on.

        Raises:
            NotSupportedError: The series or the link has no reset.
            SafetyError: There is no consent, or the plant gives this device limits.
            LinkError: The device does not answer.
        """
        self._writer.rules.check_reset(self._access, consent)
        with self.locked():
            self._writer.check_writable()
            with self._access.request():
                self._writer.count_switching_on({"output": True})
                self.link.reset()

    def read_object(self, number: int, subindex: int | None = None) -> bytes:
        """Read the bytes of an object, even of one that the list lacks.

        Args:
            number: The object's number, or its CANopen index.
            subindex: Its CANopen sub-index. By default 0.

        Returns:
            The bytes as the device sent them.

        Raises:
            NotSupportedError: The link has no raw access.
            DeviceError: The device refuses.
            LinkError: The device does not answer.
        """
        with self.locked():
            subindex = self._subindex(subindex)
            item = self.model.objects.at(number, subindex)
            if item and item.clears_on_read:
                return item.encode(self._alarms.read()[1])
            for _ in range(self.link.retries if item else 0):
                with contextlib.suppress(LinkError), self._access.request():
                    return self.link.read_raw(number, subindex)
            with self._access.request():
                return self.link.read_raw(number, subindex)

    def write_object(
        self, number: int, data: bytes, subindex: int | None = None, *, consent: bool = False
    ) -> None:
        """Write the bytes of an object, under the rules of ``set``.

        Args:
            number: The object's number, or its CANopen index.
            data: The bytes.
            subindex: Its CANopen sub-index. By default 0.
            consent: As for ``set``. It is also needed for bytes that the object list cannot check.

        Raises:
            InputError: A name is unknown, or a value is outside its range or above a limit. Nothing was sent.
            SafetyError: The request is unsafe in the state that the device is in.
            DeviceError: The device refuses.
            LinkError: The device does not answer.
        """
        subindex = self._subindex(subindex)
        item = self.model.objects.at(number, subindex)
        guards.check_consent(self._access, f"writing {item.label if item else 'an object'}", consent)
        if item and self.model.objects.needs_consent and not self._can_be_set(item, data):
            self._write_checked_bytes(item, data)
        elif item and item.writable and item.fits(data):
            values = item.decode(data, write=True)
            names = {f.key: f.also or f.name for f in item.fields if f.writable and f.key in values}
            self.set(consent=consent, **{meant: values[name] for name, meant in names.items()})
        elif consent:
            with self.locked(), self._access.request():
                self._writer.check_writable()
                self.link.write_raw(number, subindex, data)
        else:
            raise SafetyError(
                f"{self.name}: the object list has no writable object {number} of {len(data)} bytes, "
                f"so nothing can be checked. Give {guards.CONSENT}."
            )

    def _can_be_set(self, item: DeviceObject, data: bytes) -> bool:
        """Check bytes against a description file. Returns whether their values give the very same bytes again."""
        if not item.writable:
            raise self._access.unreachable(item.fields[0].name, "write")
        if not item.fits(data):
            raise InputError(f"{self.name}: {item.label} has {item.length} bytes, not {len(data)}.")
        values = item.decode(data)
        self._writer.check({name: value for name, value in values.items() if self._access.can_set(name)})
        if any(field.type == "bool" and field.raw(data) > 1 for field in item.fields):
            raise InputError(f"{self.name}: {item.label} takes 0 or 1, not {data.hex(' ').upper()}.")
        return item.encode(values) == data and "consent" not in values

    def _write_checked_bytes(self, item: DeviceObject, data: bytes) -> None:
        with self.locked():
            with self._access.request():
                self._writer.check_writable()
                self.link.write_raw(item.number, item.subindex, data)
            if item.readable and self.link.reads_back(item):
                self._access.confirm(item.decode(data))

    def _subindex(self, subindex: int | None) -> int | None:
        return (
            subindex or 0
            if any(item.subindex is not None for item in self.model.objects.objects[:1])
            else subindex
        )


def _stems_from(error: BaseException | None, cause: BaseException | None) -> bool:
    while error is not None and error is not cause:
        error = error.__context__
    return error is not None
