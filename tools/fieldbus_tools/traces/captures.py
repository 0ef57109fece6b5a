"""Events from the bytes of a serial or PROFIBUS line."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator

from fieldbus.errors import InputError
from fieldbus.events import Event
from fieldbus.objects.catalogue import Model
from fieldbus.plant.decoders import NOISE, LineDecoder
from fieldbus_tools.traces.buses import find_bus
from fieldbus_tools.traces.options import DecodeOptions
from fieldbus_tools.traces.read import Capture
from fieldbus_tools.traffic import line_decoders

_SNIFFED_BYTES = 2**14


def capture_events(
    capture: Capture, options: DecodeOptions, models: dict[str, Model]
) -> Iterator[tuple[float, Event]]:
    """Each telegram with its time. Noise is counted as skipped.

    At the end, ``models`` gets the model by which each device's values were scaled.
    """
    reading, first, size = capture.reading, [], 0
    while size < _SNIFFED_BYTES and (piece := next(capture.pieces, None)):
        first.append(piece)
        size += len(piece.data)
    kind = _best_decoder(b"".join(piece.data for piece in first)[:_SNIFFED_BYTES], reading.path)
    reading.format = f"{kind.name}, {reading.format}"
    plant, model, planned = options.plant, options.model, None
    if plant and not model and any(each.type == kind.bus_type for each in plant.buses.values()):
        planned = find_bus(plant, next(iter(options.channels.values()), None), str(kind.bus_type))
    decoder = kind.for_line(plant, planned, model, options.devices)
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
    """The decoder whose checksums fit the most bytes. A few bytes fit by chance in any file."""
    fitting = {kind: kind.fitting_bytes(head) for kind in line_decoders()}
    best = max(fitting, key=fitting.__getitem__)
    if fitting[best] <= len(head) // 20:
        names = " or ".join(kind.name for kind in fitting)
        raise InputError(
            f"this is not a CAN trace in a known format, and it holds no {names} telegrams.", path
        )
    return best
