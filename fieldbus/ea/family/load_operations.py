"""EA loads: levels A, B and A/B, and the battery test."""

from __future__ import annotations

from dataclasses import dataclass

from fieldbus.device.operation import Operation
from fieldbus.ea.family.load_order import require_above
from fieldbus.errors import InputError

_QUANTITIES = {"CC": "current", "CV": "voltage", "CP": "power", "CR1": "resistance", "CR2": "resistance_2"}


class _LoadOperation(Operation):
    def _quantity(self, regulation: str) -> str:
        return _QUANTITIES[str(self.device.field("regulation_mode").check(regulation))]

    def _choose(self, level_mode: str, regulation: str, values: dict[str, object], doing: str) -> None:
        request = {"level_mode": level_mode, "regulation_mode": regulation, **values}
        self.device.check(**request)
        with self.device.locked():
            self._require_off(doing)
            self.device.set(consent=False, **request)


class Levels(_LoadOperation):
    """Which set values a load follows."""

    title, required_field = "levels", "level_mode"

    def select(self, level: str, *, consent: bool = False) -> None:
        """Make a level the active one.

        Args:
            level: ``A`` or ``B``.
            consent: Allows it with the input on.

        Raises:
            InputError: There is no such level.
            SafetyError: The input is on without consent, or the level holds a value above a limit.
        """
        if level not in ("A", "B"):
            raise InputError(f"{self._owner.name}: the level is A or B, not {level!r}.")
        self.device.set(level_mode=level, consent=consent)

    def pulse(
        self, a: float, b: float, *, width_a: float, width_b: float, rise_time: float, regulation: str = "CC"
    ) -> None:
        """Set up A/B operation between two values of the regulated quantity. The input stays off.

        Args:
            a: The high value, in A, V, W or ohms.
            b: The low value.
            width_a: The seconds at ``a``.
            width_b: The seconds at ``b``.
            rise_time: The seconds from one value to the other.
            regulation: ``CC``, ``CV``, ``CP``, ``CR1`` or ``CR2``.

        Raises:
            InputError: A value is outside its range or above a limit, or ``a`` is not above ``b``.
            SafetyError: The input is on.
        """
        quantity = self._quantity(regulation)
        values: dict[str, object] = {f"pulse_a_{quantity}": a, f"pulse_b_{quantity}": b}
        values |= {"pulse_a_width": width_a, "pulse_b_width": width_b, "rise_time": rise_time}
        checked = self.device.check(**values)
        require_above(self.device._access, f"pulse_a_{quantity}", f"pulse_b_{quantity}", checked)
        self._choose("AB", regulation, values, "setting up A/B operation")


@dataclass(frozen=True, slots=True)
class BatteryStatus:
    """``time`` is in seconds, ``charge`` in Ah and ``voltage`` in V."""

    running: bool
    time: float
    charge: float
    voltage: float


class BatteryTest(_LoadOperation):
    """Discharge a battery down to a voltage, and count its charge."""

    title, required_field = "battery test", "battery_end_voltage"

    def start(
        self, value: float, *, end_voltage: float, regulation: str = "CC", current: float | None = None
    ) -> None:
        """Start to discharge. **This switches the input on.**

        Args:
            value: The A, W or ohms to discharge at.
            end_voltage: The voltage at which the load ends the test.
            regulation: ``CC``, ``CP``, ``CR1`` or ``CR2``.
            current: The current limit outside CC. By default, the one that the load holds.

        Raises:
            InputError: A number or a value is outside its range, or above a limit.
            SafetyError: The input is on already.
        """
        quantity = self._quantity(regulation)
        if quantity == "voltage":
            raise InputError(f"{self._owner.name}: the battery test has no CV. Use CC, CP, CR1 or CR2.")
        values: dict[str, object] = {} if current is None else {"battery_current": current}
        values |= {f"battery_{quantity}": value, "battery_end_voltage": end_voltage, "output": True}
        self._choose("battery", regulation, values, "starting a battery test")

    def stop(self) -> BatteryStatus:
        """Switch the input off, and return the result."""
        self.device.switch_off()
        return self.status()

    def status(self) -> BatteryStatus:
        """Read how far the test is.

        Returns:
            The time, the charge and the voltage.
        """
        names = ("battery_test_running", "battery_time", "battery_charge", "voltage")
        return BatteryStatus(*self.device.read(*names).values())
