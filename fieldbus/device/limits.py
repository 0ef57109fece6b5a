"""The plant's limits, held against values that the device has stored and would put in force."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from fieldbus.device.access import Access
from fieldbus.device.request import limit_of
from fieldbus.ea.family import levels
from fieldbus.errors import InputError, SafetyError
from fieldbus.links.reporting import log
from fieldbus.objects.field import Value
from fieldbus.objects.model import idle_limits

_LOAD_MODES = ("level_mode", "regulation_mode")


def check_limits_bind(access: Access, limits: Mapping[str, float]) -> None:
    if idle := idle_limits(access.model.objects, limits):
        lack = f"the {access.model.series} has no {idle[0]}"
        raise InputError(f"{access.label}: {lack}, so that limit would hold nothing. Remove it.")


def check_request(access: Access, values: Mapping[str, Value], limits: Mapping[str, float]) -> None:
    """Refuse a request that would bring a stored value above a limit into force."""
    if not limits:
        return
    lifting = [name for name in values if name.endswith("_limit_mode") and values[name] in ("low", "both")]
    lows = [name.replace("_mode", "_low") for name in lifting]
    _check_stored(access, [name for name in lows if name not in values], limits)
    objects = access.model.objects
    moving = [name for name in values if objects.field(name).guard == "moves_set_values"]
    if not moving or values.get("output") is False or access.peek("output") is False:
        return
    for name in moving:
        if name not in (*_LOAD_MODES, "sequence_restart") and access.peek(name) != values[name]:
            raise SafetyError(
                f"{access.label}: what {name} brings cannot be held against the plant's limits beforehand. "
                "Switch the output off first."
            )
    # The regulation is written first, then the values, and then the level.
    if "regulation_mode" in values:
        _check_stored(
            access, levels.in_force(access, limits, {"regulation_mode": values["regulation_mode"]}), limits
        )
    coming = levels.in_force(access, limits, values)
    _check_stored(access, [name for name in coming if name not in values], limits)


def check_before_switching_on(access: Access, limits: Mapping[str, float]) -> None:
    """Refuse while a set value that would act, now or in a function or a sequence, is above a limit."""
    if not limits:
        return
    if "sequence_mode" in access.model.objects and access.peek("operation_mode") == "SEQUENCE":
        if not access.peek("output"):
            _check_sequence(access, limits)
        return
    _check_stored(access, levels.in_force(access, limits, {}), limits)
    if access.peek("function_manager"):
        check_function(access, limits)


def check_function(access: Access, limits: Mapping[str, float]) -> None:
    """Refuse while a point of the stored function is above a limit."""
    if not limits:
        return
    names = access.model.objects.names
    slots = [name for name in names if name.startswith("function_slot")]
    if not all(map(access.can_read, slots)):
        raise SafetyError(
            f"{access.label} is in the function manager, and {access.link.title} cannot read the function "
            "to hold it against the plant's limits. Leave the function manager first."
        )
    prefixes = tuple(f"sequence{number}_" for number in access.read(*slots).values())
    _check_stored(access, [name for name in names if name.startswith(prefixes)], limits)


def _check_sequence(access: Access, limits: Mapping[str, float]) -> None:
    """Steps and banks can be read only by selecting them."""

    def select(name: str, number: Value) -> None:
        access.write(access.model.objects.object_of(name), {name: number})

    before = access.read("sequence_step", "bank")
    try:
        banks = set()
        for step in range(int(access.read("sequence_steps")["sequence_steps"])):
            select("sequence_step", step)
            banks.add(int(access.read("step_bank")["step_bank"]))
        for bank in sorted(banks):
            select("bank", bank)
            _check_stored(access, limits, limits, f" in bank {bank}")
    finally:
        for name, number in before.items():
            select(name, number)


def _check_stored(access: Access, names: Iterable[str], limits: Mapping[str, float], where: str = "") -> None:
    fields = {name: access.model.objects.field(name) for name in names if name in access.model.objects}
    bound = {name: limit for name, field in fields.items() if (limit := limit_of(field, limits))}
    for name in [name for name in bound if not access.can_read(name)]:
        message = "%s: %s cannot read %s, so its present value is not held against the plant's limit."
        log.warning(message, access.label, access.link.title, name)
        del bound[name]
    for name, value in access.read(*bound).items():
        field, (limit_name, ceiling) = fields[name], bound[name]
        if float(value) > ceiling + access.link.resolution(field):
            raise SafetyError(
                f"{access.label} holds {name} = {field.show(value)}{where}, above the plant's limit, "
                f"{limit_name} = {field.show(ceiling)}. The output stays as it is. Set a lower value first."
            )
