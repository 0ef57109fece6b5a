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
    """What to hand to a master's write service, such as WRREC.

    Attributes:
        slot: The slot of the record.
        index: The index of the record.
        data: The bytes to write.
    """

    slot: int
    index: int
    data: bytes


class IfPb1:
    """The card in one model. Where a rating is unknown, values come in percent, as ``power_percent``.

    Args:
        model: The device, or its name.
        layout: The modules of the card. By default, those of the stand-in GSD.

    Raises:
        InputError: The model is unknown.
        NotSupportedError: Its series does not take the card.
    """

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
        """The card of a plant's device: from its bus's GSD file, or else with the stand-in's modules.

        Args:
            plant: The plant.
            device: One of its devices on a PROFIBUS line.

        Returns:
            The card, with the modules in the order that the plant gives.

        Raises:
            InputError: The device is on no bus or has no model, its modules are wrong, or the GSD cannot be read.
        """
        if device.model is None or device.bus is None:
            raise device.error("model", f"{device.name} is not a device with a model on a PROFIBUS line.")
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
        """Look up a record.

        Args:
            index: Its DP-V1 index.

        Returns:
            Its slot, index, direction and object.

        Raises:
            NotSupportedError: The card has no such record.
        """
        for record in self.records:
            if record.index == index:
                return record
        known = ", ".join(str(record.index) for record in self.records)
        raise NotSupportedError(f"the {CARD} has no record {index}. It has {known}.")

    def record_for(self, number: int, access: str) -> Record | None:
        """Find the record that reads or writes an object.

        Args:
            number: The number of the object.
            access: ``read`` or ``write``.

        Returns:
            The record, or None if there is none.
        """
        return next(
            (each for each in self.records if (each.object.number, each.access) == (number, access)), None
        )

    def split_inputs(self, data: bytes) -> dict[int, bytes]:
        """Cut an input image into the data of its objects.

        Args:
            data: The input image. Bytes after the cyclic objects are ignored.

        Returns:
            The data by object number.

        Raises:
            InputError: The image is too short.
        """
        needed = max(module.inputs.stop for module, _ in self.cyclic)
        if len(data) < needed:
            raise InputError(f"the {CARD}'s input image has at least {needed} bytes, not {len(data)}.")
        return {
            item.number: bytes(data[module.inputs.start :][: item.length]) for module, item in self.cyclic
        }

    def join_inputs(self, objects: Mapping[int, bytes]) -> bytes:
        """Build an input image from the data of its objects.

        Args:
            objects: The data of every cyclic object, by object number.

        Returns:
            The whole input image.
        """
        image = bytearray(self.layout.inputs)
        for module, item in self.cyclic:
            image[module.inputs.start : module.inputs.start + item.length] = objects[item.number]
        return bytes(image)

    def decode_inputs(self, data: bytes) -> dict[str, Value]:
        """Read the actual values and the device's state from an input image.

        Args:
            data: The input image.

        Returns:
            The values by name, in SI units.

        Raises:
            InputError: The image is too short.
        """
        parts = self.split_inputs(data)
        return {
            name: value for _, item in self.cyclic for name, value in item.decode(parts[item.number]).items()
        }

    def encode_inputs(self, values: Mapping[str, object]) -> bytes:
        """Build an input image, for example to test a PLC program.

        Args:
            values: Values by name, in SI units. All others are zero.

        Returns:
            The whole input image.

        Raises:
            InputError: A name is not in the image, or a value is out of range.
        """
        parts = _encode_readings([item for _, item in self.cyclic], values)
        return self.join_inputs(parts)

    def decode_record(self, index: int, data: bytes) -> dict[str, Value]:
        """Read the values in a record's data.

        Args:
            index: The index of the record.
            data: Its bytes.

        Returns:
            The values by name. Of the control record, only those that its mask names.

        Raises:
            NotSupportedError: The card has no such record.
        """
        record = self.record(index)
        values = record.object.decode(bytes(data), write=record.access == "write")
        if record.object.number == ALARM_BUFFER:
            values["alarms"] = "; ".join(map(str, decode_alarms(data))) or "none"
        return values

    def encode_record(self, index: int, values: Mapping[str, object]) -> bytes:
        """Build a record's data.

        Args:
            index: The index of the record.
            values: Values by name, in SI units.

        Returns:
            The bytes of the record.

        Raises:
            InputError: A name is unknown, a value is out of range, or a needed rating is missing.
            NotSupportedError: The card has no such record.
        """
        record = self.record(index)
        if record.access == "write":
            self._require_ratings(values)
            return record.object.encode(values)
        if record.object.is_string:
            return record.object.encode(values).ljust(record.length, b"\0")
        return _encode_readings([record.object], values)[record.object.number]

    def write(self, name: str, value: object) -> RecordWrite:
        """Build the write that sets one value. Nothing is sent.

        Send the set values, and see them confirmed, before you send ``output``.

        Args:
            name: The name of the value.
            value: The value, in SI units.

        Returns:
            The slot, index and data for the master.

        Raises:
            InputError: The value is out of range, or a needed rating is missing.
            NotSupportedError: The card cannot write this value.
        """
        record = self.record_for(self.model.objects.object_of(name).number, "write")
        if record is None:
            raise NotSupportedError(f"the {CARD} cannot write {name}.")
        return RecordWrite(record.slot, record.index, self.encode_record(record.index, {name: value}))

    def _require_ratings(self, values: Mapping[str, object]) -> None:
        for name in values:
            field = self.model.objects.field(name)
            if field.key != field.name:
                raise InputError(
                    f"{name} needs the {self.model.name}'s {field.rating} rating, and the toolkit never "
                    f"guesses one. Pass find_model(...).rated({field.rating}=...) as the model."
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
        raise InputError(f"{min(unused)!r} is not a value of {labels}.")
    return {number: bytes(data) for number, data in parts.items()}
