"""Switching off a device that has not been identified, since identifying it takes many requests and may fail."""

from __future__ import annotations

import contextlib

from fieldbus.device.access import source_of
from fieldbus.device.identify import Expectation
from fieldbus.device.switching_off import SwitchOff, require_output
from fieldbus.errors import FieldbusError, LinkError, NotSupportedError
from fieldbus.links.link import Link
from fieldbus.links.priority import switching_off
from fieldbus.objects.catalogue import find_model
from fieldbus.objects.model import ObjectList


def switch_off_unidentified(link: Link, expected: Expectation, patience: float | None) -> None:
    """Switch off by the list of the expected model, or else by the list with which this link probes.

    All series on one of our links are switched off in the same way, so that list fits any of them.
    """
    model = link.fixed_model or expected.model
    objects = link.objects = model.objects if model else find_model(link.probe_series).series_list
    require_output(link, objects)

    def precondition() -> None:
        if model is None:
            _require_vendor(link, objects)
        if _would_reach_all_nodes(link) and (state := source_of(link, objects, "output")):
            link.read(state, ["output"])  # the answer tells the link its node

    try:
        SwitchOff(link, objects, patience=patience, precondition=precondition).run()
    except LinkError:
        if _would_reach_all_nodes(link):  # perhaps only the answers are lost
            with contextlib.suppress(FieldbusError), switching_off():
                link.write(objects.object_of("output"), {"output": False})
        raise


def _require_vendor(link: Link, objects: ObjectList) -> None:
    """In another vendor's CANopen node, the entry of our output means something else."""
    item = source_of(link, objects, "vendor_id") if "vendor_id" in objects else None
    if item and (found := link.read(item, ["vendor_id"])["vendor_id"]) != objects.field("vendor_id").default:
        raise NotSupportedError(
            f"{link.address.label} has the vendor ID 0x{int(found):X}, so it is no {objects.series}, "
            "and nothing was written to it."
        )


def _would_reach_all_nodes(link: Link) -> bool:
    """An EA serial link that has no node yet sends broadcasts, which a gateway passes on to all its devices."""
    return link.address.scheme in ("ea+serial", "ea+tcp") and getattr(link, "node", None) == 0
