"""Events from the bytes of a serial or PROFIBUS line."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterator

from fieldbus.errors import InputError
from fieldbus.events import Event
from fieldbus.objects.catalogue import Model
from fieldbus.plant.decoders import NOISE, LineDecoder
from fieldbus.plant.model import PlantFile
from fieldbus_tools.traces.buses import find_bus
from fieldbus_tools.traces.read import Capture
from fieldbus_tools.traffic import line_decoders

_SNIFFED_BYTES = 2**14


def capture_events(
    capture: Capture,
    plant: PlantFile | None,
    model: Model | None,
    bus: str | None,
    devices: Collection[str],
    models: dict[str, Model],
) -> Iterator[tuple[float, Event]]:
    """Each telegram with its time. Noise goes to the capture's account of what was skipped.

    At the end, ``models`` gets the model by which each device's values were scaled.
    """
    reading, first, size = capture.reading, [], 0
    while size < _SNIFFED_BYTES and (piece := next(capture.pieces, None)):
        first.append(piece)
        size += len(piece.data)
    kind = _best_decoder(b"".join(piece.data for piece in first)[:_SNIFFED_BYTES], reading.path)
    reading.format = f"{kind.name}, {reading.format}"
    planned = None
    if plant and not model and any(each.type == kind.bus_type for each in plant.buses.values()):
        planned = find_bus(plant, bus, str(kind.bus_type))
    decoder = kind.for_line(plant, planned, model, devices)
    time, line = math.nan, None
    for piece in itertools.chain(first, capture.pieces, [None]):
        if piece:
            time, line = piece.time, piece.line
        for event in decoder.feed(piece.data) if piece else decoder.flush():
            if event.kind == NOISE:
                reading.skip(line, event.text)
            else:
                yield time, event if kind.pairs_by_object else dataclasses.replace(event, object=None)
    models.update(decoder.models())


def _best_decoder(head: bytes, path: str) -> type[LineDecoder]:
    """The one whose checksums fit most of the bytes. In a file of any other kind, a few fit by chance."""
    fitting = {kind: kind.fitting_bytes(head) for kind in line_decoders()}
    best = max(fitting, key=fitting.__getitem__)
    if fitting[best] <= len(head) // 20:
        names = " or ".join(kind.name for kind in fitting)
        raise InputError(
            f"this is not a CAN trace in a known format, and it holds no {names} telegrams.", path
        )
    return best
