"""What one telegram means, on any protocol."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject, ObjectList


@dataclass(frozen=True, slots=True)
class Event:
    """``kind`` says what happened (write, query, reply, error, ...) and ``values`` are in SI units."""

    device: str
    kind: str
    text: str = ""
    values: Mapping[str, Value] = field(default_factory=dict)
    object: DeviceObject | None = None

    def shown(self, objects: ObjectList | None = None) -> dict[str, str]:
        """Each value with its unit. ``objects`` gives units where no single object does."""
        holders = [self.object] if self.object else objects or ()
        fields = {
            name: item for holder in holders for item in holder.fields for name in (item.also, item.key)
        }
        return {
            name: fields[name].show(value) if name in fields else str(value)
            for name, value in self.values.items()
        }

    def __str__(self) -> str:
        values = ", ".join(f"{name} = {value}" for name, value in self.shown().items())
        return ": ".join(part for part in (f"{self.kind} {self.text}".strip(), values) if part)
