"""Carrying out a request to set values, and switching off."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator, Mapping

from fieldbus.device import ceilings, guards, levels
from fieldbus.device.access import Access
from fieldbus.device.request import check_value, in_safe_order
from fieldbus.device.results import Written
from fieldbus.errors import DeviceError, FieldbusError, InputError, LinkError, SafetyError, UnconfirmedError
from fieldbus.links.link import DoubtfulRefusalError
from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import DeviceObject

_log = logging.getLogger("fieldbus")


class Writer:
    """Not safe between threads by itself: ``Device`` holds the lock."""

    def __init__(self, access: Access, limits: Mapping[str, float]):
        self._access = access
        self._limits = limits
        ceilings.check_limits_bind(access, limits)
        #: Counts each try, since one whose answer was lost may have worked.
        self.times_switched_on = 0

    def check(self, values: Mapping[str, object]) -> dict[str, Value]:
        """All that can be checked with no byte sent."""
        access, checked = self._access, {}
        for name, value in values.items():
            try:
                field = access.model.objects.field(levels.stand_in(access, name))
                result = check_value(field, value, self._limits) if field.writable else ""
            except InputError as error:
                raise type(error)(f"{access.label}: {error}") from None
            if not access.can_write(field.name):
                raise access.unreachable(field.name, "write")
            if result or field.type != "action":
                checked[name] = result
        guards.check_combination(access, checked)
        return checked

    def plan(self, checked: Mapping[str, Value], consent: bool) -> tuple[dict[str, Field], dict[str, Value]]:
        """The field that each name means on the device as it is now, and the values by field, if that is safe."""
        if checked != {"output": False}:
            self.check_writable()
        meant = levels.resolve(self._access, checked, checked)
        fields = {name: self._access.model.objects.field(meant[name]) for name in checked}
        if len(set(fields.values())) < len(fields):
            raise InputError(f"{self._access.label}: two of {', '.join(fields)} are one value. Give it once.")
        wanted = {
            field.name: check_value(field, checked[name], self._limits) for name, field in fields.items()
        }
        guards.check_request(self._access, wanted, consent)
        ceilings.check_request(self._access, wanted, self._limits)
        return fields, wanted

    def check_writable(self) -> None:
        self._access.refresh()
        if self._access.mismatch:
            raise SafetyError(f"{self._access.label} is not written to: {self._access.mismatch}.")

    @contextlib.contextmanager
    def off_in_any_case(self, values: Mapping[str, object]) -> Iterator[None]:
        """If a request to switch off is refused for another of its values, switch off all the same."""
        try:
            yield
        except (InputError, SafetyError) as error:
            if values.get("output") is False and self._access.can_write("output"):
                self.switch_off(take_control=values.get("remote") is True)
                error.add_note("The output has been switched off, and no other value was written.")
            raise

    def write(self, values: Mapping[str, object], consent: bool, *, confirm: bool = True) -> Written:
        with self.off_in_any_case(values):
            checked = self.check(values)
        held = {}
        if checked.get("output") is False:  # this waits for no other check and no other step
            self.switch_off(take_control=checked.get("remote") is True)
            held["output"] = checked.pop("output")
            if self._access.mismatch and checked.keys() <= {"remote"}:
                return Written(held)
        fields, wanted = self.plan(checked, consent) if checked else ({}, {})
        unconfirmed = self._carry_out(wanted, confirm)
        return Written(
            held | {name: field.quantise(wanted[field.name]) for name, field in fields.items()},
            tuple(name for name, field in fields.items() if field.name in unconfirmed),
        )

    def _carry_out(self, values: Mapping[str, Value], confirm: bool) -> list[str]:
        access, objects = self._access, self._access.model.objects
        unconfirmed, done = [], []
        try:
            for item, step in in_safe_order(objects, values):
                unconfirmed += self._take_step(item, step, values, confirm)
                done += [f"{name} = {objects.field(name).show(value)}" for name, value in step.items()]
        except FieldbusError as error:
            if done:
                error.add_note(f"{access.label} has taken what came before: {', '.join(done)}.")
            raise
        if blind := [name for name in unconfirmed if confirm and objects.field(name).readable]:
            _log.warning(
                "%s: %s was sent, but cannot be read back: unconfirmed.", access.label, ", ".join(blind)
            )
        return unconfirmed

    def _take_step(
        self, item: DeviceObject, step: dict[str, Value], request: Mapping[str, Value], confirm: bool
    ) -> list[str]:
        access, before = self._access, self.times_switched_on
        if "remote" in step and guards.changes_mode_only_when_off(access) and access.read("remote") == step:
            return []
        self.prepare(step, request)
        try:
            return access.write(item, step, confirm=confirm)
        except DeviceError as error:
            if not isinstance(error, UnconfirmedError | DoubtfulRefusalError):
                self.times_switched_on = before  # refused, so if the output is on, it is someone else's
            raise

    def prepare(self, step: Mapping[str, Value], request: Mapping[str, Value]) -> None:
        """The last checks before a step. The link may have dropped since the step before."""
        objects = self._access.model.objects
        if step != {"output": False}:
            self.check_writable()
        if not any(guards.switches_on(objects.field(name), value) for name, value in step.items()):
            return
        # A later write may have moved an earlier one, as a limit moves its set value.
        self._access.confirm(
            {name: value for name, value in request.items() if objects.field(name).set_value}
        )
        ceilings.check_before_switching_on(self._access, self._limits)
        self.check_writable()
        self.times_switched_on += 1

    def switch_off(self, *, take_control: bool) -> None:
        access = self._access
        try:
            self._send_off()
        except DeviceError:
            if not take_control or not access.can_write("remote") or access.peek("remote"):
                raise
            guards.check_request(access, {"remote": True}, consent=False)
            access.write(access.model.objects.object_of("remote"), {"remote": True})
            self._send_off()

    def _send_off(self) -> None:
        item = self._access.model.objects.object_of("output")
        for _ in range(self._access.link.retries):
            with contextlib.suppress(LinkError):
                self._access.write(item, {"output": False})
                return
        self._access.write(item, {"output": False})

    def switch_off_after(self, error: BaseException) -> None:
        """Switch off because of an error, and say so on that error if it fails."""
        for _ in range(3):  # an impatient second Ctrl-C must not stop this
            try:
                self.switch_off(take_control=True)
            except KeyboardInterrupt:
                continue
            except FieldbusError as failure:
                warning = (
                    f"{self._access.label} could not be switched off. ITS OUTPUT MAY STILL BE ON: {failure}"
                )
                if warning not in getattr(error, "__notes__", ()):
                    error.add_note(warning)
                    _log.error(warning)
            return
