"""The one way to switch an output off. It needs a link and an object list, and no identified device."""

from __future__ import annotations

import contextlib
import copy
import threading
import time
from collections.abc import Callable, Iterable, Mapping

from fieldbus.device import guards
from fieldbus.device.access import source_of
from fieldbus.errors import DeviceError, FieldbusError, LinkError, NotSupportedError, UnconfirmedError
from fieldbus.links.link import DoubtfulRefusalError, Link
from fieldbus.links.priority import switching_off
from fieldbus.links.reporting import log
from fieldbus.objects.model import ObjectList

OFF_WORDS = ("off", "false", "no", "0", "aus")
MAY_BE_ON = "ITS OUTPUT MAY STILL BE ON"
#: The shortest and the longest time, in seconds, for which a call tries. Between them, the link's timeout decides.
PATIENCE, MAX_PATIENCE = 5.0, 15.0
#: So many requests in a row may be lost, even on a link where each takes long.
_LOST_REQUESTS = 14
#: How often a doubtful outcome must recur before it is believed.
_RECURRENCES = 3
_PAUSE = 0.05
_RESULT_PAUSE = 0.002
_ANSWERED_TWICE = "each query is answered twice, so two devices may share its address"


class OrdinaryOutputError(NotSupportedError):
    """Another vendor's device cannot be switched off, but has an ordinary value that is called ``output``."""


def asks_off(request: Mapping[str, object] | Iterable[tuple[str, object]]) -> bool:
    """Whether a request that nobody has checked yet asks to switch the output off.

    ``request`` is a mapping, or pairs of name and value in which a name may stand twice. ``False``, ``0`` and
    words such as ``"off"`` count, whatever else the request holds. This raises no error.
    """
    pairs = request.items() if isinstance(request, Mapping) else request
    return any(str(name).strip().lower() == "output" and _means_off(value) for name, value in pairs)


def _means_off(value: object) -> bool:
    if isinstance(value, str):
        return value.strip().lower() in OFF_WORDS
    try:
        return bool(value == 0)
    except (TypeError, ValueError):  # an array has no truth value
        return False


def may_be_on(label: str, cause: object) -> str:
    """The sentence that says that switching off has failed."""
    return f"{label} could not be switched off. {MAY_BE_ON}: {cause}"


def given_up(label: str, failure: FieldbusError) -> FieldbusError:
    """An error of the same class and code as ``failure``, which says that the output may still be on."""
    if MAY_BE_ON in str(failure):
        return failure
    error = copy.copy(failure)
    error.args = (may_be_on(label, failure),)
    return error


def patience_of(link: Link) -> float:
    """The seconds for which a call tries to switch off on this link."""
    return min(max(PATIENCE, _LOST_REQUESTS * link.timeout), MAX_PATIENCE)


def uninterrupted(work: Callable[[], object]) -> None:
    """Call ``work`` again after each Ctrl-C or exit request, until it ends. Then raise that interruption."""
    interruption: BaseException | None = None
    while True:
        try:
            work()
        except (KeyboardInterrupt, SystemExit) as error:
            interruption = interruption or error
            continue
        except FieldbusError as failure:
            if interruption is None:
                raise
            interruption.add_note(str(failure))
            log.error("%s", failure)
        if interruption:
            raise interruption
        return


def at_once(efforts: Mapping[str, Callable[[], object]]) -> dict[str, FieldbusError | None]:
    """Switch each named device off on a thread of its own, and return each one's error or None.

    A Ctrl-C takes effect once every device has its result.
    """
    results: dict[str, FieldbusError | None] = {}
    threads: dict[str, threading.Thread] = {}

    def attempt(name: str) -> None:
        try:
            efforts[name]()
            results[name] = None
        except FieldbusError as error:
            results[name] = error
        except Exception as error:  # a fault in one link must not hide what became of the others
            results[name] = LinkError(may_be_on(name, repr(error)))

    def start_and_wait() -> None:
        for name in (name for name in efforts if name not in threads):
            thread = threading.Thread(target=attempt, args=(name,), name=f"fieldbus off {name}")
            try:
                thread.start()
            except RuntimeError:  # the interpreter is ending, and starts no more threads
                attempt(name)
            threads[name] = thread
        while any(name not in results for name in efforts):
            time.sleep(_RESULT_PAUSE)

    try:
        uninterrupted(start_and_wait)
    except (KeyboardInterrupt, SystemExit) as interruption:
        for error in filter(None, results.values()):
            interruption.add_note(str(error))
            log.error("%s", error)
        raise
    return {name: results[name] for name in efforts}


