"""What a family knows about driving set values: its own limits, its modes, and the programs that it plays."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from fieldbus.device.device import BaseDevice
from fieldbus.errors import DeviceError, InputError
from fieldbus.objects.field import Value

#: The set values that a program changes over time.
PROGRAM_VALUES = ("voltage_set", "current_set")
#: A voltage and a current.
Levels = tuple[float, float]
#: Reads these values from the device, and raises an error if one differs.
Compare = Callable[[Mapping[str, Value]], None]


@dataclass(frozen=True)
class Waveform:
    """A profile as a device plays it, with the output on from time 0.

    Attributes:
        corners: Times with the voltage and the current. Straight lines join them, so a step is two at one time.
        duration: Its length in seconds.
        ends_on: Whether the output stays on at the end.
        constants: A value for each name in ``Program.constants``.
    """

    corners: list[tuple[float, Levels]]
    duration: float
    ends_on: bool
    constants: Mapping[str, float]


class Program(ABC):
    """A waveform in the form in which one device stores and plays it. Making one only reads.

    Args:
        device: The device, with its output off.
        waveform: What it is to play.
        first_memory: The first of its numbered memories for set values that the program may overwrite.

    Raises:
        InputError: The device cannot play this waveform.
    """

    #: What plays it, for messages.
    title: ClassVar[str]
    #: Further set values, which keep one value from the start to the end.
    constants: ClassVar[tuple[str, ...]] = ()
    plays_ramps: ClassVar[bool] = True
    #: In words, what ``load`` overwrites.
    description: str
    #: The sections of a snapshot that ``load`` changes, besides the plain settings.
    sections: list[str]

    def __init__(self, device: BaseDevice, waveform: Waveform, first_memory: int):
        self.device, self.waveform = device, waveform

    def too_long(self, count: int, what: str, most: int) -> InputError:
        """The error for a waveform that needs more of something than the device has."""
        return InputError(
            f"the profile needs {count} {what}, and {self.device.name} has {most}. Shorten it, or run it "
            "without --on-device."
        )

    @abstractmethod
    def load(self) -> None:
        """Write it to the device, which is in remote control. The output stays off."""

    @abstractmethod
    def read_back(self, compare: Compare) -> None:
        """Call ``compare`` with all that ``load`` wrote, while the device shows those values."""

    @abstractmethod
    def start(self) -> None:
        """Start it. This switches the output on."""

    @abstractmethod
    def is_over(self) -> bool:
        """Whether the device has stopped playing it."""

    @abstractmethod
    def stop(self) -> None:
        """Leave the device's mode for programs. The output is off by now."""


class Playback:
    """Answers the questions of ``run``, ``verify`` and ``set``. This base class suits a device with no modes.

    No method writes to the device.
    """

    #: The fields that hold a mode, each with the values in which the output simply follows its set values.
    plain_modes: ClassVar[Mapping[str, tuple[Value, ...]]] = {}
    #: What follows a quantity's name in the fields of the device's own lower and upper limit.
    #: A third names the field that says which are in force: low, high, both or off.
    limit_suffixes: ClassVar[tuple[str, ...]] = ()
    #: The field that holds the voltage at which the output trips.
    trip_voltage: ClassVar[str | None] = None
    #: What to tell the user if the device can switch on by itself, and no field shows that.
    unreadable_auto_on: ClassVar[str] = ""

    def __init__(self, device: BaseDevice):
        self.device = device

    def own_limits(self, name: str) -> tuple[float, float]:
        """The lowest and the highest value that the device's own limits allow for a set value."""
        names = [name.removesuffix("_set") + suffix for suffix in self.limit_suffixes]
        try:
            found = self.device.read_available(*names) if names else {}
        except DeviceError:  # an option that is not unlocked
            found = {}
        low, high, sides, *_ = [*map(found.get, names), None, None, None]
        return (
            -math.inf if low is None or sides in ("off", "high") else low,
            math.inf if high is None or sides in ("off", "low") else high,
        )

    def set_value_limited_by(self, name: str) -> str | None:
        """The set value that this field is a limit of, or None."""
        suffix = next(filter(name.endswith, self.limit_suffixes), None)
        return suffix and f"{name.removesuffix(suffix)}_set"

    def changes_limits(self, name: str) -> bool:
        """Whether the device's own limits may be others after a write to this field."""
        return self.set_value_limited_by(name) is not None

    def may_be_in_profile(self, name: str) -> bool:
        """Whether a profile may have a column for this writable field."""
        field = self.device.field(name)
        is_state = field.volatile and name != "output"
        return not (is_state or field.type == "action" or field.guard in ("auto_on", "switches_on"))

    def check_percent(self, name: str) -> None:
        """Raise ``InputError`` if a value of this field cannot be given in percent of a rating."""

    def check_ready(self, state: Mapping[str, Any]) -> None:
        """Raise ``SafetyError`` if no profile can start. ``state`` has output, remote and the ``plain_modes``."""

    def refusal(self, name: str, value: Value, state: Mapping[str, Any]) -> str | None:
        """Why the device would refuse this value in this state, in words that follow its name, or None."""
        return None

    def program_type(self) -> type[Program] | None:
        """The kind of program that the device plays by itself, if it has one that the link reaches."""
        return None
