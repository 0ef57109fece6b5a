"""Carrying out a request to set values."""

from __future__ import annotations

from collections.abc import Mapping

from fieldbus.device import guards
from fieldbus.device.access import Access
from fieldbus.device.request import check_value
from fieldbus.device.results import Written
from fieldbus.device.rules import Rules, rules_named
from fieldbus.errors import DeviceError, FieldbusError, InputError, SafetyError, UnconfirmedError
from fieldbus.links.link import DoubtfulRefusalError
from fieldbus.links.reporting import log
from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import DeviceObject, idle_limits


class Writer:
    """Not safe between threads by itself: ``Device`` holds the lock."""

    def __init__(self, access: Access):
        self._access = access
        if idle := idle_limits(access.model.objects, access.limits):
            lack = f"the {access.model.series} has no {idle[0]}"
            raise InputError(f"{access.label}: {lack}, so that limit would have no effect. Remove it.")
        #: Counts each try, since one whose answer was lost may have worked.
        self.times_switched_on = 0
        #: Set when a switch-off has overtaken the thread that holds the device's lock, which must then not switch on.
        self.is_overtaken = False

    @property
    def rules(self) -> Rules:
        return rules_named(self._access.model.objects.family)

    def check(self, values: Mapping[str, object]) -> dict[str, Value]:
        """All that can be checked with no byte sent."""
        access, checked = self._access, {}
        access.link.require_sending()
        for name, value in values.items():
            try:
                field = access.model.objects.field(self.rules.stand_in(access, name))
                result = check_value(field, value, self._access.limits) if field.writable else ""
            except InputError as error:
                raise type(error)(f"{access.label}: {error}") from None
            if not access.can_set(field.name):
                raise access.unreachable(field.name, "write")
            if result or field.type != "action":
                checked[name] = result
        guards.check_combination(access, checked)
        return checked

    def plan(self, checked: Mapping[str, Value], consent: bool) -> tuple[dict[str, Field], dict[str, Value]]:
        """The field that each name means on the device as it is now, and the values by field, if that is safe."""
        guards.check_consent(self._access, f"writing {', '.join(checked)}", consent)
        self.check_writable()
        meant = self.rules.resolve(self._access, checked, checked)
        fields = {name: self._access.model.objects.field(meant[name]) for name in checked}
        if len(set(fields.values())) < len(fields):
            raise InputError(
                f"{self._access.label}: two of {', '.join(fields)} name the same value. Give it once."
            )
        wanted = {
            field.name: check_value(field, checked[name], self._access.limits)
            for name, field in fields.items()
        }
        self.rules.check_request(self._access, wanted, consent)
        if self._access.limits:
            self.rules.check_limits(self._access, wanted)
        return fields, wanted

    def check_writable(self) -> None:
        self._access.refresh()
        self._access.require_writable()

    def write(
        self, checked: Mapping[str, Value], consent: bool, *, confirm: bool = True, check_limits: bool = True
    ) -> Written:
        """Carry out values that ``check`` gave. A switch-off among them is the caller's to send, beforehand."""
        fields, wanted = self.plan(checked, consent) if checked else ({}, {})
        unconfirmed = self._carry_out(wanted, confirm, check_limits)
        return Written(
            {name: field.quantise(wanted[field.name]) for name, field in fields.items()},
            tuple(name for name, field in fields.items() if field.name in unconfirmed),
        )

    def _carry_out(self, values: Mapping[str, Value], confirm: bool, check_limits: bool) -> list[str]:
        access, objects = self._access, self._access.model.objects
        unconfirmed, done = [], []
        try:
            for item, step in self.rules.steps(access, values):
                unconfirmed += self._take_step(item, step, values, confirm, check_limits)
                check_limits = check_limits and not self._switches_on(step)
                done += [f"{name} = {objects.field(name).show(value)}" for name, value in step.items()]
        except FieldbusError as error:
            if done:
                error.add_note(f"{access.label} has already accepted these values: {', '.join(done)}.")
            raise
        if blind := [name for name in unconfirmed if confirm and objects.field(name).readable]:
            log.warning(
                "%s: %s was sent, but is unconfirmed, because it cannot be read back.",
                access.label,
                ", ".join(blind),
            )
        return unconfirmed

    def _take_step(
        self,
        item: DeviceObject,
        step: dict[str, Value],
        request: Mapping[str, Value],
        confirm: bool,
        check_limits: bool,
    ) -> list[str]:
        access, before = self._access, self.times_switched_on
        is_mode_change = "remote" in step and guards.changes_mode_only_when_off(access.model.objects)
        if is_mode_change and access.read("remote") == step:
            return []
        self.prepare(step, request, check_limits=check_limits)
        try:
            with access.request():
                self.count_switching_on(step)
                unconfirmed = access.write(item, step, confirm=confirm)
            if confirm and self.times_switched_on != before:
                self.rules.check_after_switching_on(access)
            return unconfirmed
        except DeviceError as error:
            if not isinstance(error, UnconfirmedError | DoubtfulRefusalError):
                self.times_switched_on = before  # refused, so if the output is on, it is someone else's
            if advice := self.rules.advice(access, error, step, request):
                error.add_note(advice)
            raise

    def prepare(
        self, step: Mapping[str, Value], request: Mapping[str, Value], *, check_limits: bool = True
    ) -> None:
        """The last checks before a step. The link may have dropped since the step before.

        The stored values are held against the limits before the first step of a request that switches on.
        """
        objects = self._access.model.objects
        self.check_writable()
        if not self._switches_on(step):
            return
        # A later write may have moved an earlier one, as a limit moves its set value.
        self._access.confirm(
            {name: value for name, value in request.items() if objects.field(name).set_value}
        )
        self._access.require_no_late_write()
        if check_limits and self._access.limits:
            self.rules.check_before_switching_on(self._access)
        self.check_writable()

    def count_switching_on(self, step: Mapping[str, Value]) -> None:
        """Call this with the link's lock held, straight before the step is sent."""
        if not self._switches_on(step):
            return
        if self.is_overtaken:
            raise SafetyError(
                f"{self._access.label} was switched off by another thread meanwhile, so it is not switched on."
            )
        self.times_switched_on += 1

    def _switches_on(self, step: Mapping[str, Value]) -> bool:
        objects = self._access.model.objects
        if objects.needs_consent:  # it has no output that we could switch off again
            return False
        return any(objects.field(name).switches_on(value) for name, value in step.items())
