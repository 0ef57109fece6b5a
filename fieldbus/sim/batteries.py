"""The tables ``[simulation.battery.NAME]`` of a plant file. Only the simulator reads them."""

from __future__ import annotations

from dataclasses import dataclass

from fieldbus.errors import InputError, did_you_mean
from fieldbus.findings import raise_first_error
from fieldbus.plant.model import PlantFile
from fieldbus.tomlfile import Table
from fieldbus.virtual.base import VirtualDevice
from fieldbus.virtual.battery import VirtualBattery
from fieldbus.virtual.bms import VirtualBms


@dataclass(frozen=True)
class PlantBattery:
    """One battery, with the names of the devices on its terminals and of the device that is its BMS."""

    battery: VirtualBattery
    devices: list[str]
    bms: str | None
    cells: int

    def connect(self, name: str, device: VirtualDevice) -> VirtualBms | None:
        """Put a device of the plant on the battery, if it belongs there. The caller must update a BMS."""
        if name in self.devices:
            device.battery = self.battery
        return VirtualBms(self.battery, device, self.cells) if name == self.bms else None


def plant_batteries(plant: PlantFile) -> dict[str, PlantBattery]:
    """The batteries of a plant by their names. The first mistake in their tables is raised."""
    entry = next(iter(plant.devices.values()), None)
    if entry is None:
        return {}
    file = entry.source.file
    known = len(file.findings)
    batteries = read_batteries(file.root, plant)
    raise_first_error(file.findings[known:])
    return batteries


def read_batteries(root: Table, plant: PlantFile) -> dict[str, PlantBattery]:
    """The batteries whose tables are sound. What is wrong with the others is added to the file's findings."""
    simulation, batteries, taken = root.table("simulation"), {}, set()
    for name, table in simulation.named_tables("battery").items():
        capacity, resistance = (table.get(key, float, required=True) for key in ("capacity", "resistance"))
        curve = table.get("open_circuit", list, required=True)
        start = {
            key: value for key in ("charge", "temperature") if (value := table.get(key, float)) is not None
        }
        devices, bms = table.items("devices", str), table.get("bms", str)
        cells = table.integer("cells", 1, 1000) or 1
        table.finish()
        if "devices" not in table:
            table.report("", f'{name} has no devices. Add them, as in devices = ["psu1", "load1"].')
        for key, device in [*(("devices", each) for each in devices), *([("bms", bms)] if bms else [])]:
            if device not in plant.devices:
                table.report(key, f"there is no device {device!r}.{did_you_mean(device, plant.devices)}")
            elif device in taken:
                table.report(key, f"{device} is on a battery already. Name it once.")
            taken.add(device)
        if capacity is None or resistance is None or curve is None:
            continue
        try:
            battery = VirtualBattery(capacity, resistance, curve, **start)  # type: ignore[arg-type]
        except InputError as error:
            table.report(error.message.split()[0], error.message)
        else:
            batteries[name] = PlantBattery(battery, devices, bms, cells)
    simulation.finish()
    return batteries
