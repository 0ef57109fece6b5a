"""The rules before a write. These hold for any object list, and a family adds its own."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Mapping
from typing import ClassVar

from fieldbus import plugins
from fieldbus.device import guards
from fieldbus.device.access import Access
from fieldbus.device.identify import Identifier
from fieldbus.device.limits import check_stored
from fieldbus.device.request import Step
from fieldbus.errors import DeviceError, SafetyError
from fieldbus.objects.alarm import Alarm
from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import DeviceObject

Values = Mapping[str, Value]


class Rules:
    """What ``Device`` asks while it reads and writes. One instance serves all devices, so it keeps no state.

    Each ``access`` reads and writes one device by field name. The device's lock is held meanwhile.
    """

    identifier: ClassVar[type[Identifier]] = Identifier
    #: Fields that move set values in a way that ``check_limits`` can work out beforehand.
    foreseeable_moves: ClassVar[Collection[str]] = ()

    def stand_in(self, access: Access, name: str) -> str:
        """The field that gives the type and the range of ``name`` before the device at ``access`` is asked."""
        return name

    def depends_on_mode(self, name: str) -> bool:
        """Whether ``name`` can be read only after ``resolve`` has said which field it means."""
        return False

    def reaches(self, access: Access, name: str) -> bool:
        """Whether the link of ``access`` can address the field ``name`` by itself."""
        return True

    def available(self, access: Access, names: list[str]) -> list[str]:
        """Those ``names`` that mean something in the present mode of the device at ``access``."""
        return names

    def resolve(self, access: Access, names: Collection[str], request: Values) -> dict[str, str]:
        """For each of ``names``, the field that it means at ``access`` once ``request`` has been written."""
        return {name: name for name in names}

    def in_force(self, access: Access, request: Values) -> list[str]:
        """The fields at ``access`` that would act as the limited set values once ``request`` has been written."""
        return list(access.limits)

    def check_request(self, access: Access, values: Values, consent: bool) -> None:
        """Refuse a request, before any of it is written, if the device's state makes it unsafe.

        Args:
            access: The device.
            values: The request, by field name. Each value is within its range.
            consent: Whether the user allows what moves live set values or starts a sequence. Another vendor's
                device needs it for every write.

        Raises:
            SafetyError: The request is refused.
        """
        if access.model.objects.needs_consent:
            guards.check_consent(access, f"writing {', '.join(values)}", consent)
            return
        guards.check_read_back(access, values)
        guards.check_control_mode(access, values)
        guards.check_output_off(access, values)
        if not consent:
            guards.check_live_changes(access, values)

    def check_limits(self, access: Access, values: Values) -> None:
        """Raise ``SafetyError`` if ``values`` would bring a stored value above a limit of ``access`` into force."""
        moving = [name for name in values if access.model.objects.field(name).guard == "moves_set_values"]
        if not moving or not guards.stays_on(access, values):
            return
        for name in moving:
            if name not in self.foreseeable_moves and access.peek(name) != values[name]:
                raise SafetyError(
                    f"{access.label}: {name} loads set values that cannot be checked against the plant's "
                    "limits beforehand. Switch the output off first."
                )
        self._check_coming_values(access, values)

    def _check_coming_values(self, access: Access, values: Values) -> None:
        check_stored(access, [name for name in self.in_force(access, values) if name not in values])

    def check_before_switching_on(self, access: Access) -> None:
        """Raise ``SafetyError`` while the device at ``access`` holds a set value that would act above a limit."""
        check_stored(access, self.in_force(access, {}))

    def check_after_switching_on(self, access: Access) -> None:
        """Raise ``UnconfirmedError`` if the output at ``access`` reads on for another reason than our request."""

    def check_reset(self, access: Access, consent: bool) -> None:
        """Raise ``SafetyError`` unless the device at ``access`` may be restarted. That needs ``consent``."""
        guards.check_consent(access, "a reset", consent)
        why = (
            f"{access.label}: a reset counts as switching on. The device may start with its output on, at "
            "its saved set values."
        )
        if not consent:
            raise SafetyError(f"{why} Give {guards.CONSENT}.")
        if access.limits:
            raise SafetyError(
                f"{why} These values cannot be checked against the plant's limits. Restart the device at "
                "its mains switch instead."
            )

    def rank(self, field: Field, value: Value) -> int:
        """When ``value`` is written to ``field`` within a request. Lower ranks go first.

        Remote control is 0, off 1, selections 3, values 4, actions 5, on 6, starts 7, and the release of control 8.
        """
        if field.name == "remote":
            return 0 if value else 8
        if field.name == "output":
            return 6 if value else 1
        if field.guard == "switches_on":
            return 7
        return 5 if field.type == "action" else 3 if field.selects else 4

    def steps(self, access: Access, values: Values) -> Iterator[Step]:
        """The writes for ``values`` at ``access``, in order. Each is carried out before the next is asked for."""
        objects = access.model.objects
        steps: dict[object, Step] = {}
        ranked = sorted(values, key=lambda name: self.rank(objects.field(name), values[name]))
        for name in values if objects.needs_consent else ranked:  # there, only the user knows the order
            item = objects.object_of(name)
            # An object with a mask takes one change in each message.
            steps.setdefault(name if item.masked else item, (item, {}))[1][name] = values[name]
        return iter(steps.values())

    def advice(self, access: Access, error: DeviceError, step: Values, request: Values) -> str:
        """A further sentence for the ``error`` with which ``step`` of ``request`` failed at ``access``, or none."""
        return ""

    def doubt(self, access: Access, values: Values) -> str:
        """A warning if several ``values`` read at ``access`` do not fit in scale, or none. It is logged once."""
        return ""

    def alarms_in(self, item: DeviceObject, values: Values) -> list[Alarm]:
        """The alarms in the ``values`` of ``item``, the object named ``alarms``.

        Each bit that is set is an alarm, and the first bit is a summary of the others. Any other field holds a code.
        """
        first, *causes = item.fields
        if first.type != "bool":
            codes = [(field.to_raw(values[field.name]), field) for field in item.fields]
            return [Alarm(code, str(values[field.name]), field.description) for code, field in codes if code]
        standing = [field for field in causes if values[field.name]] or [first] * bool(values[first.name])
        return [Alarm(field.bit, field.name, field.description) for field in standing]


@functools.cache
def rules_named(family: str) -> Rules:
    """The one instance of the family that a package has registered under this name."""
    rules: Rules = plugins.load("families", family)()
    return rules
