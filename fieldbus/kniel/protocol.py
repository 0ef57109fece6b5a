"""Kniel's VE3PUID in a plant."""

from __future__ import annotations

import dataclasses
import re
from typing import TYPE_CHECKING, Any

from fieldbus.kniel.catalogue import POWER_UNITS
from fieldbus.objects.catalogue import Model
from fieldbus.plant.model import PlantDevice
from fieldbus.plant.protocol import Protocol
from fieldbus.tomlfile import Table

if TYPE_CHECKING:
    from fieldbus.plant.scans import SerialProbe


class KnielProtocol(Protocol):
    """The scheme ``ve3+serial``. It also reads ``power_unit``, whichever link the device is on."""

    def read_device(self, table: Table) -> dict[str, Any]:
        return {"power_unit": table.choice("power_unit", POWER_UNITS)}

    def adapt_model(self, device: PlantDevice, model: Model) -> Model:
        if device.power_unit and model.series_list.protocol == "canopen" and "power" in model.series_list:
            return dataclasses.replace(model, power_unit=device.power_unit)
        return model

    def check_device(self, device: PlantDevice) -> None:
        if not device.power_unit:
            return
        if device.model is None:
            message = f'{device.name}: power_unit needs a model, such as series = "VE3PUID". Add one.'
            device.source.report("power_unit", message)
        elif device.model.series_list.protocol != "canopen":
            device.source.report(
                "power_unit", f"{device.name}: power_unit is for the VE3PUID only. Remove it."
            )

    def serial_probe(self) -> SerialProbe:
        from fieldbus.kniel.link import BAUDRATES
        from fieldbus.plant.scans import SerialProbe

        # The '#' invalidates an unfinished command in the device's buffer, so the line end cannot run it.
        return SerialProbe(self.scheme, BAUDRATES, "N", b"#\nID:TYP?\n", _recognise)


def _recognise(answer: bytes) -> list[dict[str, int]]:
    return [{}] if re.search(rb"(?m)^VE3[ -~]*\r?$", answer) else []
