"""EA supplies: profiles, presets, the function manager and System Link."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fieldbus.device.access import Access
from fieldbus.device.device import BaseDevice
from fieldbus.device.limits import check_stored
from fieldbus.device.operation import Operation
from fieldbus.device.settings import kept
from fieldbus.errors import SafetyError

SEQUENCES = 5
POINTS = 10


class Profiles(Operation):
    """The PSI's profiles 1 to 4, and 0, the default. Presets, limits and supervision belong to a profile."""

    title, required_field = "profiles", "profile_load"

    def load(self, number: int) -> None:
        """Make a stored profile the present settings.

        Args:
            number: The profile, from 1 to 4, or 0 for the default profile.

        Raises:
            InputError: A number or a value is outside its range, or above a limit.
            SafetyError: The output is on.
        """
        self._in_range("the profile", number, 0, 4)
        self._transfer(number, "profile_load", "loading a profile")

    def save(self, number: int) -> None:
        """Store the present settings as a profile.

        Args:
            number: The profile, from 1 to 4.

        Raises:
            InputError: A number or a value is outside its range, or above a limit.
            SafetyError: The output is on.
        """
        self._in_range("the profile", number, 1, 4)
        self._transfer(number, "profile_save", "saving a profile")

    def _transfer(self, number: int, action: str, doing: str) -> None:
        with self.device.locked():
            self._require_off(doing)
            self.device.set(profile=number, **{action: True})
            self._wait(lambda: not self.device.get("profile_busy"), doing)


class Presets(Operation):
    """Stored set values, from 1 up. They are chosen at the panel only."""

    title, required_field = "presets", "preset1_voltage"

    def __len__(self) -> int:
        return _count_presets(self._owner)

    def _prefix(self, number: int) -> str:
        self._in_range("the preset", number, 1, _count_presets(self.device))
        return f"preset{number}_"

    def read(self, number: int) -> dict[str, float | bool]:
        """Read one preset.

        Args:
            number: The preset, from 1.

        Returns:
            ``voltage``, ``current``, ``power`` and what else the series keeps in it.

        Raises:
            InputError: There is no such preset.
        """
        prefix = self._prefix(number)
        names = [name for name in self.device.model.objects.names if name.startswith(prefix)]
        return {
            name.removeprefix(prefix): value for name, value in self.device.read_available(*names).items()
        }

    def write(self, number: int, **values: float | bool) -> None:
        """Change values of one preset.

        Args:
            number: The preset, from 1.
            values: The values, under the names that ``read`` gives.

        Raises:
            InputError: A number or a value is outside its range, or above a limit.
        """
        prefix = self._prefix(number)
        self.device.set(consent=False, **{prefix + name: value for name, value in values.items()})


def _count_presets(device: BaseDevice) -> int:
    return next(n for n in itertools.count() if f"preset{n + 1}_voltage" not in device.model.objects)


@dataclass(frozen=True, slots=True)
class FunctionPoint:
    """One point of a function: a ramp to ``voltage`` in V and ``current`` in A, which takes ``time`` seconds."""

    time: float
    voltage: float
    current: float


@dataclass(frozen=True, slots=True)
class FunctionSequence:
    """One sequence of a function.

    Attributes:
        points: One to ten points.
        repetitions: How often they are played. 255 is endless.
        power: The power limit in W. By default, the highest that the rating and the plant's limits allow.
        resistance: The internal resistance in ohms, for the operation mode ``UIR``.
    """

    points: Sequence[FunctionPoint]
    repetitions: int = 1
    power: float | None = None
    resistance: float = 0.0


@dataclass(frozen=True, slots=True)
class FunctionProgress:
    """``state`` is new, step, stop or run. ``time`` is the seconds run so far."""

    state: str
    repetition: int
    sequence: int
    sequence_repetition: int
    point: int
    time: float


