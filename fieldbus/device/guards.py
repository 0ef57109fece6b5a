"""Refusals that depend on the device's state: the ways by which an output could come on or jump unasked."""

from __future__ import annotations

from collections.abc import Mapping

from fieldbus.device.access import Access
from fieldbus.errors import SafetyError
from fieldbus.objects.field import Value
from fieldbus.objects.model import ObjectList

CONSENT = "consent=True (--yes)"


def check_consent(access: Access, what: str, consent: bool) -> None:
    """Refuse to change another vendor's device without consent. ``what`` is such as ``writing controlword``."""
    if access.model.objects.needs_consent and not consent:
        raise SafetyError(
            f"{access.label}: the toolkit cannot know what {what} does to this device. It may move a machine, "
            f"so nothing was sent. To allow it, give {CONSENT}."
        )


def changes_mode_only_when_off(objects: ObjectList) -> bool:
    return "remote" in objects and "output_off" in objects.object_of("remote").conditions


def live_in_local(label: str) -> SafetyError:
    """Why a device that changes mode only with its output off cannot be taken over."""
    return SafetyError(
        f"{label} is in LOCAL with its output on. It can change to remote control only with the output off. "
        "Switch it to standby at its front panel or by its enable input."
    )


def check_combination(access: Access, values: Mapping[str, Value]) -> None:
    """Refuse values that cannot be safe in one request, whatever the device's state."""
    fields = [access.model.objects.field(name) for name in values if name in access.model.objects]
    loads = [field.name for field in fields if field.type == "action" and field.guard == "moves_set_values"]
    if loads and (values.get("output") is True or any(field.set_value for field in fields)):
        raise SafetyError(
            f"{access.label}: {loads[0]} replaces the set values, so it cannot be combined with set values "
            "or with output=on. Write it in a separate request."
        )
    if (
        values.get("output") is True
        and values.get("remote") is False
        and changes_mode_only_when_off(access.model.objects)
    ):
        raise SafetyError(
            f"{access.label} leaves remote control only with its output off. Switch the output off first."
        )


def check_live_changes(access: Access, values: Mapping[str, Value]) -> None:
    """Refuse what needs consent, because it moves live set values or may switch the output on."""
    for name, value in values.items():
        field = access.model.objects.field(name)
        guard = field.guard
        if guard == "moves_set_values" and stays_on(access, values) and access.peek(name) != value:
            raise SafetyError(
                f"{access.label}: {name} would change the set values while the output is on. Switch the "
                f"output off first, or give {CONSENT}."
            )
        if (
            guard == "switches_on"
            and field.switches_on(value)
            and not values.get("output", access.peek("output"))
        ):
            raise SafetyError(
                f"{access.label}: {name} may switch the output on. Switch on first, or give {CONSENT}."
            )


def check_output_off(access: Access, values: Mapping[str, Value]) -> None:
    """The device would refuse such a value too, but only after it has taken the rest of the request."""
    objects = access.model.objects
    names = [
        name for name in values if name != "remote" and "output_off" in objects.object_of(name).conditions
    ]
    if names and len(values) > 1 and values.get("output") is not False and access.peek("output"):
        raise SafetyError(
            f"{access.label} takes {names[0]} only with its output off, so nothing was written. Switch off first."
        )


def stays_on(access: Access, values: Mapping[str, Value]) -> bool:
    return values.get("output") is not False and access.peek("output") is not False


def check_read_back(access: Access, values: Mapping[str, Value]) -> None:
    for name in values if values.get("output") is True else ():
        if access.model.objects.field(name).set_value and not access.can_read(name):
            raise SafetyError(
                f"{access.label}: {access.link.title} cannot read {name} back, and the output is switched "
                "on only after all set values are confirmed. Write it in a separate request."
            )


def check_control_mode(access: Access, values: Mapping[str, Value]) -> None:
    if (
        "remote" in values
        and changes_mode_only_when_off(access.model.objects)
        and values["remote"] != access.peek("remote")
    ):
        if values["remote"] and access.peek("output"):
            raise live_in_local(access.label)
        if not values["remote"] and stays_on(access, values):
            raise SafetyError(
                f"{access.label} leaves remote control only with its output off. Switch off first."
            )
