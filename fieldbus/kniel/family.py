"""The family of the VE3PUID: its operation modes, its limits and its sequences."""

from __future__ import annotations

import contextlib

from fieldbus.device import guards
from fieldbus.device.access import Access
from fieldbus.device.device import BaseDevice
from fieldbus.device.family import Family
from fieldbus.device.limits import check_stored
from fieldbus.device.rules import Values
from fieldbus.errors import DeviceError, FieldbusError, NotSupportedError, SafetyError, UnconfirmedError
from fieldbus.kniel.operations import Banks, Sequencer
from fieldbus.kniel.playback import Ve3puidPlayback
from fieldbus.kniel.settings import Ve3puidSettings
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Field, Value
from fieldbus.virtual.base import Clock, VirtualDevice

# In LOCAL, a VE3PUID follows its enables alone, so each of these could let its output come on.
_NEED_REMOTE = ("operation_mode", "recall", "acknowledge_alarms")
_LIVE_IN_LOCAL = (
    "is in LOCAL, and ITS OUTPUT IS ON at set values that may not be yours. If it was in remote control, "
    "it has restarted. Switch it to standby at its front panel or by its enable input."
)


class Ve3puid(Family):
    """A user's own CANopen list gets this family too, so a rule applies only where the list has its fields."""

    settings = Ve3puidSettings
    operations = {"banks": Banks, "sequence": Sequencer}  # noqa: RUF012
    default_link = "ve3+serial"
    foreseeable_moves = ("sequence_restart",)
    playback = Ve3puidPlayback
    emergency_codes = {"power_fail": 0x3120}  # noqa: RUF012

    def check_request(self, access: Access, values: Values, consent: bool) -> None:
        if values.get("output") is True and "sequence_mode" in access.model.objects:
            _check_operation_mode(access, values, consent)
        risky = [name for name in _NEED_REMOTE if name in values]
        needs_remote = risky and guards.changes_mode_only_when_off(access.model.objects)
        if needs_remote and not (values.get("remote") or access.peek("remote")):
            raise SafetyError(
                f"{access.label}: in LOCAL, {risky[0]} could switch the output on. Take remote control first."
            )
        super().check_request(access, values, consent)

    def check_limits(self, access: Access, values: Values) -> None:
        # A lower limit lifts its set value.
        lifting = [
            name for name in values if name.endswith("_limit_mode") and values[name] in ("low", "both")
        ]
        lows = [name.replace("_mode", "_low") for name in lifting]
        check_stored(access, [name for name in lows if name not in values])
        super().check_limits(access, values)

    def check_before_switching_on(self, access: Access) -> None:
        if "sequence_mode" not in access.model.objects or access.peek("operation_mode") != "SEQUENCE":
            super().check_before_switching_on(access)
        elif not access.peek("output"):
            _check_sequence(access)

    def check_after_switching_on(self, access: Access) -> None:
        if _is_live_in_local(access):
            raise UnconfirmedError(f"{access.label} {_LIVE_IN_LOCAL}", meaning="it has left remote control")

    def advice(self, access: Access, error: DeviceError, step: Values, request: Values) -> str:
        is_new = request.get("output") is True and _LIVE_IN_LOCAL not in str(error)
        with contextlib.suppress(FieldbusError):
            if is_new and _is_live_in_local(access):
                return f"{access.label} {_LIVE_IN_LOCAL}"
        return ""

    def rank(self, field: Field, value: Value) -> int:
        return 2 if field.name == "operation_mode" and field.selects else super().rank(field, value)

    def doubt(self, access: Access, values: Values) -> str:
        if "power" not in values or not access.model.objects.field("power").assumed:
            return ""
        power = float(values["power"])
        product = float(values.get("voltage", 0)) * float(values.get("current", 0))
        if product <= 10 or not (50 < power / product < 200 or 1 / 200 < power / product < 1 / 50):
            return ""
        unit = "100mW" if power < product else "1mW"
        return f'power reads {power:g} W, but V x I is {product:g} W. Put power_unit = "{unit}" in the plant file.'

    def write_settings(self, device: BaseDevice, values: Values, consent: bool) -> None:
        # The selectors go first, since they decide which bank and step the other values go to.
        banks = Banks(device)
        in_bank = {name: value for name, value in values.items() if name in banks.names}
        if others := {name: value for name, value in values.items() if name not in in_bank}:
            device.set(consent=consent, **others)
        if in_bank:
            banks.write(None, **in_bank)

    def virtual_device(
        self, model: Model, clock: Clock, serial_number: int, system_link: tuple[int, int] | None
    ) -> VirtualDevice:
        from fieldbus.kniel.virtual import VirtualVe3

        if "sequence_mode" not in model.series_list:
            raise NotSupportedError(
                f"of all CANopen devices only the VE3PUID can be simulated, not the {model.name}."
            )
        return VirtualVe3(model, clock, serial_number)


def _is_live_in_local(access: Access) -> bool:
    is_in_local = guards.changes_mode_only_when_off(access.model.objects) and access.peek("remote") is False
    return is_in_local and bool(access.peek("output"))


def _check_operation_mode(access: Access, values: Values, consent: bool) -> None:
    mode = values.get("operation_mode") or access.peek("operation_mode")
    if mode == "CONFIG":
        raise SafetyError(
            f"{access.label} is in CONFIG, in which the output cannot be switched on. Set "
            "operation_mode=STANDARD first."
        )
    if mode == "SEQUENCE" and not consent:
        raise SafetyError(
            f"{access.label} is in SEQUENCE, where output on starts the sequence. "
            f"Set operation_mode=STANDARD, or start it with {guards.CONSENT}."
        )


def _check_sequence(access: Access) -> None:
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
            check_stored(access, access.limits, f" in bank {bank}")
    finally:
        for name, number in before.items():
            select(name, number)
