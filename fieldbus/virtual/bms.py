"""A battery management system that only reports."""

from __future__ import annotations

from fieldbus.errors import InputError
from fieldbus.objects.field import Value
from fieldbus.virtual.base import VirtualDevice
from fieldbus.virtual.battery import VirtualBattery


class VirtualBms:
    """Copies a battery's state into those signals of a device that have the names of ``examples/battery-bms.dbc``."""

    def __init__(self, battery: VirtualBattery, sender: VirtualDevice, cells: int):
        self._battery, self._sender, self._cells = battery, sender, cells
        signals = self._signals()
        self._names = {
            name: signal for name in sender.objects.names if (signal := name.rpartition(".")[2]) in signals
        }
        if not self._names:
            raise InputError(f"the BMS has none of the signals that are simulated: {', '.join(signals)}.")
        self.update()

    def _signals(self) -> dict[str, float]:
        state = self._battery.state()
        return {
            "Voltage": state.voltage,
            "Current": state.current,
            "StateOfCharge": state.charge,
            **dict.fromkeys(("MinVoltage", "MaxVoltage"), state.voltage / self._cells),
            **dict.fromkeys(("Temperature", "MinTemperature", "MaxTemperature"), state.temperature),
        }

    def update(self) -> None:
        signals = self._signals()
        values: dict[str, Value] = {}
        for name, signal in self._names.items():
            low, high = self._sender.objects.field(name).bounds
            values[name] = min(max(signals[signal], low), high)
        self._sender.poke(**values)
