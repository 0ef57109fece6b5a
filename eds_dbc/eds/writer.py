"""Write EDS and DCF files (CiA 306)."""

from __future__ import annotations

import datetime
import functools
import re
import textwrap
from collections.abc import Iterator, Mapping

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
from eds_dbc.names import ascii_line, windows_bytes

CREATOR = "fieldbus-toolkit"
# Both formats demand a date. A fixed one keeps the same input giving the same bytes.
FILE_DATE = datetime.date(2000, 1, 1)

_KBIT_RATES = (10, 20, 50, 125, 250, 500, 800, 1000)
_LONGEST_LINE = 255
# canopen-monitor looks for a node ID in the DefaultValue of this object, even where it is a record.
_MONITOR_NODE_ID = 0x2101
_INLINE_COMMENT = re.compile(r"(?:^|\s+)(?=[;#])")


def write_eds(dictionary: Dictionary, file_name: str) -> bytes:
    """The content of an EDS file, or of a DCF if the dictionary has ``commissioning``."""
    return windows_bytes(_lines(dictionary, file_name))


def value_text(entry: Entry, value: Value) -> str:
    """A value as both EDS and XDD spell it: communication parameters in hex, amounts in decimal."""
    if isinstance(value, bytes):
        return value.hex().upper()
    if isinstance(value, int) and entry.type.kind == "unsigned" and entry.index < 0x2000 and not entry.unit:
        return f"0x{value:0{2 * (entry.type.size or 1)}X}"
    return str(value)


def legend(entry: Entry) -> str:
    """What a raw value means, for a person: the description, the scale and the named values."""
    parts = [entry.description] if entry.description else []
    if entry.offset:
        parts.append(f"Value = (raw {entry.offset:+g}) x {entry.factor:g} {entry.unit}".rstrip() + ".")
    elif entry.unit or entry.factor != 1:
        parts.append(f"1 = {entry.factor:g} {entry.unit}".rstrip() + ".")
    if entry.choices:
        parts.append(", ".join(f"{raw} = {text}" for raw, text in sorted(entry.choices.items())) + ".")
    return " ".join(parts)


def _section(name: str, keys: Mapping[str, object], remark: str = "") -> str:
    return _section_text(name, tuple(keys.items()), remark)


@functools.lru_cache(maxsize=2048)  # the nodes of a bus differ in few sections
def _section_text(name: str, keys: tuple[tuple[str, object], ...], remark: str) -> str:
    return "\n".join(_section_lines(name, keys, remark))


def _section_lines(name: str, keys: tuple[tuple[str, object], ...], remark: str) -> Iterator[str]:
    # dcfchk refuses keys that the standard lacks, so units and meanings go in comments.
    # canopen-monitor takes the first line after an empty one for a header, so they come after the keys.
    yield f"[{name}]"
    for key, value in keys:
        if isinstance(value, str):
            # Common readers end a value at a ';' or '#' that follows a space.
            yield f"{key}={_INLINE_COMMENT.sub('_', ascii_line(value))}"[:_LONGEST_LINE]
        elif value is not None:
            yield f"{key}={value:d}"
    yield from (f"; {line}" for line in textwrap.wrap(ascii_line(remark), 110))
    yield ""


def _lines(dictionary: Dictionary, file_name: str) -> Iterator[str]:
    is_dcf = dictionary.commissioning is not None
    yield _section("FileInfo", _file_info(dictionary, file_name))
    yield _section("DeviceInfo", _device_info(dictionary.device))
    if dictionary.commissioning:
        yield _section("DeviceComissioning", _commissioning(dictionary.commissioning))  # sic
    yield _section("DummyUsage", {f"Dummy{n:04}": n in dictionary.dummies for n in range(1, 8)})
    comments = [line for text in dictionary.comments for line in textwrap.wrap(text, 200)]
    numbered = {f"Line{number}": line for number, line in enumerate(comments, 1)}
    yield _section("Comments", {"Lines": len(comments), **numbered})
    for title in OBJECT_LISTS:
        indices = [index for index in sorted(dictionary.objects) if list_for(index) == title]
        numbered = {str(number): f"0x{index:04X}" for number, index in enumerate(indices, 1)}
        yield _section(title, {"SupportedObjects": len(indices), **numbered})
        for index in indices:
            yield from _object(dictionary.objects[index], is_dcf)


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

    return {
        "VendorName": device.vendor_name,
        "VendorNumber": identity(device.vendor_number),
        "ProductName": device.product_name,
        "ProductNumber": identity(device.product_number),
        "RevisionNumber": identity(device.revision_number),
        "OrderCode": device.order_code,
        **{f"BaudRate_{rate}": rate * 1000 in device.bitrates for rate in _KBIT_RATES},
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


def _object(obj: DictionaryObject, is_dcf: bool) -> Iterator[str]:
    head = {"ParameterName": obj.name, "ObjectType": f"0x{obj.type:X}"}
    if obj.type.has_subindices:
        if obj.index == _MONITOR_NODE_ID:
            head["DefaultValue"] = ""
        yield _section(f"{obj.index:04X}", {**head, "SubNumber": len(obj.entries)}, obj.description)
        for subindex, entry in sorted(obj.entries.items()):
            keys = {"ParameterName": entry.name, "ObjectType": "0x7", **_entry(entry, is_dcf)}
            yield _section(f"{obj.index:04X}sub{subindex:X}", keys, legend(entry))
    elif only := obj.entries.get(0):
        yield _section(f"{obj.index:04X}", {**head, **_entry(only, is_dcf)}, legend(only))
    else:
        yield _section(f"{obj.index:04X}", head, obj.description)


def _entry(entry: Entry, is_dcf: bool) -> dict[str, object]:
    def text(value: Value | None) -> str | None:
        if entry.type.kind == "real" and isinstance(value, int | float):
            return "0x" + entry.type.pack(value)[::-1].hex().upper()
        return None if value is None else value_text(entry, value)

    return {
        "DataType": f"0x{entry.type.code:04X}",
        "AccessType": entry.access,
        "LowLimit": text(entry.low),
        "HighLimit": text(entry.high),
        "DefaultValue": text(entry.default) or "",
        "PDOMapping": entry.mappable,
        "ObjFlags": f"0x{entry.flags:X}" if entry.flags else None,
        "ParameterValue": text(entry.value) if is_dcf else None,
        "Denotation": entry.denotation if is_dcf and entry.denotation else None,
    }
