"""What the links to an IF-PB1 share, whether our own master or a PLC runs the line."""

from __future__ import annotations

from collections.abc import Collection

from fieldbus.errors import NotSupportedError
from fieldbus.links.link import ByteLink
from fieldbus.objects.field import Field
from fieldbus.objects.model import DeviceObject
from profibus_dpv1.ifpb1.image import CARD, IfPb1, Record

#: A write shows within so many cycles of the card, if it shows at all.
CONFIRM_CYCLES = 3


class CardLink(ByteLink):
    """Reaches the objects in a cyclic image, and those for which the card has a record."""

    title = f"the {CARD}"
    default_timeout = 3.0
    is_cyclic = True
    _card: IfPb1
    _in_image: Collection[int]

    def can_read(self, item: DeviceObject, field: Field) -> bool:
        return item.number in self._in_image or self._record(item.number, "read") is not None

    def can_write(self, item: DeviceObject, field: Field) -> bool:
        return self._record(item.number, "write") is not None

    def _record(self, number: int, access: str) -> Record | None:
        return self._card.record_for(number, access) if self._card.has_parameter_channel else None

    def _require_record(self, number: int, access: str) -> Record:
        if (record := self._record(number, access)) is None:
            raise NotSupportedError(f"{self.address.label}: {self.title} cannot {access} object {number}.")
        return record

    def _source(self, name: str) -> DeviceObject | None:
        """The object from which this link can read a value."""
        places = self.objects.places(name) if self.objects and name in self.objects else []
        return next((item for item, field in places if field.readable and self.can_read(item, field)), None)
