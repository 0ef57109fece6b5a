"""The IF-PB1's process image and records in SI units. It needs no bus."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from fieldbus.ea.codes import decode_alarms
from fieldbus.ea.messages import ALARM_BUFFER
from fieldbus.errors import InputError, NotSupportedError
from fieldbus.objects.catalogue import Model, find_model, find_series, series_names
from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject
from fieldbus.plant.model import PlantDevice, PlantFile
from profibus_dpv1.ifpb1.layout import FACTS, MODULES, PARAMETER_CHANNEL, RECORD_SLOT, CardModule, Layout

CARD: str = FACTS["name"]


def series_with_card() -> list[str]:
    """The series that take the card."""
    return [name for name in series_names() if (objects := find_series(name)) and CARD in objects.cards]


def require_card(model: Model) -> None:
    """Raise ``NotSupportedError`` unless the model's series takes the card."""
    if CARD not in model.series_list.cards:
        raise NotSupportedError(
            f"the {model.series} does not take the {CARD}. These do: {', '.join(series_with_card())}."
        )


@dataclass(frozen=True, slots=True)
class Record:
    """One DP-V1 record. ``access`` is "read" or "write", and its data is that of ``object``."""

    slot: int
    index: int
    access: str
    object: DeviceObject

    @property
    def length(self) -> int:
        """Its size in bytes."""
        return self.object.length


@dataclass(frozen=True, slots=True)
class RecordWrite:
    """What to hand to a master's write service, such as WRREC."""

    slot: int
    index: int
    data: bytes


class IfPb1:
    """The card in one model. Where a rating is unknown, values come in percent, as ``power_percent``."""

    def __init__(self, model: Model | str, layout: Layout | None = None):
        self.model = find_model(model) if isinstance(model, str) else model
        self.layout = layout or Layout.default()
        require_card(self.model)
        self.records = tuple(
            Record(RECORD_SLOT, int(index), entry["access"], self._object(entry["object"]))
            for index, entry in FACTS["records"].items()
        )
        self.cyclic: tuple[tuple[CardModule, DeviceObject], ...] = tuple(
            (module, self._object(MODULES[module.kind]["object"]))
            for module in self.layout.modules
            if "object" in MODULES.get(module.kind, ())
        )

    @classmethod
    def for_device(cls, plant: PlantFile, device: PlantDevice) -> IfPb1:
        """The card of a plant's device: from its bus's GSD file, or else with the stand-in's modules."""
        if device.model is None or device.bus is None:
            raise device.error("model", f"{device.name} is no device with a model on a PROFIBUS line.")
        try:
            return cls(device.model, Layout.from_file(plant.buses[device.bus].gsd, device.modules))
        except InputError as error:
            if error.path is not None:
                raise
            raise device.error("modules", f"{device.name}: {error.message}") from error

    def _object(self, number: int) -> DeviceObject:
        found = self.model.objects.at(number)
        if found is None:
            raise InputError(f"the {CARD} needs object {number}, which the {self.model.series} list lacks.")
        return found

    @property
    def has_parameter_channel(self) -> bool:
        """Whether records can be read and written at all."""
        return self.layout.module(PARAMETER_CHANNEL) is not None

    def record(self, index: int) -> Record:
        """The record with this index."""
        for record in self.records:
            if record.index == index:
                return record
        known = ", ".join(str(record.index) for record in self.records)
        raise NotSupportedError(f"the {CARD} has no record {index}. It has {known}.")

    def record_for(self, number: int, access: str) -> Record | None:
        """The record that reads or writes an object, if there is one."""
        return next(
            (each for each in self.records if (each.object.number, each.access) == (number, access)), None
        )

    def split_inputs(self, data: bytes) -> dict[int, bytes]:
        """The cyclic objects' data in the input image, by object number. What follows them is ignored."""
        needed = max(module.inputs.stop for module, _ in self.cyclic)
        if len(data) < needed:
            raise InputError(f"the {CARD}'s input image has at least {needed} bytes, not {len(data)}.")
        return {
            item.number: bytes(data[module.inputs.start :][: item.length]) for module, item in self.cyclic
        }

    def join_inputs(self, objects: Mapping[int, bytes]) -> bytes:
        """The whole input image, from the cyclic objects' data by object number."""
        image = bytearray(self.layout.inputs)
        for module, item in self.cyclic:
            image[module.inputs.start : module.inputs.start + item.length] = objects[item.number]
        return bytes(image)

    def decode_inputs(self, data: bytes) -> dict[str, Value]:
        """The actual values and the device's state in the input image."""
        parts = self.split_inputs(data)
        return {
            name: value for _, item in self.cyclic for name, value in item.decode(parts[item.number]).items()
        }

    def encode_inputs(self, values: Mapping[str, object]) -> bytes:
        """An input image with these values and zeros elsewhere, to test a PLC program with."""
        parts = _encode_readings([item for _, item in self.cyclic], values)
        return self.join_inputs(parts)

    def decode_record(self, index: int, data: bytes) -> dict[str, Value]:
        """The values in a record's data. Of the control record, only those that its mask names."""
        record = self.record(index)
        values = record.object.decode(bytes(data), write=record.access == "write")
        if record.object.number == ALARM_BUFFER:
            values["alarms"] = "; ".join(map(str, decode_alarms(data))) or "none"
        return values

    def encode_record(self, index: int, values: Mapping[str, object]) -> bytes:
        """A record's data. A value out of range is refused."""
        record = self.record(index)
        if record.access == "write":
            self._require_ratings(values)
            return record.object.encode(values)
        if record.object.is_string:
            return record.object.encode(values).ljust(record.length, b"\0")
        return _encode_readings([record.object], values)[record.object.number]

    def write(self, name: str, value: object) -> RecordWrite:
        """The write that sets one value. Send set values, and see them confirmed, before ``output``."""
        record = self.record_for(self.model.objects.object_of(name).number, "write")
        if record is None:
            raise NotSupportedError(f"the {CARD} cannot write {name}.")
        return RecordWrite(record.slot, record.index, self.encode_record(record.index, {name: value}))

    def _require_ratings(self, values: Mapping[str, object]) -> None:
        for name in values:
            field = self.model.objects.field(name)
            if field.key != field.name:
                raise InputError(
                    f"{name} needs the {self.model.name}'s {field.rating} rating, and we never guess one. "
                    f"Pass find_model(...).rated({field.rating}=...) as the model."
                )


def _encode_readings(objects: list[DeviceObject], values: Mapping[str, object]) -> dict[int, bytes]:
    """The data that decodes to the values. A field is found by its own name or its common one."""
    parts = {item.number: bytearray(item.length) for item in objects}
    unused = set(values) - {item.name for item in objects if item.number == ALARM_BUFFER}
    for item in objects:
        for field in item.fields:
            unused -= {field.key, field.also}
            if field.key in values:
                value = values[field.key]
            elif (
                field.also is not None
                and field.also in values
                and field.key == field.name
                and (field.when is None or values[field.also])
            ):
                value = field.when or values[field.also]
            else:
                continue
            field.put(parts[item.number], field.to_raw(field.check(value)))
    if unused:
        labels = " or ".join(item.label for item in objects)
        raise InputError(f"{min(unused)!r} is no value of {labels}.")
    return {number: bytes(data) for number, data in parts.items()}
