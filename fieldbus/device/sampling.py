"""Polling many values of one device, so that each has its own age and one that fails hides no other."""

from __future__ import annotations

import dataclasses
import itertools
import time
from collections.abc import Iterable

from fieldbus.clock import unix_time
from fieldbus.device.device import BaseDevice
from fieldbus.errors import FieldbusError, LinkError, NoAnswerError, NotSupportedError
from fieldbus.objects.field import Value

#: Seconds until a value that was refused, and one that alone got no answer, are asked for again.
REFUSED_PAUSE = 1.0
UNANSWERED_PAUSE = 10.0
_WAIT_SLICE = 0.01


@dataclasses.dataclass(frozen=True, slots=True)
class Sample:
    """The last good reading of one value.

    Attributes:
        value: The value, or None if there has been none yet.
        time: The Unix time at which it was read or received, or None.
        error: Why it is not up to date, or None.
    """

    value: Value | None = None
    time: float | None = None
    error: FieldbusError | None = None

    @property
    def stale(self) -> bool:
        """Whether the value is old or missing."""
        return self.error is not None


class Sampler:
    """Reads the same values again and again. It takes what the device sends by itself, and asks for the rest.

    Args:
        device: The device.
        names: Its values, in any spelling that its object list knows. Each is given under the list's own name.
    """

    def __init__(self, device: BaseDevice, names: Iterable[str]):
        self.device = device
        objects, unread = device.model.objects, NoAnswerError(f"{device.name}: no value has arrived yet.")
        self._unread = unread
        self.samples = {objects.own_name(name) or name: Sample(error=unread) for name in names}
        self._names = []
        for name in self.samples:
            if error := self._why_unreadable(name):
                self.samples[name] = Sample(error=error)
            else:
                self._names.append(name)
        self._paused: dict[str, float] = {}
        self._received_at: dict[str, float] = {}
        self._asked_at: dict[str, float] = {}
        self._answered = ""

    def _why_unreadable(self, name: str) -> FieldbusError | None:
        device = self.device
        try:
            device.field(name)
        except FieldbusError as error:
            return NotSupportedError(f"{device.name}: {error}")
        if not device.model.objects.needs_consent and device.is_alarm_buffer(name):
            return NotSupportedError(f"{device.name}: alarms are read on request, so {name} is not polled.")
        return None if device.can_get(name) else NotSupportedError(f"{device.name}: {name} cannot be read.")

    def read(self, *, wait: float = 0, requests: int | None = None) -> dict[str, Sample]:
        """Bring all values up to date, as far as that is possible.

        Args:
            wait: For a device that is only listened to, the seconds to wait for values that have never come.
                It always waits for the very first one, as long as that may take.
            requests: Ask for no more than so many objects, the oldest first. By default, for all.

        Returns:
            One sample for each name. A failure is in the sample, and is not raised.
        """
        try:
            missing = self._take_received()
        except LinkError as error:
            self._fail(self._names, error, 0)
            return dict(self.samples)
        if not self.device.link.only_listens:
            self._ask(missing, requests)
            return dict(self.samples)
        deadline = time.perf_counter() + wait
        while self._explain(missing) and (time.perf_counter() < deadline or self.failure is self._unread):
            time.sleep(_WAIT_SLICE)
            missing = self._take_received()
        return dict(self.samples)

    @property
    def failure(self) -> FieldbusError | None:
        """Why no value at all is up to date, or None if one is. A link's error comes before a refusal."""
        errors = [sample.error for sample in self.samples.values() if sample.error]
        if len(errors) < len(self.samples):
            return None
        return min(
            errors, key=lambda each: (each is self._unread, not isinstance(each, LinkError)), default=None
        )

    def _take_received(self) -> list[str]:
        with self.device.locked():
            received = self.device.link.received_values(self._names)
        to_unix = unix_time() - time.perf_counter()
        for name, (value, at) in received.items():
            if self._received_at.get(name) != at or self.samples[name].stale:
                self._received_at[name], self.samples[name] = at, Sample(value, at + to_unix)
                self._paused.pop(name, None)
        return [name for name in self._names if name not in received]

    def _explain(self, missing: list[str]) -> bool:
        """Mark the values that have not come. Returns whether it is too early to tell for one of them."""
        is_early = False
        for name in self._due(missing):
            if error := self.device.link.why_missing(name):
                self._fail([name], error, REFUSED_PAUSE)
            else:
                is_early = True
        return is_early

    def _due(self, names: list[str]) -> list[str]:
        now = time.perf_counter()
        return [name for name in names if self._paused.get(name, now) <= now]

    def _ask(self, names: list[str], requests: int | None) -> None:
        """One request for each object, so that a value which is refused or ignored costs only itself."""
        objects, groups = self.device.model.objects, dict[object, list[str]]()
        for name in sorted(self._due(names), key=lambda name: self._asked_at.get(name, 0)):
            groups.setdefault(objects.object_of(self.device.field(name).name), []).append(name)
        waiting = list(groups.values())[:requests]
        while waiting:
            group = waiting.pop(0)
            self._asked_at |= dict.fromkeys(group, time.perf_counter())
            try:
                values = self.device.read(*group)
            except LinkError as error:
                if len(names) == len(self._names) and not self._answers_otherwise(group):
                    self._fail(names, error, 0)
                    return
                self._fail(group, error, UNANSWERED_PAUSE)
            except FieldbusError as error:
                if len(group) > 1:
                    waiting[:0] = [[name] for name in group]
                else:
                    self._fail(group, error, REFUSED_PAUSE)
            else:
                self._answered = group[0]
                for name in group:
                    self.samples[name] = Sample(values[name], unix_time())

    def _answers_otherwise(self, unanswered: list[str]) -> bool:
        """Whether the device answers for another object: the last that it gave, or else the first of its list."""
        objects = self.device.model.objects
        silent = objects.object_of(self.device.field(unanswered[0]).name)
        plain = (f.name for item in objects if not item.clears_on_read for f in item.fields if f.readable)
        for name in itertools.chain(filter(None, [self._answered]), plain):
            if objects.object_of(self.device.field(name).name) is not silent and self.device.can_get(name):
                try:
                    self.device.read(name)
                except FieldbusError as error:
                    return not isinstance(error, LinkError)
                return True
        return False

    def _fail(self, names: Iterable[str], error: FieldbusError, pause: float) -> None:
        for name in names:
            self.samples[name] = dataclasses.replace(self.samples[name], error=error)
            self._paused[name] = time.perf_counter() + pause
