"""Write EDS and DCF files (CiA 306)."""

from __future__ import annotations

import contextlib
import datetime
import functools
import math
import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from eds_dbc.dictionary.model import (
    OBJECT_LISTS,
    Commissioning,
    DeviceInfo,
    Dictionary,
    DictionaryObject,
    Entry,
    Value,
    list_for,
)
from eds_dbc.eds.unread import Unread
from eds_dbc.eds.values import shortest_real
from eds_dbc.names import ascii_line
from fieldbus.errors import InputError

CREATOR = "fieldbus-toolkit"
# Both formats demand a date. A fixed one keeps the same input giving the same bytes.
FILE_DATE = datetime.date(2000, 1, 1)

_KBIT_RATES = (10, 20, 50, 125, 250, 500, 800, 1000)
_LONGEST_LINE = 255
# canopen-monitor looks for a node ID in the DefaultValue of this object, even where it is a record.
_MONITOR_NODE_ID = 0x2101
_CONTROLS = re.compile(r"[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028\u2029]")
_FIRST_LISTED = 0x1000  # the objects below it are data types
_INLINE_COMMENT = re.compile(r"(?:^|\s+)(?=[;#])")


@dataclass(frozen=True, slots=True)
class EdsStyle:
    """Where readers disagree. The defaults are those of CiA 306, which Lely's dcfchk demands."""

    #: Whether Description, Unit and Factor are keys, which the canopen package reads, and not comments.
    has_extra_keys: bool = False
    #: Whether a REAL is a decimal number, which the canopen package needs, and not its bits in hex.
    has_decimal_reals: bool = False
    #: What to copy from a source file as it stands.
    unread: Unread = field(default_factory=Unread)

    def section(self, name: str, keys: Mapping[str, object], remark: str = "") -> str:
        """The text of a section, with the further keys that it has in the source."""
        if more := self.unread.keys.get(name.lower()):
            spelled = {key.lower(): key for key in keys}
            keys = {**keys, **{spelled.get(key.lower(), key): _Exact(text) for key, text in more.items()}}
        return _section(name, keys, remark)


class _Exact(str):
    """A name or a value of the device. It keeps its length, and its letters beyond ASCII."""

    __slots__ = ()


def write_eds(dictionary: Dictionary, file_name: str, style: EdsStyle | None = None) -> bytes:
    """The content of an EDS file, or of a DCF if the dictionary has ``commissioning``.

    It is ASCII, unless a name or a value of the device needs UTF-8.
    """
    lines = _lines(dictionary, file_name, style or EdsStyle())
    return "\n".join([*lines, ""]).replace("\n", "\r\n").encode(errors="replace")


def value_text(entry: Entry, value: Value) -> str:
    """A value as both EDS and XDD spell it: communication parameters in hex, amounts in decimal."""
    if isinstance(value, bytes):
        return value.hex().upper()
    if isinstance(value, int) and entry.type.kind == "unsigned" and entry.index < 0x2000 and not entry.unit:
        return f"0x{value:0{2 * (entry.type.size or 1)}X}"
    if isinstance(value, float) and not math.isfinite(value):
        return _bits_text(entry, value)
    return str(value)


def _bits_text(entry: Entry, value: float) -> str:
    return "0x" + entry.type.pack(value)[::-1].hex().upper()


def _real_text(entry: Entry, value: float, style: EdsStyle) -> str:
    if value == 0:  # all readers agree on this one
        return "0"
    if not style.has_decimal_reals:
        with contextlib.suppress(InputError):  # some files give a REAL32 the limits of a REAL64
            return _bits_text(entry, value)
    return value_text(entry, shortest_real(float(value), entry.type)).removesuffix(".0")


def dummy_usage(dictionary: Dictionary) -> dict[str, bool]:
    """Whether each data type may be mapped as a gap, under the names that both EDS and XDD use."""
    return {
        f"Dummy{code:04X}": code in dictionary.dummies for code in sorted({*range(1, 8), *dictionary.dummies})
    }


