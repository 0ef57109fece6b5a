"""An EDS, DCF, XDD or XDC as an ordinary object list: one object with one field for each entry."""

from __future__ import annotations

import dataclasses
import functools
import math
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from eds_dbc.dictionary.entry_names import COMMON_UNITS, Place, entry_names, snake_case
from eds_dbc.dictionary.model import Dictionary, Entry, NodeRelative, ObjectType, address, resolve
from eds_dbc.dictionary.pdo import RPDO, pdos
from eds_dbc.dictionary.process_data import process_data
from eds_dbc.reading import read_dictionary
from fieldbus.errors import InputError
from fieldbus.files import StrPath
from fieldbus.links.address import typed
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Field, Nominal, Value
from fieldbus.objects.importer import Importer
from fieldbus.objects.model import DeviceObject, ObjectList, Record

if TYPE_CHECKING:
    from fieldbus.plant.model import PlantDevice

#: The length of a string or a domain, for which a file states none.
MAX_LENGTH = 2**21

_ADDRESS = re.compile(r"(?:0x)?([0-9a-f]{4})h?(?:\s*(?:sub|[:.])\s*(?:0x)?([0-9a-f]{1,2}))?")
_SIGNATURES = {0x1010: {0x65766173: "save"}, 0x1011: {0x64616F6C: "load"}}
_FIELD_TYPES = {"unsigned": "uint", "signed": "int", "real": "float", "text": "string", "bytes": "bytes"}


@dataclasses.dataclass(frozen=True)
class ImportedModel(Model):
    """A node's model. It keeps the ``dictionary`` that it was made from, for comparing and converting."""

    dictionary: Dictionary = dataclasses.field(kw_only=True, repr=False, compare=False)


class EdsImporter(Importer):
    """Imports the description of any CANopen node."""

    key = "eds"
    suffixes = (".eds", ".dcf", ".xdd", ".xdc")

    def load(self, path: StrPath, **options: Any) -> ImportedModel:
        given = options.get("node_id")
        if given is not None and (type(node_id := typed(given)) is not int or not 1 <= node_id <= 127):
            raise InputError(f"node_id is a whole number from 1 to 127, not {given!r}.")
        return model_of(read_dictionary(path), typed(given))


def node_model(device: PlantDevice) -> Model:
    """The model of a plant's CANopen node: the one that the plant names, or that of its ``eds``."""
    if device.model is not None:
        return device.model
    model = EdsImporter().load(device._existing("eds", device.eds), node_id=device.node_id)
    if model.dictionary.node_id not in (None, device.node_id):
        # A DCF's COB-IDs are mostly plain numbers, which would be wrong for any other node.
        raise device.error(
            "node_id",
            f"{device.name} has node_id {device.node_id}, but {device.eds.name} configures node "
            f"{model.dictionary.node_id}. Make them agree, or give the device's EDS.",
        )
    return model


def model_of(dictionary: Dictionary, node_id: int | None = None) -> ImportedModel:
    """The model of the node that a dictionary describes.

    Where neither the caller nor a DCF gives a node ID, a limit with ``$NODEID`` is as wide as nodes 1 to 127 need.
    """
    names, node_id = entry_names(dictionary), node_id or dictionary.node_id
    acting = process_data(dictionary, node_id or 1)
    entries = {(entry.index, entry.subindex): entry for entry in dictionary.entries()}
    objects = ObjectList(
        dictionary.device.product_name or "CANopen node",
        "canopen",
        "node",
        dictionary.device.vendor_name,
        tuple(_object(entry, names[place], node_id, place in acting) for place, entry in entries.items()),
        links=("canopen",),
        bitrates=dictionary.device.bitrates,
        records={
            index: Record(holder.name, holder.description, holder.type == ObjectType.ARRAY)
            for index, holder in dictionary.objects.items()
            if holder.type.has_subindices
        },
        resolve_alias=_Spellings(dictionary, names).own_name,
        not_common=frozenset({"alarms", "acknowledge_alarms"}),
        needs_consent=True,
        default_names=tuple(names[place] for place in _default_places(dictionary, node_id or 1)),
    )
    return ImportedModel(objects.series, Nominal(), objects, dictionary=dictionary)


