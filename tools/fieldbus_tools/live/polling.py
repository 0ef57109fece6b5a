"""Which values of a device are asked for, and in which order."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from fieldbus import Device
from fieldbus.objects.field import COMMON_NAMES


def polling_rounds(device: Device) -> Iterator[tuple[str, ...]]:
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