def legend(entry: Entry) -> str:
    """What a raw value means, for a person: the description, the scale and the named values."""
    parts = [entry.description] if entry.description else []
    if entry.offset:
        parts.append(f"Value = (raw {entry.offset:+g}) x {entry.factor:g} {entry.unit}".rstrip() + ".")
    elif entry.unit or entry.factor != 1:
        parts.append(f"1 = {entry.factor:g} {entry.unit}".rstrip() + ".")
    if entry.choices:
        parts.append(", ".join(f"{raw} = {text}" for raw, text in sorted(entry.choices.items())) + ".")
    return " ".join(parts[:1] + [part for part in parts[1:] if part not in entry.description])


def _section(name: str, keys: Mapping[str, object], remark: str = "") -> str:
    return _section_text(name, tuple(keys.items()), remark)


@functools.lru_cache(maxsize=2048)  # the nodes of a bus differ in few sections
def _section_text(name: str, keys: tuple[tuple[str, object], ...], remark: str) -> str:
    lines = [f"[{name}]"]
    for key, value in keys:
        if isinstance(value, _Exact):
            lines.append(f"{key}={_exact_text(value)}")
        elif isinstance(value, str):
            # Common readers end a value at a ';' or '#' that follows a space.
            lines.append(f"{key}={_INLINE_COMMENT.sub('_', ascii_line(value))}"[:_LONGEST_LINE])
        elif value is not None:
            lines.append(f"{key}={value:d}")
    # dcfchk refuses keys that the standard lacks, so units and meanings go in comments.
    # canopen-monitor takes the first line after an empty one for a header, so they come after the keys.
    lines += [f"; {line}" for line in textwrap.wrap(ascii_line(remark), 110)]
    return "\n".join(lines) + "\n"


def _exact_text(text: str) -> str:
    text = _CONTROLS.sub(" ", text)
    needs_quotes = text != text.strip() or re.search(r"(^|\s);", text)
    return f'"{text}"' if needs_quotes and '"' not in text else text


def _lines(dictionary: Dictionary, file_name: str, style: EdsStyle) -> Iterator[str]:
    is_dcf = dictionary.commissioning is not None
    yield style.section("FileInfo", _file_info(dictionary, file_name))
    yield style.section("DeviceInfo", _device_info(dictionary.device))
    if dictionary.commissioning:
        yield style.section("DeviceComissioning", _commissioning(dictionary.commissioning))  # sic
    yield _section("DummyUsage", dummy_usage(dictionary))
    comments = [line for text in dictionary.comments for line in textwrap.wrap(text, 200)]
    numbered = {f"Line{number}": line for number, line in enumerate(comments, 1)}
    yield _section("Comments", {"Lines": len(comments), **numbered})
    for title in OBJECT_LISTS:
        indices = [index for index in sorted(dictionary.objects) if list_for(index) == title]
        listed = [index for index in indices if index >= _FIRST_LISTED]
        numbered = {str(number): f"0x{index:04X}" for number, index in enumerate(listed, 1)}
        yield _section(title, {"SupportedObjects": len(listed), **numbered})
        for index in indices:
            yield from _object(dictionary.objects[index], is_dcf, style)
    for name, keys in style.unread.sections.items():
        yield _section(name, {key: _Exact(text) for key, text in keys.items()})


def _file_info(dictionary: Dictionary, file_name: str) -> dict[str, object]:
    return {
        "FileName": file_name,
        "FileVersion": 1,
        "FileRevision": 0,
        "EDSVersion": "4.0",
        "Description": dictionary.description,
        "CreationTime": "12:00AM",
        "CreationDate": f"{FILE_DATE:%m-%d-%Y}",
        "CreatedBy": CREATOR,
        "ModificationTime": "12:00AM",
        "ModificationDate": f"{FILE_DATE:%m-%d-%Y}",
        "ModifiedBy": CREATOR,
    }


