"""Which values of a device are asked for, in which order, and the state that their replies give."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from fieldbus import Device
from fieldbus.clock import unix_time
from fieldbus.device.sampling import Sample, Sampler
from fieldbus.errors import LinkError
from fieldbus.objects.field import COMMON_NAMES, Value
from fieldbus_tools.live.state import State
from fieldbus_tools.served import ServedValues

#: How many objects of a described device are asked for in one poll.
REQUESTS = 4


class StateReader:
    """Reads a part of a device's values in each poll. Only one thread uses it at a time."""

    def __init__(self, device: Device, served: ServedValues):
        self._device, self._served = device, served
        #: The model for which the rounds were planned.
        self.model: object = None
        self._sampler = Sampler(device, served.polled)
        self._rounds: Iterator[tuple[str, ...]] = iter(())
        #: The common values that the next poll asks for.
        self.next_names: tuple[str, ...] = ()

    def read(self, old: State, *, whole: bool, reply: dict[str, Value] | None) -> State:
        """The state after one more poll. ``reply`` has the values of ``next_names``, if they were read already."""
        whole = not reply and (whole or old.stale or self._device.model is not self.model)
        self.model = self._device.model
        values: dict[str, Value] = {}
        times: dict[str, float] = {}
        errors: dict[str, str] = {}
        fresh: list[str] = []
        if not self._served.is_described:
            if not whole:
                values, times = dict(old.values), dict(old.times)
            names, found = self._read_common(whole, reply)
            for name in names:
                if name not in found and name in values:
                    del values[name], times[name]
            values |= found
            times |= dict.fromkeys(found, unix_time())
            fresh += found
        for key, sample in self._read_served(whole).items():
            if sample.time is not None and sample.value is not None:
                values[key], times[key] = sample.value, sample.time
                fresh += [key] * (sample.time != old.times.get(key))
            if sample.error:
                errors[key] = str(sample.error)
        newest = max(times.values()) if times else unix_time()
        return State(old.name, values, times, newest, tuple(fresh), None, errors, self._served.uncommon)

    def _read_common(
        self, whole: bool, reply: dict[str, Value] | None
    ) -> tuple[tuple[str, ...], dict[str, Value]]:
        """The names that were asked for, and the values of those that the device has in its present mode."""
        device, names = self._device, self.next_names
        if whole:
            self._rounds, names = _polling_rounds(device), tuple(filter(device.can_read, COMMON_NAMES))
        self.next_names = next(self._rounds)
        names = names or self.next_names
        return names, reply or (device.read_available(*names) if names else device.read())

    def _read_served(self, whole: bool) -> dict[str, Sample]:
        """Raises ``LinkError`` if a described device gives none of them. A supply's common values show that."""
        served = self._served
        if not served.polled:
            return {}
        samples = self._sampler.read(requests=None if whole else REQUESTS if served.is_described else 1)
        if isinstance(failure := self._sampler.failure, LinkError) and served.is_described:
            raise failure.with_traceback(None)
        return {key: samples[name] for name, key in served.polled.items()}


def _polling_rounds(device: Device) -> Iterator[tuple[str, ...]]:
    """What to ask for, one object at a time. Each round has all that moves by itself, and one set value."""
    names = [name for name in COMMON_NAMES if device.can_read(name)]
    objects = device.model.objects
    if not names:  # a device with none of the common values: any entry shows that it lives
        readable = (f.name for item in objects for f in item.fields if not item.clears_on_read)
        return itertools.repeat(tuple(itertools.islice(filter(device.can_read, readable), 1)))
    if device.link.is_cyclic or device.link.is_simulated:
        return itertools.repeat(tuple(names))
    groups: dict[object, tuple[str, ...]] = {}
    for name in names:
        item = min((item for item, _ in objects.places(name)), key=lambda item: item.masked)
        groups[item] = (*groups.get(item, ()), name)
    settings = [group for group in groups.values() if group[0].endswith("_set")]
    moving = [group for group in groups.values() if group not in settings]
    return itertools.cycle([group for setting in settings for group in (*moving, setting)] or moving)
