"""Remote control for work that may switch an output on, and must not leave it on by accident."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping

from fieldbus import Device
from fieldbus.device.switching_off import uninterrupted
from fieldbus.errors import DeviceError, FieldbusError, LinkError, SafetyError
from fieldbus.links.reporting import log
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.watching import ExpectedState, UnexpectedStateError


class Control:
    """Writes to a device, switches it, and watches it. Call ``start_watching`` before the first of these.

    ``live`` says that the output may be on, and must go off after an error. ``before_on`` precedes each
    switching on, and ``after_off`` follows each switching off.
    ``after_write`` follows each write and each switching, and is told whether that was a switch-off.
    """

    def __init__(self, device: Device):
        self.device = device
        self.live = False
        self.before_on: Callable[[], object] = lambda: None
        self.after_off: Callable[[], object] = lambda: None
        self.after_write: Callable[[bool], object] = lambda is_off: None
        self._expected: ExpectedState | None = None
        self._has_tried_off = False

    def start_watching(self) -> None:
        """From now on, the device should change only as we tell it to."""
        self._expected = ExpectedState(self.device)

    def stop_watching(self) -> None:
        self._expected = None

    @property
    def expected(self) -> ExpectedState:
        assert self._expected is not None, "start_watching comes first"
        return self._expected

    def check(self) -> None:
        """Raise ``UnexpectedStateError`` if the state has changed, or with the output on a value that we wrote."""
        self.expected.check_state()
        if self.expected.output:
            self.expected.check_values()

    def write(self, values: Mapping[str, Value]) -> None:
        """Write values other than the output, and expect them from now on.

        For another vendor's device, the caller must have the user's consent.
        """
        try:
            written = self.device.set(consent=self.device.model.objects.needs_consent, **values)
        except (DeviceError, SafetyError):
            self.expected.check_state()  # a restart or an operator may be the cause
            raise
        self.after_write(False)
        self.expected.note_written(written.values)

    def switch_on(self, start: Callable[[], object] | None = None) -> None:
        """Read back every value and the state, and then switch on, or call ``start`` to do that."""
        self.before_on()
        self.expected.check_values()
        self.expected.check_state()
        self.live = True
        if start:
            start()
        else:
            self.device.set(output=True)
        self.expected.output = True
        self.after_write(False)

    def switch_off(self) -> None:
        self.device.switch_off()
        self._note_off()
        self.after_write(True)
        self.after_off()

    def include_output_found_on(self) -> None:
        """Switch the output off after an error, even if somebody else has switched it on."""
        self.live |= bool(self._expected and self._expected.output)

    def _note_off(self) -> None:
        self.live = False
        if self._expected:
            self._expected.output = False

    def switch_off_after(self, error: BaseException) -> None:
        """Switch off after ``error``, and say how that went. A Ctrl-C meanwhile takes effect afterwards.

        An output that should be off gets the request too, since a restart may have gone unseen. An output that
        somebody else had switched on stays on, unless this device itself has left its expected state.
        """
        uninterrupted(lambda: self._switch_off_after(error))

    def _switch_off_after(self, error: BaseException) -> None:
        if self._has_tried_off or not self.device.has_output:
            return
        was_live = self.live or isinstance(error, UnexpectedStateError)
        if not (was_live or (self._expected and self._expected.output is False)):
            return
        self.live = True
        is_off = self.device.switch_off_after(error)
        self._has_tried_off = True
        if not is_off:
            return
        self._note_off()
        if not isinstance(error, LinkError):  # nobody knows what has flowed since a lost link's last reading
            self.after_write(True)
        if was_live:
            log.warning("%s was switched off.", self.device.name)
            try:
                self.after_off()
            except FieldbusError as failure:
                log.warning("%s is off, but then an error occurred: %s", self.device.name, failure)


@contextlib.contextmanager
def in_control(device: Device) -> Iterator[Control]:
    """Like ``Device.remote``, but it also switches off if control cannot be given back, and says so."""
    control = Control(device)
    try:
        with device.remote() if device.can_write("remote") else contextlib.nullcontext():
            try:
                yield control
            except BaseException as error:
                control.switch_off_after(error)
                raise
            control.stop_watching()
    except BaseException as error:
        control.switch_off_after(error)
        raise


def require_writable(device: Device) -> None:
    if device.mismatch:
        raise SafetyError(f"{device.name} is not written to: {device.mismatch}.")


def require_off(device: Device, doing: str) -> None:
    require_writable(device)
    if device.peek("output"):
        raise SafetyError(f"{device.name}: {doing} needs the output off. Switch it off first.")


def check_no_alarm(device: Device) -> None:
    if device.peek("alarm_active"):
        raise DeviceError(f"{device.name} has an active alarm. Read its alarms, and acknowledge them.")


def inherited_set_values(device: Device, given: Collection[str]) -> str:
    """In words, those of the device's present set values that are not among the given ones."""
    names = [f"{quantity}_set" for quantity in regulated_quantities(device)]
    held = device.read_available(*(name for name in names if name not in given))
    return ", ".join(f"{name} = {device.field(name).show(value)}" for name, value in held.items())


def regulated_quantities(device: Device) -> tuple[str, ...]:
    """The quantities that a device holds to a set value, the main one first. A load's source gives its voltage."""
    return ("current", "power") if device.model.objects.kind == "load" else ("voltage", "current", "power")
