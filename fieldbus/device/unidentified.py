"""Switching off a device that has not been identified, since identifying it takes many requests and may fail."""

from __future__ import annotations

import contextlib

from fieldbus.device.access import source_of
from fieldbus.device.identify import Expectation, identifier_of
from fieldbus.device.switching_off import SwitchOff, require_output
from fieldbus.errors import FieldbusError, LinkError
from fieldbus.links.link import Link
from fieldbus.links.priority import switching_off
from fieldbus.objects.catalogue import find_model


def switch_off_unidentified(link: Link, expected: Expectation, patience: float | None) -> None:
    """Switch off by the list of the expected model, or else by the list with which this link probes.

    All series on one of our links are switched off in the same way, so that list fits any of them.
    """
    model = link.fixed_model or expected.model
    objects = link.objects = model.objects if model else find_model(link.probe_series).series_list
    require_output(link, objects)

    def precondition() -> None:
        if model is None:
            identifier_of(link, link.read, expected).require_vendor()
        if link.reaches_all_nodes and (state := source_of(link, objects, "output")):
            link.read(state, ["output"])  # the answer tells the link its node

    try:
        SwitchOff(link, objects, patience=patience, precondition=precondition).run()
    except LinkError:
        if link.reaches_all_nodes:  # perhaps only the answers are lost
            with contextlib.suppress(FieldbusError), switching_off():
                link.write(objects.object_of("output"), {"output": False})
        raise
