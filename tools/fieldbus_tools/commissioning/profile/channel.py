"""One device's readings during a run, and its charge and energy in each step."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from fieldbus import Device
from fieldbus.errors import DeviceError, LinkError
from fieldbus.objects.field import Field, Value
from fieldbus_tools.commissioning.profile.conditions import Condition, missing_value, number_of
from fieldbus_tools.commissioning.profile.timeline import Timeline
from fieldbus_tools.commissioning.recording.meter import SUMS, with_power

ACTUAL = ("voltage", "current", "power")
# A cyclic image holds values that the device has measured up to so many seconds before.
_IMAGE_AGE = 0.7
# A write acts within one cycle of a cyclic link. The rest allows for inexact times.
_CYCLES_TO_ACT = 1.25


@dataclass(frozen=True, slots=True)
class Reading:
    """The values of one read. ``taken`` gives the earliest moment at which a needed value may have been measured."""

    asked: float
    answered: float
    values: dict[str, Value]
    taken: dict[str, float]


class Channel:
    """One thread reads it. ``is_driven`` says that the profile sets this device, and does not only watch it.

    Between two measurements, the sums take their mean. If a write has acted in between, the earlier one holds up
    to that write and the later one from there, so that the edges of a step cost no accuracy.

    A cyclic link shows a measurement late, and a write on it takes seconds. So its sums do not use the readings.
    They use every image that the link has seen, at the time at which it was measured.
    """

    def __init__(self, device: Device, timeline: Timeline, conditions: Iterable[Condition], is_driven: bool):
        self.device, self.is_driven, self._timeline = device, is_driven, timeline
        own = [condition for condition in conditions if condition.device is device]
        #: The values that conditions need.
        self.needed: dict[str, Field] = {c.field.name: c.field for c in own if not c.is_sum}
        self._needed_sums = [SUMS[condition.field.name] for condition in own if condition.is_sum]
        # The output comes last, so that a trip which has changed the other values shows in it.
        usual = [*ACTUAL, "output"] if (is_driven and device.has_output) or self._needed_sums else []
        names = dict.fromkeys([*(name for name in self.needed if name not in usual), *usual])
        self.names = [
            name for name in names if (device.can_get if name in self.needed else device.can_read)(name)
        ]
        self.last: Reading | None = None
        #: The moment at which the read began that is under way, or infinity.
        self.asked = math.inf
        #: Whether a switch-off after an error has failed.
        self.may_be_on = False
        #: The step that the device is in, and the sums of each step and of all.
        self.step = 0
        self.sums: dict[int, dict[str, float]] = {}
        self.totals: dict[str, float] = {}
        self._rates: dict[str, float] = {}
        self._summed_to = 0.0
        self._written_at = self._last_image_at = -math.inf

    def read(self) -> Reading:
        """Raises ``ConditionError`` if a needed value is missing. A driven device's lost link stays a ``LinkError``."""
        self.asked = asked = time.perf_counter()
        device, link = self.device, self.device.link
        taken = dict.fromkeys(self.needed, asked - _IMAGE_AGE * link.is_cyclic)
        read = device.read if device.model.objects.needs_consent else device.read_available
        try:
            if link.only_listens:
                heard = link.received_values(self.needed)
                taken = {name: heard[name][1] if name in heard else -math.inf for name in self.needed}
            values: dict[str, Any] = read(*self.names) if self.names else {}
        except LinkError as error:
            if self.is_driven:
                raise
            raise missing_value(self.device.name, error) from error
        except DeviceError as error:
            if self.needed or self._needed_sums:
                raise missing_value(self.device.name, error) from error
            values = {}
        finally:
            self.asked = math.inf
        if "current" in self.names and "power" not in self.names:
            values |= with_power(values)
        for name in [*self.needed, *self._needed_sums]:
            if number_of(self.needed.get(name) or Field(name, "float"), values.get(name)) is None:
                found = (
                    f"reads {values[name]}, which is not a valid number"
                    if name in values
                    else "cannot be read in its present mode"
                )
                raise missing_value(self.device.name, f"{name} {found}.")
        self.last = Reading(asked, time.perf_counter(), values, taken)
        return self.last

    def value_for(self, condition: Condition, reading: Reading) -> float:
        if condition.is_sum:
            return self.sums.get(self.step, {}).get(condition.field.name, 0.0)
        number = number_of(condition.field, reading.values[condition.field.name])
        assert number is not None, "read has checked it"
        return number

    def add(self, reading: Reading) -> None:
        """Sum up to a reading."""
        if self.device.link.measuring_cycle:
            self._add_images(until=math.inf)
        else:
            self._add_measurement((reading.asked + reading.answered) / 2, reading.values)

    def _add_images(self, until: float) -> None:
        for moment, values in self.device.link.past_values(self._last_image_at):
            if moment <= until:
                self._last_image_at = moment
                self._add_measurement(moment, with_power(values))

    def _add_measurement(self, moment: float, values: Mapping[str, Value]) -> None:
        """Nothing flows through an output that is off, whatever its meter shows."""
        rates = {
            column: 0.0 if values.get("output") is False else float(value)
            for column, name in SUMS.items()
            if isinstance(value := values.get(name), int | float) and math.isfinite(value)
        }
        acted_by = self._written_at + _CYCLES_TO_ACT * self.device.link.measuring_cycle
        before = rates if self._summed_to <= acted_by else rates | self._rates
        self._sum_to(moment, {column: (rate + before[column]) / 2 for column, rate in rates.items()})
        self._rates = rates

    def note_write(self, is_off: bool) -> None:
        """The run has written a value or switched. If a row was due, its step begins here."""
        moment = self.device.link.written_at
        self._add_images(until=moment)
        self._sum_to(moment, self._rates)
        self._written_at = moment
        if is_off:  # what has flowed until the output went off belongs to the step that ends
            self._add_images(until=math.inf)
            self._rates = dict.fromkeys(self._rates, 0.0)
        if (due := self._timeline.due(self.device)) <= self._timeline.elapsed:
            self.step = max(self.step, self._timeline.step_at(due))

    def _sum_to(self, moment: float, rates: dict[str, float]) -> None:
        timeline = self._timeline
        if timeline.started is None:
            return
        # A device stays in a step until it has sent the row of the next.
        latest = timeline.step_at(min(timeline.elapsed, timeline.due(self.device) - 1e-7))
        while self.step < latest and (boundary := timeline.moment_of(self.step + 1)) <= moment:
            self._sum_in_step(boundary, rates)
            self.step += 1
        self._sum_in_step(moment, rates)

    def _sum_in_step(self, moment: float, rates: dict[str, float]) -> None:
        since = self._summed_to or self._timeline.started or moment
        self._summed_to = max(moment, since)
        sums = self.sums.setdefault(self.step, {})
        for column, rate in rates.items():
            area = rate * (self._summed_to - since) / 3600
            sums[column] = sums.get(column, 0.0) + area
            self.totals[column] = self.totals.get(column, 0.0) + area
