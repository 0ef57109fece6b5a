"""A CANopen object dictionary: the one model that EDS, DCF and XDD are read into and written from."""

from __future__ import annotations

import enum
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from eds_dbc.dictionary.datatypes import DataType, Plain

MANDATORY = {0x1000: "device type", 0x1001: "error register", 0x1018: "identity"}
OBJECT_LISTS = ("MandatoryObjects", "OptionalObjects", "ManufacturerObjects")


def list_for(index: int) -> str:
    """The list of an EDS that an index belongs in."""
    if index in MANDATORY:
        return "MandatoryObjects"
    return "ManufacturerObjects" if 0x2000 <= index < 0x6000 else "OptionalObjects"


@dataclass(frozen=True, slots=True)
class NodeRelative:
    """The value ``$NODEID+offset``."""

    offset: int

    def __str__(self) -> str:
        return f"$NODEID+0x{self.offset:X}" if self.offset >= 0 else f"$NODEID-0x{-self.offset:X}"


Value = Plain | NodeRelative


def resolve(value: Value | None, node_id: int) -> Plain | None:
    """``value`` as it is on the node with this ID."""
    return value.offset + node_id if isinstance(value, NodeRelative) else value


def address(index: int, subindex: int | None = None) -> str:
    """An object's or an entry's place as manuals write it: ``1018h sub 1``."""
    return f"{index:04X}h" if subindex is None else f"{index:04X}h sub {subindex}"


class ObjectType(enum.IntEnum):
    """The object codes of CiA 301."""

    NULL = 0
    DOMAIN = 2
    DEFTYPE = 5
    DEFSTRUCT = 6
    VAR = 7
    ARRAY = 8
    RECORD = 9

    @property
    def has_subindices(self) -> bool:
        """Whether the object is made of sub-objects."""
        return self in (ObjectType.DEFSTRUCT, ObjectType.ARRAY, ObjectType.RECORD)


@dataclass(frozen=True, slots=True)
class Entry:
    """One value of a dictionary. Numbers are raw, as on the wire, and may be relative to the node ID.

    Attributes:
        index: The index of its object.
        subindex: Its sub-index, which is 0 for a VAR.
        name: Its name, as the file spells it.
        type: Its CiA 301 data type.
        access: ``ro``, ``wo``, ``rw``, ``rwr``, ``rww`` or ``const``.
        default: The value that it has from the factory, if the file gives one.
        value: The value that a DCF configures, if any.
        low: Its lower limit, if any.
        high: Its upper limit, if any.
        mappable: Whether a PDO may carry it.
        flags: Its ObjFlags. Bit 0 refuses a write on download, and bit 1 a read on scan.
        denotation: The name that a DCF gives it in this installation.
        description: What the file says about it.
        unit: The unit of its scaled value.
        factor: The value of one count, in ``unit``.
        choices: The names of single raw values.
        line: The line of the file at which it begins.
        lines: The lines of ``default``, ``value``, ``low`` and ``high``.
        offset: The counts that are added before the factor applies, as in CiA 311.
    """

    index: int
    subindex: int
    name: str
    type: DataType
    access: str
    default: Value | None = None
    value: Value | None = None
    low: Value | None = None
    high: Value | None = None
    mappable: bool = False
    flags: int = 0
    denotation: str = ""
    description: str = ""
    unit: str = ""
    factor: float = 1.0
    choices: Mapping[int, str] = field(default_factory=dict)
    line: int = field(default=0, compare=False)
    lines: Mapping[str, int] = field(default_factory=dict, compare=False)
    offset: float = 0.0

    @property
    def is_scaled(self) -> bool:
        """Whether its value differs from the raw number."""
        return self.factor != 1 or self.offset != 0

    def scaled(self, raw: float) -> float:
        """Scale a raw number.

        Args:
            raw: The number on the wire.

        Returns:
            ``(raw + offset) * factor``, in ``unit``.
        """
        return (raw + self.offset) * self.factor

    @property
    def value_line(self) -> int:
        """The line that gives the configured value, or else the default."""
        return self.lines.get("value") or self.lines.get("default") or self.line

    @property
    def readable(self) -> bool:
        """Whether an SDO may read it."""
        return self.access != "wo"

    @property
    def writable(self) -> bool:
        """Whether an SDO may write it."""
        return self.access not in ("ro", "const")

    def configured(self, node_id: int) -> Plain | None:
        """The raw value that the entry starts with on one node.

        Args:
            node_id: The number that stands for ``$NODEID``.

        Returns:
            The value that a DCF configures, or else the default, or None if the file gives neither.
        """
        return resolve(self.default if self.value is None else self.value, node_id)


