"""Reading alarms, and keeping those that the device forgets."""

from __future__ import annotations

from collections import deque

from fieldbus.device.access import Access
from fieldbus.device.rules import rules_named
from fieldbus.errors import NotSupportedError
from fieldbus.objects.alarm import Alarm, alarm_object
from fieldbus.objects.field import Value

MAX_HISTORY = 1000


class AlarmLog:
    def __init__(self, access: Access):
        self.history: deque[Alarm] = deque(maxlen=MAX_HISTORY)
        self._access = access

    def is_reachable(self) -> bool:
        item = alarm_object(self._access.model.objects)
        return item is not None and self._access.can_read(item.fields[0].name)

    def clears_on_read(self, *, on_this_link: bool = False) -> bool:
        """Whether reading the alarms acknowledges them, or else whether the link forgets them."""
        item = alarm_object(self._access.model.objects)
        return item is not None and (self._access.forgets(item) if on_this_link else item.clears_on_read)

    def holds(self, name: str) -> bool:
        """Whether reading this value empties the buffer."""
        objects = self._access.model.objects
        return name in objects and self._access.forgets(objects.object_of(name))

    def read(self) -> tuple[list[Alarm], dict[str, Value]]:
        """The alarms, and the fields that they came in."""
        access = self._access
        item = alarm_object(access.model.objects)
        if item is None or not self.is_reachable():
            lacking = access.link.title if item else f"the {access.model.series}"
            raise NotSupportedError(f"{access.label}: {lacking} cannot reach alarms.")
        access.refresh()
        values = access.read_object(item, [field.name for field in item.fields])
        rules = rules_named(access.model.objects.family)
        alarms = rules.alarms_in(item, values)
        for data in reversed(access.link.take_unclaimed()):
            alarms += rules.alarms_in(item, item.decode(data.ljust(item.length, b"\0")[: item.length]))
        if access.forgets(item):
            self.keep(alarms)
        return alarms, {field.name: values[field.name] for field in item.fields}

    def keep(self, alarms: list[Alarm]) -> None:
        self.history.extendleft(reversed(alarms))
