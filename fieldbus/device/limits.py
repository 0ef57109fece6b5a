"""The plant's limits, held against values that the device has stored and would put in force."""

from __future__ import annotations

from collections.abc import Iterable

from fieldbus.device.access import Access
from fieldbus.device.request import limit_of
from fieldbus.errors import SafetyError
from fieldbus.links.reporting import log


def check_stored(access: Access, names: Iterable[str], where: str = "") -> None:
    """Refuse if the device holds one of these values above the plant's limit."""
    fields = {name: access.model.objects.field(name) for name in names if name in access.model.objects}
    bound = {name: limit for name, field in fields.items() if (limit := limit_of(field, access.limits))}
    for name in [name for name in bound if not access.can_read(name)]:
        message = "%s: %s cannot read %s, so its present value is not checked against the plant's limit."
        log.warning(message, access.label, access.link.title, name)
        del bound[name]
    for name, value in access.read(*bound).items():
        field, (limit_name, highest) = fields[name], bound[name]
        if abs(float(value)) > highest + access.link.resolution(field):
            raise SafetyError(
                f"{access.label} holds {name} = {field.show(value)}{where}, above the plant's limit, "
                f"{limit_name} = {field.show(highest)}. The output stays as it is. Set a lower value first."
            )