def _default_places(dictionary: Dictionary, node_id: int) -> list[Place]:
    """The entries that are read when nobody names any.

    They are the readable entries that the PDOs map, with those of TPDOs first. If there are none, they are the
    mappable entries, or else the error register or the device type.
    """
    in_order = sorted(pdos(dictionary, node_id), key=lambda pdo: pdo.kind == RPDO)
    choices = (
        [slot.entry for pdo in in_order if pdo.enabled for slot in pdo.slots],
        [slot.entry for pdo in in_order for slot in pdo.slots],
        [entry for entry in dictionary.entries() if entry.mappable],
        [dictionary.entry(0x1001)],
        [dictionary.entry(0x1000)],
    )
    for entries in choices:
        if places := [(entry.index, entry.subindex) for entry in entries if entry and entry.readable]:
            return list(dict.fromkeys(places))
    return []


class _Spellings:
    """Finds a field's name for an address such as ``1018sub1``, or for a name as the file spells it."""

    def __init__(self, dictionary: Dictionary, names: Mapping[Place, str]):
        self._dictionary, self._names = dictionary, names

    @functools.cached_property
    def _by_text(self) -> dict[str, set[str]]:
        found = defaultdict(set)
        for entry in self._dictionary.entries():
            name, holder = self._names[entry.index, entry.subindex], self._dictionary.objects[entry.index]
            for text in filter(None, (entry.name, entry.denotation, f"{holder.name}.{entry.name}")):
                for spelling in (text, text.casefold(), snake_case(text)):
                    found[spelling].add(name)
        return dict(found)

    def own_name(self, alias: str) -> str | None:
        alias = alias.strip()
        match = _ADDRESS.fullmatch(alias.lower())
        if match and (name := self._names.get((int(match[1], 16), int(match[2] or "0", 16)))):
            return name
        if alias.removesuffix("_set") not in COMMON_UNITS:  # these never stand for an entry in another unit
            for spelling in (alias, alias.casefold(), snake_case(alias)):
                if len(names := self._by_text.get(spelling, ())) == 1:
                    return next(iter(names))
        return snake_case(alias)


def _object(entry: Entry, name: str, node_id: int | None, is_process_data: bool) -> DeviceObject:
    field = _field(entry, name, node_id)
    access = "rw" if entry.readable and entry.writable else "ro" if entry.readable else "wo"
    # It is named by its address, since some names of objects have a meaning, such as "alarms".
    label = address(entry.index, entry.subindex)
    return DeviceObject(
        entry.index,
        entry.subindex,
        label,
        access,
        field.size,
        (field,),
        entry.description,
        pdo=entry.mappable,
        is_process_data=is_process_data,
    )


def _field(entry: Entry, name: str, node_id: int | None) -> Field:
    kind, (low, high) = entry.type, _limits(entry, node_id)
    return Field(
        name,
        "bool" if kind.name == "BOOLEAN" else _FIELD_TYPES[kind.kind],
        entry.name,
        size=kind.size or MAX_LENGTH,
        bits=8 * (kind.size or 1),
        byte_order="little",
        unit=entry.unit,
        span=entry.factor,
        offset=entry.scaled(0),
        digits=8 if kind.name == "REAL32" else 15 if entry.is_scaled else None,
        whole=True,
        minimum=low,
        maximum=high,
        codes=entry.choices or (_SIGNATURES.get(entry.index, {}) if entry.subindex else {}),
        default=_default(entry, node_id),
        encoding="utf-16-le" if kind.name == "UNICODE_STRING" else "ascii",
        readable=entry.readable,
        writable=entry.writable,
    )


def _limits(entry: Entry, node_id: int | None) -> tuple[float | None, float | None]:
    """The limits in the entry's unit. They are ignored if the low limit is above the high one."""
    limits = resolve(entry.low, node_id or 1), resolve(entry.high, node_id or 127)
    low, high = (_number(entry, limit) if isinstance(limit, int | float) else None for limit in limits)
    if entry.factor < 0:
        low, high = high, low
    if low is not None and high is not None and low > high:
        low = high = None
    return -math.inf if low is None and entry.type.kind == "real" else low, high


def _number(entry: Entry, raw: float) -> float:
    return entry.scaled(raw) if entry.is_scaled else raw


def _default(entry: Entry, node_id: int | None) -> Value | None:
    """What the entry starts with: a DCF's value, or else the default."""
    value, is_boolean = entry.default if entry.value is None else entry.value, entry.type.name == "BOOLEAN"
    is_count = entry.type.kind == "unsigned" and not (entry.is_scaled or is_boolean)
    if isinstance(value, NodeRelative) and is_count and value.offset >= 0:
        return str(value)
    plain = resolve(value, node_id or 1)
    if isinstance(plain, int | float):
        if entry.type.size is None:  # a number for a type of unknown length
            return None
        return bool(plain) if is_boolean else _number(entry, plain)
    return plain.hex(" ").upper() if isinstance(plain, bytes) else plain
