"""Objects, which hold fields and travel on the wire, and the list of a series' objects."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from fieldbus.errors import InputError, NotSupportedError, did_you_mean
from fieldbus.objects.field import Field, Nominal, Value

#: In another vendor's device, a field of such a name does not stand in for the common value.
_CHANCE_NAMES = frozenset({"output", "remote", "regulation", "alarm_active"})


@dataclass(frozen=True, slots=True, eq=False)
class DeviceObject:
    """One numbered object, or one entry of a CANopen dictionary.

    Attributes:
        number: Its number, or its CANopen index.
        subindex: Its sub-index, or None where the protocol has none.
        name: Its name.
        access: ``ro``, ``rw`` or ``wo``.
        length: The number of its bytes. A string may be shorter.
        fields: The values that it holds.
        description: What it is, in words.
        conditions: What must hold before the device takes it, such as ``output_off``.
        masked: Whether its first byte says which bits of the second byte a write changes.
        scope: The kind of memory of which it shows the selected one, such as a profile, or None.
        clears_on_read: Whether a read empties it.
        pdo: Whether a PDO can carry it.
        ascii: The text command that carries it, on a link that has such commands.
        ascii_position: Its place among that command's parameters, from 0.
        assumed: What was assumed about it where the manual is unclear.
        is_process_data: Whether it is a control word, a target value or an output, which ``restore`` never writes.
    """

    number: int
    subindex: int | None
    name: str
    access: str
    length: int
    fields: tuple[Field, ...]
    description: str = ""
    conditions: tuple[str, ...] = ()
    masked: bool = False
    scope: str | None = None
    clears_on_read: bool = False
    pdo: bool = False
    ascii: str | None = None
    ascii_position: int = 0
    assumed: str = ""
    is_process_data: bool = False
    is_string: bool = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "is_string", any(field.type in ("string", "bytes") for field in self.fields[:1])
        )

    @property
    def readable(self) -> bool:
        """Whether a host may read it."""
        return "r" in self.access

    @property
    def writable(self) -> bool:
        """Whether a host may write it."""
        return "w" in self.access

    @property
    def label(self) -> str:
        """``object 71`` or ``2202h sub 1``."""
        return f"object {self.number}" if self.subindex is None else f"{self.number:04X}h sub {self.subindex}"

    @property
    def multiplexers(self) -> set[str]:
        """The names of the fields that decide which other fields are there."""
        return {field.multiplexer for field in self.fields if field.multiplexer}

    def fits(self, data: bytes) -> bool:
        """Check the length of some data.

        Args:
            data: What was sent or received.

        Returns:
            Whether it has this object's length. A string may be shorter.
        """
        return len(data) <= self.length if self.is_string else len(data) == self.length

    def carries(self, field: Field, data: bytes) -> bool:
        """Tell whether the multiplexers select a field.

        Args:
            field: A field of this object.
            data: The object's bytes.

        Returns:
            Whether the data holds the field. One that has no multiplexer is always there.
        """
        if field.multiplexer is None:
            return True
        selector = next(other for other in self.fields if other.name == field.multiplexer)
        return selector.raw(data) in field.multiplexer_values and self.carries(selector, data)

    def selects(self, field: Field, values: Mapping[str, Value]) -> bool:
        """As ``carries``, for values in place of bytes.

        Args:
            field: A field of this object.
            values: The values of its multiplexers, by name.

        Returns:
            Whether the object holds the field while it has these values.
        """
        data = bytearray(self.length)
        for selector in self.fields:
            if (
                selector.name in self.multiplexers
                and selector.name in values
                and self.carries(selector, bytes(data))
            ):
                selector.put(data, selector.to_raw(values[selector.name]))
        return self.carries(field, bytes(data))

    def decode(self, data: bytes, *, write: bool = False) -> dict[str, Value]:
        """Turn this object's bytes into values.

        Args:
            data: The bytes.
            write: Whether they are a write, which holds only the fields that its mask names.

        Returns:
            The values by name, common names included.

        Raises:
            InputError: The data has the wrong length.
        """
        if not self.fits(data):
            raise InputError(f"{self.label} ({self.name}) has {self.length} data bytes, not {len(data)}.")
        values = {}
        for field in self.fields:
            if write and self.masked and not data[0] & field.mask:
                continue
            if field.multiplexer and not self.carries(field, data):
                continue
            value = values[field.key] = field.decode(data)
            if field.also and field.key == field.name:
                values[field.also] = value if field.when is None else value == field.when
        return values

    def encode(self, values: Mapping[str, object]) -> bytes:
        """Turn values into this object's bytes.

        Args:
            values: The values by field name. A masked object takes some of its fields, and any other needs all
                that its multiplexers select.

        Returns:
            The bytes.

        Raises:
            InputError: A field is unknown or missing, or a value is out of range.
        """
        names = [field.name for field in self.fields]
        if unknown := [name for name in values if name not in names]:
            raise InputError(f"{self.label} has no field '{unknown[0]}'.{did_you_mean(unknown[0], names)}")
        data = bytearray(self.length)
        given = [field for field in self.fields if field.name in values]
        for field in () if self.is_string else given:
            field.put(data, field.to_raw(field.check(values[field.name])))
            if self.masked:
                data[0] |= field.mask
        carried = [field.name for field in self.fields if self.carries(field, bytes(data))]
        if not self.masked and (missing := [name for name in carried if name not in values]):
            raise InputError(f"{self.label} can only be written as a whole. Give {', '.join(missing)} too.")
        if stray := next((field for field in given if field.name not in carried), None):
            raise InputError(f"{self.label} has no {stray.name} with this value of {stray.multiplexer}.")
        if not self.is_string:
            return bytes(data)
        field = self.fields[0]
        text = str(field.check(values[field.name]))
        if field.type == "bytes":
            return bytes.fromhex(text)
        return (text + "\0" if self.subindex is None else text).encode(field.encoding)


@dataclass(frozen=True, slots=True)
class Record:
    """A CANopen index with sub-indices."""

    name: str
    description: str
    is_array: bool


@dataclass(frozen=True, eq=False)
class ObjectList:
    """All objects of a series. A model's own list, from ``scaled``, has real units in place of percent.

    Attributes:
        series: The name of the series.
        protocol: The protocol in which its objects are numbered, such as ``canopen``.
        kind: Such as ``supply`` or ``load``.
        vendor: Who makes it.
        objects: Its objects, in the order of their numbers.
        links: The URL schemes that reach it.
        cards: The interface cards that it takes.
        bitrates: The CAN bit rates that it supports, in bit/s.
        records: The CANopen indices that have sub-indices.
    """

    series: str
    protocol: str
    kind: str
    vendor: str
    objects: tuple[DeviceObject, ...]
    links: tuple[str, ...] = ()
    cards: tuple[str, ...] = ()
    bitrates: tuple[int, ...] = ()
    #: What the catalogues have read from keys of their own. Each can also be read as an attribute.
    vendor_keys: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    records: Mapping[int, Record] = dataclasses.field(default_factory=dict)
    #: The name of its family in the entry point group ``fieldbus.families``.
    family: str = "generic"
    #: Gives a field's name for another spelling of it, such as its address, or None.
    resolve_alias: Callable[[str], str | None] | None = None
    #: Fields that have a common name only by chance. ``places`` finds them, but ``in`` does not.
    not_common: frozenset[str] = frozenset()
    #: Whether we cannot know what a write does, so that each needs consent. Such a device has no common ``output``.
    needs_consent: bool = False
    #: The fields that are read when nobody names any. If it is empty, those are the common values.
    default_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.needs_consent:
            object.__setattr__(self, "not_common", self.not_common | _CHANCE_NAMES)

    if not TYPE_CHECKING:

        def __getattr__(self, name):
            if name in self.__dict__.get("vendor_keys", ()):
                return self.vendor_keys[name]
            raise AttributeError(f"'ObjectList' object has no attribute {name!r}")

    def __iter__(self) -> Iterator[DeviceObject]:
        return iter(self.objects)

    def __contains__(self, name: str) -> bool:
        return name in self._by_name and name not in self.not_common

    @cached_property
    def _by_number(self) -> dict[tuple[int, int | None], DeviceObject]:
        return {(item.number, item.subindex): item for item in self.objects}

    @cached_property
    def _by_name(self) -> dict[str, list[tuple[DeviceObject, Field]]]:
        places = {field.name: [(item, field)] for item in self.objects for field in item.fields}
        for item in self.objects:
            for field in item.fields:
                if field.also:
                    places.setdefault(field.also, []).append((item, field))
        return places

    @cached_property
    def _scaled(self) -> dict[Nominal, ObjectList]:
        return {}

    @property
    def names(self) -> list[str]:
        """The name of every field."""
        return list(self._by_name)

    def own_name(self, name: str) -> str | None:
        """Find a field's name for any spelling of it, such as its address.

        Args:
            name: What the user wrote.

        Returns:
            The name in this list, or None if there is no such field.
        """
        if name in self._by_name:
            return name
        alias_for = self.resolve_alias(name) if self.resolve_alias else None
        return alias_for if alias_for in self._by_name else None

    def at(self, number: int, subindex: int | None = None) -> DeviceObject | None:
        """Find an object by its address.

        Args:
            number: Its number, or its index.
            subindex: Its sub-index, where the protocol has them.

        Returns:
            The object, or None.
        """
        return self._by_number.get((number, subindex))

    def places(self, name: str) -> list[tuple[DeviceObject, Field]]:
        """Find where a value is.

        Args:
            name: The field's name.

        Returns:
            Pairs of object and field: its own first, then those that also give the value.

        Raises:
            NotSupportedError: The list has no such field.
        """
        try:
            return self._by_name[name]
        except KeyError:
            if own_name := self.own_name(name):
                return self._by_name[own_name]
            hint = did_you_mean(name, self._by_name) or " 'fieldbus objects DEVICE' lists its names."
            longer = [each for each in self._by_name if each.startswith(f"{name.lower()}_")]
            if self.resolve_alias and len(longer) > 1:  # a file may give several entries one name
                hint = f" Did you mean one of {', '.join(longer[:8])}?"
            raise NotSupportedError(f"the {self.series} has no {name!r}.{hint}") from None

    def field(self, name: str) -> Field:
        """Find a field.

        Args:
            name: Its name.

        Returns:
            The field.

        Raises:
            NotSupportedError: The list has no such field.
        """
        return self.places(name)[0][1]

    def object_of(self, name: str) -> DeviceObject:
        """Find the object that holds a field.

        Args:
            name: The field's name.

        Returns:
            The object.

        Raises:
            NotSupportedError: The list has no such field.
        """
        return self.places(name)[0][0]

    def scaled(self, nominal: Nominal) -> ObjectList:
        """Scale this list by a model's ratings.

        Args:
            nominal: The ratings.

        Returns:
            The list in real units.
        """
        if nominal not in self._scaled:
            objects = tuple(
                dataclasses.replace(item, fields=tuple(field.scaled(nominal) for field in item.fields))
                if any(field.rating for field in item.fields)
                else item
                for item in self.objects
            )
            self._scaled[nominal] = dataclasses.replace(self, objects=objects)
        return self._scaled[nominal]

    def with_field(self, field: Field) -> ObjectList:
        """Replace one field.

        Args:
            field: Takes the place of the field of the same name.

        Returns:
            A new list.

        Raises:
            NotSupportedError: The list has no such field.
        """
        holder = self.object_of(field.name)
        fields = tuple(field if old.name == field.name else old for old in holder.fields)
        changed = dataclasses.replace(holder, fields=fields)
        return dataclasses.replace(
            self, objects=tuple(changed if old is holder else old for old in self.objects)
        )


def idle_limits(objects: ObjectList, limits: Iterable[str]) -> list[str]:
    """Those limits that bind no field of a series."""
    return [
        name
        for name in limits
        if not any(f.set_value and f"{f.rating}_set" == name for item in objects for f in item.fields)
    ]
