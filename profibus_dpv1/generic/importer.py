"""A GSD file with a choice of modules as an ordinary object list: inputs, outputs, diagnosis and records."""

from __future__ import annotations

import dataclasses
import functools
import re
import string
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gsd
from fieldbus.errors import InputError
from fieldbus.files import StrPath
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Field, Nominal, Value
from fieldbus.objects.importer import Importer
from fieldbus.objects.model import DeviceObject, ObjectList
from fieldbus.tomlfile import to_toml
from profibus_dpv1.dp.acyclic import MAX_RECORD
from profibus_dpv1.generic import choice
from profibus_dpv1.generic.choice import KeyMistakeError
from profibus_dpv1.generic.fields import default_fields, named_field

if TYPE_CHECKING:
    from fieldbus.plant.model import PlantDevice

#: The numbers of a slave's objects. A record has its slot as the number, and its index as the sub-index.
INPUTS, OUTPUTS, DIAGNOSIS = 1, 2, 3
#: The options that describe a slave, beside its address.
SLAVE_OPTIONS = ("gsd", "modules", "parameters", "fields")

_RECORD = re.compile(r"slot([0-9]{1,3})_index([0-9]{1,3})")
_FAIL_SAFE = 0x40
_LONGEST_DIAGNOSIS = 2**16


class SlaveObjects(ObjectList):
    """It also has every DP-V1 record, as ``slot1_index3``. A GSD does not list these, so they are made on use."""

    def __contains__(self, name: str) -> bool:
        return _record_named(name) is not None or super().__contains__(name)

    def own_name(self, name: str) -> str | None:
        record = _record_named(name)
        return record.name if record else super().own_name(name)

    def at(self, number: int, subindex: int | None = None) -> DeviceObject | None:
        return super().at(number) if subindex is None else _record_named(f"slot{number}_index{subindex}")

    def places(self, name: str) -> list[tuple[DeviceObject, Field]]:
        record = _record_named(name)
        return [(record, record.fields[0])] if record else super().places(name)


def _record_named(name: str) -> DeviceObject | None:
    match = _RECORD.fullmatch(name.lower())
    is_record = match and int(match[1]) <= 254 and int(match[2]) <= 255
    return _record(int(match[1]), int(match[2])) if match and is_record else None


class _Record(DeviceObject):
    __slots__ = ()

    @property
    def label(self) -> str:
        return f"slot {self.number}, index {self.subindex}"


@functools.cache
def _record(slot: int, index: int) -> DeviceObject:
    name = f"slot{slot}_index{index}"
    field = Field(name, "bytes", "A DP-V1 record", size=MAX_RECORD, writable=True, volatile=True)
    return _Record(slot, index, name, "rw", MAX_RECORD, (field,), is_process_data=True)


@dataclasses.dataclass(frozen=True)
class SlaveModel(Model):
    """A slave's model. ``options`` are those of a URL that gives the same model again.

    ``presets`` counts the fixed modules that stand before the chosen ones.
    ``is_sample`` says that nobody has chosen the modules of a modular slave, so that a real one may have others.
    """

    configuration: gsd.Configuration = dataclasses.field(kw_only=True, repr=False, compare=False)
    options: Mapping[str, str] = dataclasses.field(kw_only=True, repr=False, compare=False)
    presets: int = dataclasses.field(kw_only=True, default=0)
    is_sample: bool = dataclasses.field(kw_only=True, default=False)

    @property
    def file(self) -> gsd.Gsd:
        """What its GSD file says."""
        return self.configuration.gsd

    @property
    def longest_record(self) -> int | None:
        """How many bytes a DP-V1 record can have, or None if the slave offers none to its master."""
        dpv1 = self.file.dpv1
        return min(dpv1.class1_max_data or MAX_RECORD, MAX_RECORD) if dpv1 and dpv1.class1 else None

    def set_prm(self, watchdog: float | None) -> gsd.SetPrm:
        """Its Set_Prm, with DP-V1 enabled where it has records, and with the fail-safe bit where it demands that."""
        parameters = self.configuration.set_prm(watchdog, dpv1=self.longest_record is not None)
        if self.file.dpv1 and self.file.get("Fail_Safe_required"):
            data = parameters.user_data.ljust(3, b"\0")
            return dataclasses.replace(parameters, user_data=bytes([data[0] | _FAIL_SAFE]) + data[1:])
        return parameters

    @property
    def is_fail_safe(self) -> bool:
        """Whether it takes telegrams without data in the clear state. A DP-V1 slave is told so in Set_Prm."""
        has_bit = bool(int.from_bytes(self.set_prm(None).user_data[:1]) & _FAIL_SAFE)
        return self.file.fail_safe and (self.file.dpv1 is None or has_bit)

    def decode(self, number: int, data: bytes) -> dict[str, Value]:
        """The values in an image of the ``INPUTS`` or ``OUTPUTS``. Data of another length has none."""
        item = self.objects.at(number)
        return item.decode(data) if item and item.fits(data) else {}