class FunctionManager(Operation):
    """Up to five sequences of ten points, which the PSI plays by itself."""

    title, required_field = "function manager", "function_transfer"

    def upload(
        self,
        sequences: Sequence[FunctionSequence],
        *,
        order: Sequence[int] | None = None,
        repetitions: int = 1,
        operation_mode: str = "UIP",
    ) -> None:
        """Check a whole function, write it and store it.

        A sequence always has ten points: unused ones repeat its last, for the shortest time, 2 ms.

        Args:
            sequences: One to five sequences.
            order: Up to five sequence numbers, from 1. By default, each sequence once.
            repetitions: How often the whole function is played. 255 is endless.
            operation_mode: The mode in which the function is played, such as ``UIP``.

        Raises:
            InputError: A number or a value is outside its range, or above a limit.
            SafetyError: The output is on.
        """
        device = self.device
        self._in_range("the number of sequences", len(sequences), 1, SEQUENCES)
        order = range(1, len(sequences) + 1) if order is None else order
        self._in_range("the length of the order", len(order), 1, SEQUENCES)
        values: dict[str, object] = {
            "function_repetitions": repetitions,
            "function_operation_mode": operation_mode,
        }
        for slot, number in itertools.zip_longest(range(1, SEQUENCES + 1), order):
            if number is not None:
                self._in_range("a sequence in the order", number, 1, len(sequences))
            values[f"function_slot{slot}"] = number or 0
        for number, sequence in enumerate(sequences, 1):
            values |= self._values_of(f"sequence{number}", sequence)
        device.check(**values)
        with device.locked():
            self._require_off("uploading a function")
            if device.get("function_manager"):
                device.set(function_manager=False)
            self._store(values)

    def _store(self, values: Mapping[str, object]) -> None:
        """Write fields of the function, and wait until the device has stored them."""
        device = self.device
        with kept(device, {"function_transfer": False}):
            device.set(function_transfer=True)
            device.set(consent=False, **values)
            device.set(function_save=True)
            self._wait(lambda: not device.get("function_busy"), "storing the function")

    def _values_of(self, prefix: str, sequence: FunctionSequence) -> dict[str, object]:
        device = self.device
        self._in_range("the number of points in a sequence", len(sequence.points), 1, POINTS)
        rated = device.nominal.power or 0.0
        highest = min(rated, device.limits.get("power_set", rated))
        values: dict[str, object] = {
            f"{prefix}_power": highest if sequence.power is None else sequence.power,
            f"{prefix}_repetitions": sequence.repetitions,
        }
        if sequence.resistance or device.can_write(f"{prefix}_resistance"):
            values[f"{prefix}_resistance"] = sequence.resistance
        last = sequence.points[-1]
        filler = FunctionPoint(device.field(f"{prefix}_point1_time").minimum or 0, last.voltage, last.current)
        for number, point in enumerate([*sequence.points, *[filler] * POINTS][:POINTS], 1):
            for part in ("time", "voltage", "current"):
                values[f"{prefix}_point{number}_{part}"] = getattr(point, part)
        return values

    def run(self) -> None:
        """Play the stored function from its start. **This switches the output on.**

        Raises:
            SafetyError: The output is on already, or a stored point is above a limit.
        """
        device = self.device
        with device.locked(), device.off_on_error():
            self._require_off("starting a function")
            if device.limits:
                check_stored(device._access, device.limits)
                check_function(device._access)
            device.set(function_manager=True)
            device.set(function_command="new")
            start = device.check(output=True, function_command="run")
            device._writer.write(start, consent=False, check_limits=False)

    def pause(self) -> None:
        """Halt the function where it is, with the output on."""
        with self.device.locked():
            self.device.set(function_command="stop")
            self._wait(lambda: self.device.get("function_state") != "run", "halting the function", 2)

    def resume(self) -> None:
        """Go on after ``pause``."""
        self.device.set(function_command="run")

    def stop(self) -> None:
        """Switch the output off, and leave the function manager."""
        self.device.switch_off()
        with self.device.locked():
            if self.device.get("function_manager"):
                self.device.set(function_command="stop")
                self.device.set(function_manager=False)

    def progress(self) -> FunctionProgress:
        """Read where the function is.

        Returns:
            The state, the counters and the time.

        Raises:
            SafetyError: The device is not in the function manager.
        """
        device = self.device
        with device.locked():
            if not device.get("function_manager"):
                raise SafetyError(f"{device.name} is not in the function manager, so there is no progress.")
            parts = ("state", "function_repetition", "sequence", "sequence_repetition", "point")
            return FunctionProgress(
                *device.read(*(f"progress_{part}" for part in parts), "function_time").values()
            )


def check_function(access: Access) -> None:
    """Refuse while a point of the stored function is above a limit."""
    names = access.model.objects.names
    slots = [name for name in names if name.startswith("function_slot")]
    if not all(map(access.can_read, slots)):
        raise SafetyError(
            f"{access.label} is in the function manager, and {access.link.title} cannot read the function "
            "to check it against the plant's limits. Leave the function manager first."
        )
    prefixes = tuple(f"sequence{number}_" for number in access.read(*slots).values())
    check_stored(access, [name for name in names if name.startswith(prefixes)])


@dataclass(frozen=True, slots=True)
class SystemLink:
    """``role`` is none, master or slave."""

    role: str
    series: int
    parallel: int
    slaves_online: bool


def read_system_link(device: BaseDevice) -> SystemLink:
    names = ("system_link_role", "system_link_series", "system_link_parallel", "slaves_online")
    return SystemLink(*device.read(*names).values())
