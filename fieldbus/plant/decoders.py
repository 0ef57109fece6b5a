"""The decoders that a protocol hands out. ``decode``, ``monitor`` and ``explain`` know protocols only by these."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import ClassVar, Self

from fieldbus.errors import InputError
from fieldbus.events import Event
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import RATING_UNITS
from fieldbus.plant.frame_shapes import Conversation, Frame, Shape
from fieldbus.plant.model import Bus, PlantFile

NOISE = "noise"  # the kind of event for bytes that are no telegram

Remark = Callable[[str], None]
GuessedAddress = tuple[str, Mapping[str, object]] | None  # a name and plant keys


def reported_ratings(values: Mapping[str, object]) -> dict[str, float]:
    """The usable ratings among the values that a device has given, by their names in ``Nominal``."""
    given = {name: values.get(f"nominal_{name}") for name in RATING_UNITS}
    return {name: value for name, value in given.items() if isinstance(value, float) and 0 < value < math.inf}


class FrameDecoder(abc.ABC):
    """Decodes the 11-bit data frames of one protocol's devices on one CAN bus.

    A subclass needs only ``ids`` and ``decode``. With ``head_mask`` and ``shape``, long traces decode much faster.
    """

    #: The IDs that it decodes. When the meaning of an ID changes, this must become a new object.
    ids: Collection[int]

    def __init__(self, plant: PlantFile, bus: Bus):
        self.plant, self.bus = plant, bus

    @abc.abstractmethod
    def decode(self, can_id: int, data: bytes) -> list[Event]:
        """What the next frame on one of its IDs means, to each device that it concerns. No frame raises."""

    def head_mask(self, can_id: int) -> int:
        """The bits that decide the shape of this ID's frames, in the little-endian word of their data."""
        return 0

    def shape(self, can_id: int, head: bytes) -> Shape:
        """How to decode the frames that begin so. ``head`` has their length, and zeros outside ``head_mask``."""
        return Shape(conversation=self._in_order, updates_mapping=True)

    @cached_property
    def _in_order(self) -> Conversation:
        return Conversation(self.decode)

    def remapped(self) -> set[str]:
        """The devices whose frames no longer mean what the plant file says."""
        return set()

    @classmethod
    def explain(cls, frames: Sequence[Frame], model: Model, remark: Remark) -> list[Event] | None:
        """The events of one device's frames, where there is no plant. None if the model lacks this protocol."""
        return None


class LineDecoder(abc.ABC):
    """Decodes the bytes of a serial or PROFIBUS line, of both directions and in the line's order."""

    #: What the summary calls a capture of this kind.
    name: ClassVar[str]
    #: The type of the plant's bus that carries it. None for a port that belongs to a device.
    bus_type: ClassVar[str | None] = None
    #: The parity with which ``monitor`` opens such a bus.
    parity: ClassVar[str] = "N"
    #: Whether a query names the same object as its reply. If not, one request is open at a time.
    pairs_by_object: ClassVar[bool] = True

    @classmethod
    @abc.abstractmethod
    def fitting_bytes(cls, data: bytes) -> int:
        """How many of these bytes belong to intact telegrams. The decoder with the most gets a capture."""

    @classmethod
    @abc.abstractmethod
    def for_line(
        cls, plant: PlantFile | None, bus: Bus | None, model: Model | None, devices: Collection[str] = ()
    ) -> Self:
        """A decoder for devices of this ``model``, or else for the plant's. The user has asked for ``devices``."""

    @abc.abstractmethod
    def feed(self, data: bytes) -> Sequence[Event]:
        """The telegrams that these bytes complete. Other bytes give events of the kind ``NOISE``."""

    @abc.abstractmethod
    def flush(self) -> Sequence[Event]:
        """Mark a pause on the line, or its end. A telegram that has begun comes out as noise."""

    def models(self) -> dict[str, Model]:
        """The model that has scaled each device's values, by the name that its events carry."""
        return {}

    @classmethod
    def guess(cls, device: str, events: Collection[str], names: Collection[str]) -> GuessedAddress:
        """A name and the address keys for a device of a capture, from its kinds of events and its value names."""
        return None

    @classmethod
    def explain(cls, data: bytes, model: Model | None, remark: Remark) -> Sequence[Event]:
        """The events of telegrams that the user has typed. Bytes that are none raise ``InputError``."""
        decoder = cls.for_line(None, None, model)
        events = [*decoder.feed(data), *decoder.flush()]
        if noise := [event.text for event in events if event.kind == NOISE]:
            raise InputError(f"{noise[0]}.")
        return events