class SwitchOff:
    """One effort to switch off. The caller keeps other threads off the link meanwhile.

    It takes remote control from a device that refuses otherwise. Without ``take_control`` it does so only while
    the output is on, and else raises the refusal. ``patience`` is in seconds. ``precondition`` is called until it
    has passed once, and before anything is written.
    """

    def __init__(
        self,
        link: Link,
        objects: ObjectList,
        *,
        take_control: bool = True,
        patience: float | None = None,
        precondition: Callable[[], object] | None = None,
    ):
        self._link, self._objects, self._label = link, objects, link.address.label
        self._take_control = take_control
        self._precondition = precondition
        self._deadline = time.perf_counter() + (patience_of(link) if patience is None else patience)
        self._least_writes = _LOST_REQUESTS if patience is None else 0
        self._writes = self._refusals = self._unanswered = 0
        #: Whether a request went unanswered, so that another device may be at the end of the link by now.
        self.met_silence = False
        self._is_answered_twice = False

    def run(self) -> None:
        """Repeat until the output reads back off. After an interruption, call it again to go on.

        It raises the last failure when it gives up, with the words that the output may still be on.
        """
        with switching_off():
            while True:
                try:
                    refusal = self._try()
                    self._link.require_other_nodes_off()
                    break
                except Exception as error:  # even a driver's own error must not end the effort
                    failure = error if isinstance(error, FieldbusError) else LinkError(repr(error))
                    if not self._is_worth_another_try(failure):
                        raise self._given_up(failure) from None
                time.sleep(_PAUSE)
        if conflict := self._link.address_conflict or (self._is_answered_twice and _ANSWERED_TWICE):
            log.warning(
                "%s reads back as off, but check each output at its front panel: %s", self._label, conflict
            )
        if refusal:
            raise refusal

    def _given_up(self, failure: FieldbusError) -> FieldbusError:
        error = given_up(self._label, failure)
        if self._is_answered_twice:
            error.add_note(f"Check each output at its front panel: {_ANSWERED_TWICE}.")
        return error

    def _is_worth_another_try(self, failure: FieldbusError) -> bool:
        has_time = time.perf_counter() < self._deadline
        if isinstance(failure, LinkError):
            self.met_silence = True
            with contextlib.suppress(Exception):
                self._link.reopen()
            return has_time
        if isinstance(failure, UnconfirmedError | DoubtfulRefusalError):
            return has_time or self._writes < self._least_writes
        # Another program's request may have drawn the refusal.
        self._refusals += 1
        return isinstance(failure, DeviceError) and self._refusals < _RECURRENCES and has_time

    def _try(self) -> FieldbusError | None:
        """One round. It returns only with the output off: with the refusal, if the caller is to hear of one."""
        if self._precondition:
            self._precondition()
            self._precondition = None
        failure = self._send_off()
        # Not every link shows a refusal, so an output that stays on may also mean that we lack control.
        is_on = self._stays_on(failure)
        if (is_on or (self._take_control and _is_refusal(failure))) and self._lacks_control():
            if is_on and guards.changes_mode_only_when_off(self._objects):
                raise guards.live_in_local(self._label)
            failure = self._take_over_and_send_off()
            is_on = self._stays_on(failure)
        if is_on:
            raise failure if isinstance(failure, DeviceError) else self._not_taken()
        if isinstance(failure, LinkError):
            # An output that reads off can still come on, by Auto ON or a delay. So the request should arrive.
            self._unanswered += 1
            if self._unanswered < _RECURRENCES and time.perf_counter() < self._deadline:
                raise UnconfirmedError(str(failure))
        is_clear = isinstance(failure, DeviceError) and not isinstance(failure, DoubtfulRefusalError)
        return failure if is_clear and not self._take_control else None

    def _take_over_and_send_off(self) -> LinkError | DeviceError | None:
        if _is_refusal(failure := self._send("remote", True)):
            return failure
        if _is_refusal(failure := self._send_off()) and self._lacks_control():  # the first request was lost
            return DoubtfulRefusalError(str(failure))
        return failure

    def _send_off(self) -> LinkError | DeviceError | None:
        self._writes += 1
        return self._send("output", False)

    def _send(self, name: str, value: bool) -> LinkError | DeviceError | None:
        item, values = self._objects.object_of(name), {name: value}
        try:
            others = [] if item.masked else [field for field in item.fields if field.name != name]
            present = self._link.read(item, [field.name for field in others]) if others else {}
            self._link.note_write()
            self._link.write(item, {field.name: present[field.key] for field in others} | values)
        except (LinkError, DeviceError) as failure:
            self.met_silence |= isinstance(failure, LinkError)
            return failure
        return None

    def _read(self, name: str) -> object:
        link, item = self._link, source_of(self._link, self._objects, name)
        link.read_began = time.perf_counter()
        try:
            with contextlib.suppress(DeviceError):  # it may be a second device's late refusal of our write
                return link.read(item, [name])[name] if item else None
            return link.read(item, [name])[name] if item else None
        finally:
            link.read_began = 0.0

    def _read_from_all(self, name: str) -> list[object]:
        """Each device's value, where two seem to answer at this address. Else the list is empty."""
        item = source_of(self._link, self._objects, name)
        values: list[object] = [answer[name] for answer in self._link.all_answers(item)] if item else []
        self._is_answered_twice |= len(values) > 1
        return values

    def _lacks_control(self) -> bool:
        if not can_switch(self._link, self._objects, "remote"):
            return False
        return not self._read("remote") or not all(self._read_from_all("remote"))

    def _stays_on(self, failure: FieldbusError | None) -> bool:
        """Whether the output is on after a write. Where it cannot be read, a failed write counts as that."""
        if source_of(self._link, self._objects, "output") is None:
            if isinstance(failure, LinkError):
                raise failure
            return failure is not None
        deadline = time.perf_counter() + (0 if failure else self._link.confirm_time)
        while self._read("output") or any(self._read_from_all("output")):
            if time.perf_counter() >= deadline:
                return True
            time.sleep(_PAUSE)
        return False

    def _not_taken(self) -> UnconfirmedError:
        return UnconfirmedError(
            f"{self._label} did not take output = off: it reads back on. "
            "Check the line, and that the device is in remote control.",
            meaning="the value did not read back",
        )


def _is_refusal(failure: FieldbusError | None) -> bool:
    return isinstance(failure, DeviceError)


def can_switch(link: Link, objects: ObjectList, name: str = "output") -> bool:
    """Whether the list has this switch, and the link can write it."""
    return name in objects and objects.field(name).writable and link.can_write(*objects.places(name)[0])


def require_output(link: Link, objects: ObjectList) -> None:
    """Refuse a device that has no output which this link can switch."""
    link.require_sending()
    if not can_switch(link, objects):
        is_chance = objects.needs_consent and objects.own_name("output")
        raise (OrdinaryOutputError if is_chance else NotSupportedError)(
            f"{link.address.label} has no output that {link.title} can switch off."
        )
