"""DBC files as an ordinary object list: one object for each message, and a field ``Message.Signal`` for each signal."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from eds_dbc.dbc.model import Message, Signal
from fieldbus.errors import InputError
from fieldbus.files import StrPath, cause_of
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Field, Nominal
from fieldbus.objects.importer import Importer
from fieldbus.objects.model import DeviceObject, ObjectList

SCHEME = "dbc+can"


@dataclasses.dataclass(frozen=True, slots=True)
class MessageInfo:
    """A message, with its name in the list, its file, and the number of its object."""

    name: str
    path: Path
    number: int
    message: Message

    @property
    def cycle_time(self) -> float | None:
        """In seconds, or None if the file gives none."""
        return self.message.cycle_time_ms / 1000 if self.message.cycle_time_ms > 0 else None


@dataclasses.dataclass(frozen=True)
class DbcModel(Model):
    """A model from DBC files.

    Attributes:
        messages: Each message by the number of its object.
        left_out: The messages whose ID an earlier file has too.
    """

    messages: Mapping[int, MessageInfo] = dataclasses.field(kw_only=True, repr=False, compare=False)
    left_out: tuple[MessageInfo, ...] = dataclasses.field(kw_only=True, repr=False, compare=False)


class DbcImporter(Importer):
    """Imports the messages of any DBC."""

    key = "dbc"
    suffixes = (".dbc",)

    def load(self, path: StrPath, **options: Any) -> DbcModel:
        return import_dbcs([path])


def import_dbcs(paths: Sequence[StrPath]) -> DbcModel:
    """The model of a device whose messages stand in these files. It is kept until one of them changes."""
    versions = []
    for path in map(Path, paths):
        try:
            status = path.stat()
        except OSError as error:
            raise InputError(f"cannot read the file: {cause_of(error)}", path) from None
        versions.append((path, status.st_ino, status.st_mtime_ns, status.st_size))
    return _import(tuple(versions))


@functools.lru_cache(maxsize=16)
def _import(versions: tuple[tuple[Path, int, int, int], ...]) -> DbcModel:
    from eds_dbc.reading import read_dbc

    messages: dict[int, MessageInfo] = {}
    items, left_out, taken = [], [], set[str]()
    for path, *_ in versions:
        for message in read_dbc(path).messages:
            name = f"{message.name}_{message.can_id:X}" if message.name in taken else message.name
            info = MessageInfo(name, path, message.number, message)
            if messages.setdefault(info.number, info) is not info:
                left_out.append(info)
                continue
            taken.add(name)
            if message.signals:
                items.append(_object(message, info))
    names = tuple(field.name for item in items for field in item.fields)
    aliases = _aliases(names)
    objects = ObjectList(
        " and ".join(path.name for path, *_ in versions),
        "dbc",
        "sender",
        "",
        tuple(items),
        links=(SCHEME,),
        family="dbc",
        resolve_alias=lambda name: aliases.get(name.lower()),
        needs_consent=True,
        default_names=names,
    )
    return DbcModel(objects.series, Nominal(), objects, messages=messages, left_out=tuple(left_out))


def _aliases(names: Iterable[str]) -> dict[str, str]:
    """Each name in lower case, with and without its message, unless that could mean two signals."""
    pairs = [(alias, name) for name in names for alias in (name.lower(), name.lower().rpartition(".")[2])]
    counts = Counter(alias for alias, _ in pairs)
    return {alias: name for alias, name in pairs if counts[alias] == 1}


def _object(message: Message, info: MessageInfo) -> DeviceObject:
    known = {signal.name for signal in message.signals}
    fields = tuple(
        _field(info.name, signal)
        for signal in message.signals
        if signal.multiplexer in (None, *known) and (not signal.is_float or signal.length in (32, 64))
    )
    length = max([message.length, *(field.byte + field.size for field in fields)])
    # The ID is part of its name, since some names of objects have a meaning, such as "alarms".
    name = f"{info.name} (0x{message.can_id:X})"
    return DeviceObject(info.number, None, name, "ro", length, fields, message.comment)


def _field(message: str, signal: Signal) -> Field:
    is_big = signal.big_endian
    # A big-endian signal starts at its top bit, and runs on towards the end of the frame.
    first = signal.start ^ 7 if is_big else signal.start
    size = (first % 8 + signal.length + 7) // 8
    is_scaled = signal.factor != 1 or signal.offset != 0
    has_range = signal.minimum is not None and signal.maximum is not None and signal.minimum < signal.maximum
    return Field(
        f"{message}.{signal.name}",
        "float" if signal.is_float else "int" if signal.signed else "uint",
        signal.comment,
        byte=first // 8,
        size=size,
        bit=8 * size - first % 8 - signal.length if is_big else first % 8,
        bits=signal.length,
        byte_order="big" if is_big else "little",
        unit=signal.unit,
        span=signal.factor,
        offset=signal.offset,
        digits=15 if is_scaled and signal.factor and not signal.is_float else None,
        whole=True,
        minimum=signal.minimum if has_range else -math.inf if signal.is_float else None,
        maximum=signal.maximum if has_range else None,
        codes=signal.choices,
        multiplexer=signal.multiplexer and f"{message}.{signal.multiplexer}",
        multiplexer_values=frozenset(signal.when[1] if signal.when else ()),
        default=None if signal.start_value is None else signal.start_value * signal.factor + signal.offset,
    )
