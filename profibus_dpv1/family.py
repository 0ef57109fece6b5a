"""The family of all slaves that a GSD file describes."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fieldbus.device.family import Family
from fieldbus.errors import InputError
from fieldbus.objects.alarm import Alarm

if TYPE_CHECKING:
    from fieldbus.device.access import Access
    from fieldbus.device.rules import Values
    from fieldbus.objects.catalogue import Model
    from fieldbus.objects.model import DeviceObject
    from fieldbus.virtual.base import Clock, VirtualDevice


class DpSlave(Family):
    """The generic rules, with the slave's diagnosis as its alarms."""

    default_link = "dp"

    def check_request(self, access: Access, values: Values, consent: bool) -> None:
        """Also refuse two names that give different values to the same bits."""
        super().check_request(access, values, consent)
        objects = access.model.objects
        outputs = [objects.places(name)[0] for name in values if not objects.object_of(name).is_string]
        data = bytearray(outputs[0][0].length if outputs else 0)
        for count, (_, field) in enumerate(outputs):
            field.put(data, field.to_raw(values[field.name]))
            for _, earlier in outputs[:count]:
                if earlier.decode(bytes(data)) != earlier.quantise(values[earlier.name]):
                    raise InputError(
                        f"{access.label}: {earlier.name} and {field.name} share bits. Give one of them."
                    )

    def alarms_in(self, item: DeviceObject, values: Values) -> list[Alarm]:
        from profibus_dpv1.diagnosis_text import BETWEEN_FAULTS, NO_FAULT

        texts = [text for text in str(values["diagnosis"]).split(BETWEEN_FAULTS) if text != NO_FAULT]
        return [Alarm(number, "diagnosis", text) for number, text in enumerate(texts, 1)]

    def virtual_device(
        self, model: Model, clock: Clock, serial_number: int, system_link: tuple[int, int] | None
    ) -> VirtualDevice:
        from profibus_dpv1.generic.importer import SlaveModel
        from profibus_dpv1.sim.virtual_slave import VirtualSlave

        if not isinstance(model, SlaveModel):
            raise InputError(f"the {model.name} has the family dp-slave, which only a GSD file can give.")
        return VirtualSlave(model, clock, serial_number)