@dataclass(slots=True)
class DictionaryObject:
    """One index. A VAR has a single entry, at sub-index 0."""

    index: int
    name: str
    type: ObjectType
    entries: dict[int, Entry] = field(default_factory=dict)
    description: str = ""
    line: int = field(default=0, compare=False)


@dataclass(slots=True)
class DeviceInfo:
    """What a file says of the product. None means that it does not say."""

    vendor_name: str = ""
    vendor_number: int | None = None
    product_name: str = ""
    product_number: int | None = None
    revision_number: int | None = None
    order_code: str = ""
    bitrates: tuple[int, ...] = ()  # bit/s
    boot_up_master: bool = False
    boot_up_slave: bool = True
    granularity: int = 0
    lss: bool = False
    rpdo_count: int | None = None
    tpdo_count: int | None = None
    line: int = field(default=0, compare=False)


@dataclass(slots=True)
class Commissioning:
    """What a DCF says of one node in one network."""

    node_id: int | None = None
    node_name: str = ""
    bitrate: int | None = None  # bit/s
    network_name: str = ""
    line: int = field(default=0, compare=False)


@dataclass(slots=True)
class Dictionary:
    """The content of an EDS or XDD. With ``commissioning`` it is that of a DCF or an XDC.

    Attributes:
        objects: The objects, by index.
        device: The vendor, the product and its bit rates.
        commissioning: The node ID, name and bit rate of one node, or None.
        description: What the file says about itself.
        comments: The lines of its comment section.
        dummies: The codes of the data types that an RPDO may map as a gap.
        path: The file that it was read from.
    """

    objects: dict[int, DictionaryObject] = field(default_factory=dict)
    device: DeviceInfo = field(default_factory=DeviceInfo)
    commissioning: Commissioning | None = None
    description: str = ""
    comments: tuple[str, ...] = ()
    dummies: frozenset[int] = frozenset()
    path: str = field(default="", compare=False)

    @property
    def node_id(self) -> int | None:
        """The node ID that a DCF gives, if it is a valid one."""
        node_id = self.commissioning.node_id if self.commissioning else None
        return node_id if node_id in range(1, 128) else None

    def entries(self) -> Iterator[Entry]:
        """Go through all objects.

        Yields:
            Every entry, in order of index and sub-index.
        """
        for _, obj in sorted(self.objects.items()):
            yield from (obj.entries[subindex] for subindex in sorted(obj.entries))

    def entry(self, index: int, subindex: int = 0) -> Entry | None:
        """Look up one entry.

        Args:
            index: The index of its object.
            subindex: Its sub-index, which is 0 for a VAR.

        Returns:
            The entry, or None if there is none.
        """
        obj = self.objects.get(index)
        return obj.entries.get(subindex) if obj else None

    def number(self, index: int, subindex: int, node_id: int) -> int | None:
        """Look up the whole number that an entry starts with on one node.

        Args:
            index: The index of its object.
            subindex: Its sub-index.
            node_id: The number that stands for ``$NODEID``.

        Returns:
            The configured value or else the default. None if there is no such entry, or it holds no whole number.
        """
        entry = self.entry(index, subindex)
        value = entry.configured(node_id) if entry else None
        return value if isinstance(value, int) else None
