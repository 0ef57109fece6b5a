"""What can be wrong with a plant's slave, compared with its GSD file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import gsd
from fieldbus.errors import InputError
from fieldbus.findings import Finding, as_finding
from fieldbus.plant.model import Bus, PlantDevice
from profibus_dpv1.dp.services import BEHIND_PLC, DEFAULT_BAUDRATE, MAX_CABLE_METRES, WATCHDOG
from profibus_dpv1.generic import choice
from profibus_dpv1.generic.choice import KeyMistakeError
from profibus_dpv1.generic.importer import located, model_of, slave_file
from profibus_dpv1.ifpb1.layout import IDENT


def check_slave(bus: Bus, device: PlantDevice) -> Iterator[Finding]:
    """Findings on its file, its baud rate, and on each of its modules, parameters and fields."""
    try:
        file = slave_file(device)
    except InputError as error:
        yield as_finding(error, device.gsd)
        return
    yield from _baud_rate(bus, device, file)
    mistakes = list(_mistakes(file, device))
    yield from (as_finding(located(device, mistake), device.gsd) for mistake in mistakes)
    if file.ident == IDENT:
        message = (
            "this file has the IF-PB1's ident. For that card, give 'model' here and 'gsd' in the bus's table."
        )
        yield device.finding("gsd", f"{device.name}: {message}", "warning")
    if bus.plc:
        yield device.finding("gsd", f"{device.name}: {BEHIND_PLC}", "warning")
    elif not mistakes:
        yield from _watchdog(bus, device, file)


def _baud_rate(bus: Bus, device: PlantDevice, file: gsd.Gsd) -> Iterator[Finding]:
    rate = bus.bitrate or (DEFAULT_BAUDRATE if "port" in bus.options else None)
    if file.baud_rates and rate in MAX_CABLE_METRES and rate not in file.baud_rates:
        rates = ", ".join(map(str, file.baud_rates))
        yield bus.finding(
            "baudrate", f"{device.name} does not support {rate} baud. {device.gsd.name} lists {rates}."
        )


def _watchdog(bus: Bus, device: PlantDevice, file: gsd.Gsd) -> Iterator[Finding]:
    model, watchdog = model_of(file, device.keys), bus.options.get("watchdog", WATCHDOG)
    try:
        model.set_prm(watchdog or None).to_bytes()
    except InputError as error:
        yield bus.finding("watchdog", f"{device.name}: {error.message}")
    if not watchdog and model.configuration.outputs:
        message = (
            f"without a watchdog, the outputs of {device.name} stay on if this program or the line fails."
        )
        yield bus.finding("watchdog", message, "warning")


def _mistakes(file: gsd.Gsd, device: PlantDevice) -> Iterator[KeyMistakeError]:
    """Each module, parameter and field is tried alone, so that one run reports all mistakes."""

    def tried(options: Mapping[str, Any]) -> list[KeyMistakeError]:
        try:
            model_of(file, {"modules": device.modules, **options})
        except KeyMistakeError as error:
            return [error]
        return []

    unknown = []
    for name in dict.fromkeys(device.modules):
        try:
            choice.find_modules(file, [name])
        except KeyMistakeError as error:
            unknown.append(error)
    if found := unknown or tried({}):
        yield from found
    elif whole := tried(device.keys):
        for name, value in choice.parameter_values(device.parameters).items():
            found += tried({"parameters": {name: value}})
        for name, spec in device.fields.items():
            found += tried({"fields": {name: spec}})
        yield from found or whole