class GsdImporter(Importer):
    """Imports the GSD of any DP slave. Without ``modules``, it picks some that such a slave could have."""

    key = "gsd"
    suffixes = tuple(f".gs{language}" for language in string.ascii_lowercase)

    def load(self, path: StrPath, **options: Any) -> SlaveModel:
        try:
            return model_of(gsd.load(path), options, may_pick="fields" not in options)
        except KeyMistakeError as error:
            raise InputError(error.message, path) from error


def slave_model(device: PlantDevice) -> SlaveModel:
    """The model of a plant's device that has a ``gsd``. An error names the line of the plant file."""
    try:
        return model_of(slave_file(device), device.keys)
    except KeyMistakeError as error:
        raise located(device, error) from error


def slave_file(device: PlantDevice) -> gsd.Gsd:
    """The GSD file of a plant's device."""
    return gsd.load(device._existing("gsd", device.gsd))


def located(device: PlantDevice, error: KeyMistakeError) -> InputError:
    """The same mistake, at its line of the plant file."""
    table, (key, *inner) = device.source, error.keys
    line = table.line(key)
    if inner and isinstance(table.any(key), dict):
        entries = table.table(key)
        line = next((entries.line(each.lower()) for each in inner if each.lower() in entries), line)
    return InputError(f"{device.name}: {error.message}", table.file.path, line)


def model_of(file: gsd.Gsd, options: Mapping[str, Any], *, may_pick: bool = False) -> SlaveModel:
    """The model for the ``modules``, ``parameters`` and ``fields`` among the options. Raises ``KeyMistakeError``."""
    if file.is_master:
        raise KeyMistakeError(f"{Path(file.path).name} describes a master, not a slave.", "gsd")
    modules = choice.find_modules(file, options.get("modules") or ())
    is_sample = may_pick and not modules
    modules = choice.sample_modules(file) if is_sample else modules
    parameters = choice.parameter_values(options.get("parameters") or {})
    configuration = choice.configuration_of(file, modules, parameters)
    presets = len(configuration.placements) - len(modules or configuration.placements)
    defaults = {field.name: field for field in default_fields(configuration, presets)}
    specs = options.get("fields") or {}
    specs = choice.from_toml("fields", specs) if isinstance(specs, str) else specs
    if not isinstance(specs, Mapping):
        raise KeyMistakeError("fields must be a table of names.", "fields")
    objects = _objects(configuration, [*_named_fields(specs, defaults), *defaults.values()])
    spelled = {
        "gsd": Path(file.path).resolve().as_posix(),
        "modules": choice.modules_option(file, modules),
        "parameters": to_toml(parameters) if parameters else "",
        "fields": to_toml(dict(specs)) if specs else "",
    }
    return SlaveModel(
        objects.series,
        Nominal(),
        objects,
        configuration=configuration,
        options={key: value for key, value in spelled.items() if value},
        presets=presets,
        is_sample=is_sample and (file.modular or not file.modules) and not parameters and not specs,
    )


def _named_fields(specs: Mapping[str, object], defaults: Mapping[str, Field]) -> list[Field]:
    fields: dict[str, Field] = {}
    for written, spec in specs.items():
        name = written.strip().lower()
        try:
            if name in fields:
                raise InputError("this name is used twice. Remove one.")
            fields[name] = named_field(name, spec, defaults)
        except InputError as error:
            raise KeyMistakeError(f"the field {written[:100]!r}: {error.message}", "fields", name) from error
    return list(fields.values())


def _objects(configuration: gsd.Configuration, fields: Sequence[Field]) -> ObjectList:
    images = (INPUTS, "inputs", "ro", configuration.inputs), (OUTPUTS, "outputs", "rw", configuration.outputs)
    file, objects = configuration.gsd, []
    for number, name, access, length in images:
        if length:
            own = tuple(field for field in fields if field.writable == (number == OUTPUTS))
            objects.append(DeviceObject(number, None, name, access, length, own, is_process_data=True))
    words = Field(
        "diagnosis", "string", "What the slave reports, in the words of its GSD", size=_LONGEST_DIAGNOSIS
    )
    objects.append(DeviceObject(DIAGNOSIS, None, "alarms", "ro", _LONGEST_DIAGNOSIS, (words,)))
    return SlaveObjects(
        file.model.strip() or "DP slave",
        "dp",
        "slave",
        file.vendor.strip(),
        tuple(objects),
        links=("dp",),
        bitrates=tuple(file.baud_rates),
        family="dp-slave",
        resolve_alias=str.lower,
        needs_consent=True,
        default_names=tuple(field.name for field in objects[0].fields),
    )
