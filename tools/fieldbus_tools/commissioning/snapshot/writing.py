"""Writing settings in an order in which no limit or mode blocks one. The output is off throughout."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Collection, Iterator, Mapping

from fieldbus import Device
from fieldbus.errors import DeviceError, InputError
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.control import afterwards
from fieldbus_tools.commissioning.snapshot.model import DEFAULT_ID, Section, node_id_of
from fieldbus_tools.commissioning.traits import peek

# A condition of access: the mode that decides it, the modes that block, and one that does not.
_DETOURS = {
    "cv_mode": ("regulation_mode", ("CC", "CP", "CR1", "CR2"), "CV"),
    "not_config": ("operation_mode", ("CONFIG",), "STANDARD"),
    "ab_mode": ("level_mode", ("A", "B", "battery"), "AB"),
}
_MODES = ("regulation_mode", "level_mode", "operation_mode")
_STORE_SECONDS = 10.0


def _is_of_ab_operation(name: str) -> bool:
    return name.startswith("pulse_") or name == "rise_time"


def _modes_for(device: Device, names: Collection[str]) -> dict[str, tuple[object, str]]:
    """Each mode that blocks one of these values, with its present setting and one that does not block."""
    conditions = {
        condition for name in names for condition in device.model.objects.object_of(name).conditions
    }
    if any(map(_is_of_ab_operation, names)):
        conditions.add("ab_mode")
    modes: dict[str, tuple[object, str]] = {
        mode: (present, way)
        for condition, (mode, blocking, way) in _DETOURS.items()
        if condition in conditions and (present := peek(device, mode)) in blocking
    }
    if "regulation_mode" in modes and peek(device, "level_mode") == "battery":  # the battery test has no CV
        return {"level_mode": ("battery", "A"), **modes}
    return modes


def enter_mode_for(device: Device, names: Collection[str]) -> None:
    """Change to a mode that takes these values, and stay in it."""
    for mode, (_, way) in _modes_for(device, names).items():
        device.set(consent=False, **{mode: way})


@contextlib.contextmanager
def mode_for(device: Device, names: Collection[str]) -> Iterator[None]:
    """Be in a mode that takes these values, and then go back to the present one."""
    with contextlib.ExitStack() as stack:
        for mode, (present, way) in _modes_for(device, names).items():
            stack.enter_context(kept(device, {mode: present}))
            device.set(consent=False, **{mode: way})
        yield


def kept(device: Device, values: Mapping[str, object]) -> contextlib.AbstractContextManager[None]:
    """Write these values once the block is over, however it ends."""
    return afterwards(lambda: device.set(consent=False, **values), f"{device.name}'s {', '.join(values)}")


def changes(device: Device, wanted: Mapping[str, Value], present: Mapping[str, Value]) -> Section:
    """Those of the wanted values that the device does not hold, as far as its steps and its link can tell."""
    return {
        name: value for name, value in wanted.items() if not _holds(device, name, value, present.get(name))
    }


def _holds(device: Device, name: str, wanted: Value, found: Value | None) -> bool:
    if found is None:
        return False
    field = device.field(name)
    if field.type in ("bool", "enum"):
        with contextlib.suppress(InputError):  # as it may be typed: "uip" is UIP, and 1 is true
            wanted = field.check(wanted)
    is_number = isinstance(found, float) and type(wanted) in (int, float)
    if is_number and 0 <= float(wanted) <= (field.maximum or 0):
        held = float(field.quantise(wanted)) - float(field.quantise(found))
        return abs(held) <= device.link.resolution(field) + 1e-12
    return wanted == found and isinstance(wanted, bool) == isinstance(found, bool)


def write_settings(device: Device, values: Mapping[str, Value]) -> None:
    """First what widens a limit, then the values between, then what narrows one, and last the modes."""
    bounds = [
        name for name in values if name.endswith(("_limit_high", "_limit_low")) or name == "ovp_threshold"
    ]
    present = device.read(*bounds) if bounds else {}
    widening = [name for name in bounds if (values[name] < present[name]) == name.endswith("_low")]
    narrowing = [name for name in bounds if name not in widening]
    between = [name for name in values if name not in (*bounds, *_MODES)]
    pulse = [name for name in between if _is_of_ab_operation(name)]
    between = [name for name in between if name not in pulse]
    with mode_for(device, between):
        for group in filter(None, (widening, between, narrowing)):
            device.set(consent=False, **{name: values[name] for name in group})
    if pulse:  # in one request, which keeps HIGH above LOW at every step
        with mode_for(device, pulse):
            device.set(consent=False, **{name: values[name] for name in pulse})
    if modes := {name: values[name] for name in _MODES if name in values}:
        device.set(consent=False, **modes)


def level_pairs(device: Device) -> list[tuple[str, str]]:
    """A load's set values of A/B operation, as pairs of HIGH and LOW. HIGH must stay above LOW."""
    highs = [name for name in device.model.objects.names if name.startswith("pulse_a_")]
    return [(name, name.replace("_a_", "_b_")) for name in highs if device.field(name).type == "percent"]


@contextlib.contextmanager
def function_transfer(device: Device) -> Iterator[None]:
    """Open a PSI's function data."""
    with kept(device, {"function_transfer": False}):
        device.set(function_transfer=True)
        yield


def write_function(device: Device, values: Mapping[str, Value]) -> None:
    with function_transfer(device):
        device.set(consent=False, **values)
        device.set(function_save=True)
        deadline = time.monotonic() + _STORE_SECONDS
        while device.get("function_busy"):
            if time.monotonic() > deadline:
                raise DeviceError(f"{device.name} did not store its function within {_STORE_SECONDS:g} s.")
            time.sleep(0.05)


def plain_value(device: Device, name: str, value: Value) -> Value:
    """A snapshot's value as the device takes it."""
    default = device.field(name).factory_value(node_id_of(device) or 0)
    return default if value == DEFAULT_ID and name.endswith("_cob_id") and default is not None else value


def write_communication(device: Device, values: Mapping[str, Value]) -> None:
    from canopen_node.host.configuring import write_parameters
    from canopen_node.host.link import link_of

    wanted = {}
    for name, value in values.items():
        item = device.model.objects.object_of(name)
        wanted[item.number, item.subindex or 0] = item.encode({name: plain_value(device, name, value)})
    with device.locked():
        write_parameters(link_of(device), wanted)
