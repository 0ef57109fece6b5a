"""Reading alarms, and keeping those that the device forgets."""

from __future__ import annotations

from collections import deque

from fieldbus.device.access import Access
from fieldbus.errors import NotSupportedError
from fieldbus.objects.codes import Alarm, decode_alarms
from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject, ObjectList

MAX_HISTORY = 1000


def alarm_object(objects: ObjectList) -> DeviceObject | None:
    """EA's alarm buffer, or the VE3PUID's error word."""
    return next((item for item in objects if item.name == "alarms"), None)


def alarms_in(item: DeviceObject, values: dict[str, Value]) -> list[Alarm]:
    """The alarms in the values of that object. The code of a bit of an error word is its number."""
    if item.fields[0].type == "bool":
        summary, *causes = item.fields
        standing = [field for field in causes if values[field.name]] or [summary] * bool(values[summary.name])
        return [Alarm(field.bit, field.name, field.description) for field in standing]
    return decode_alarms(bytes(field.to_raw(values[field.name]) for field in item.fields))


class AlarmLog:
    def __init__(self, access: Access):
        self.history: deque[Alarm] = deque(maxlen=MAX_HISTORY)
        self._access = access

    def is_reachable(self) -> bool:
        item = alarm_object(self._access.model.objects)
        return item is not None and self._access.can_read(item.fields[0].name)

    def clears_on_read(self) -> bool:
        item = alarm_object(self._access.model.objects)
        return item is not None and item.clears_on_read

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
        alarms = alarms_in(item, values)
        for data in reversed(access.link.take_unclaimed()):
            alarms += decode_alarms(data)
        if access.forgets(item):
            self.keep(alarms)
        return alarms, {field.name: values[field.name] for field in item.fields}

    def keep(self, alarms: list[Alarm]) -> None:
        self.history.extendleft(reversed(alarms))