def _device_info(device: DeviceInfo) -> dict[str, object]:
    def identity(number: int | None) -> str | None:
        return None if number is None else f"0x{number:08X}"

    rates = sorted({*_KBIT_RATES, *(rate // 1000 for rate in device.bitrates)})
    return {
        "VendorName": _Exact(device.vendor_name),
        "VendorNumber": identity(device.vendor_number),
        "ProductName": _Exact(device.product_name),
        "ProductNumber": identity(device.product_number),
        "RevisionNumber": identity(device.revision_number),
        "OrderCode": _Exact(device.order_code),
        **{f"BaudRate_{rate}": rate * 1000 in device.bitrates for rate in rates},
        "SimpleBootUpMaster": device.boot_up_master,
        "SimpleBootUpSlave": device.boot_up_slave,
        "Granularity": device.granularity,
        "DynamicChannelsSupported": 0,
        "GroupMessaging": 0,
        "NrOfRXPDO": device.rpdo_count,
        "NrOfTXPDO": device.tpdo_count,
        "LSS_Supported": device.lss,
    }


def _commissioning(node: Commissioning) -> dict[str, object]:
    return {
        "NodeID": node.node_id,
        "NodeName": node.node_name,
        "Baudrate": node.bitrate and node.bitrate // 1000,
        "NetNumber": 1,
        "NetworkName": node.network_name,
        "CANopenManager": 0,
    }


def _object(obj: DictionaryObject, is_dcf: bool, style: EdsStyle) -> Iterator[str]:
    def section(name: str, keys: Mapping[str, object], description: str, remark: str) -> str:
        if style.has_extra_keys:
            return style.section(name, {**keys, "Description": _Exact(description) or None})
        return _section(name, keys, remark)

    head: dict[str, object] = {"ParameterName": _Exact(obj.name), "ObjectType": f"0x{obj.type:X}"}
    if obj.type.has_subindices:
        if obj.index == _MONITOR_NODE_ID:
            head["DefaultValue"] = ""
        head["SubNumber"] = len(obj.entries.keys() - {0xFF})  # CiA 306 does not count sub-index FF
        yield section(f"{obj.index:04X}", head, obj.description, obj.description)
        for subindex, entry in sorted(obj.entries.items()):
            keys = {"ParameterName": _Exact(entry.name), "ObjectType": "0x7", **_entry(entry, is_dcf, style)}
            yield section(f"{obj.index:04X}sub{subindex:X}", keys, entry.description, legend(entry))
    elif only := obj.entries.get(0):
        yield section(f"{obj.index:04X}", head | _entry(only, is_dcf, style), only.description, legend(only))
    else:
        yield section(f"{obj.index:04X}", head, obj.description, obj.description)


def _entry(entry: Entry, is_dcf: bool, style: EdsStyle) -> dict[str, object]:
    def text(value: Value | None) -> str | None:
        if entry.type.kind == "real" and isinstance(value, int | float):
            return _real_text(entry, value, style)
        return None if value is None else _Exact(value_text(entry, value))

    # An EDS has no offset, and the factor alone would give a wrong value.
    has_scale = style.has_extra_keys and not entry.offset
    return {
        "DataType": f"0x{entry.type.code:04X}",
        "AccessType": entry.access,
        "LowLimit": text(entry.low),
        "HighLimit": text(entry.high),
        "DefaultValue": text(entry.default) or "",
        "PDOMapping": entry.mappable,
        "ObjFlags": f"0x{entry.flags:X}" if entry.flags else None,
        "ParameterValue": text(entry.value) if is_dcf else None,
        "Denotation": _Exact(entry.denotation) if is_dcf and entry.denotation else None,
        "Factor": repr(entry.factor) if has_scale and entry.factor != 1 else None,
        "Unit": _Exact(entry.unit) if has_scale and entry.unit else None,
    }
