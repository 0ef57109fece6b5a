"""Reads EDS and DCF files (CiA 306)."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import replace

from eds_dbc.dictionary.datatypes import TYPES_BY_CODE, TYPES_BY_NAME
from eds_dbc.dictionary.model import (
    OBJECT_LISTS,
    Commissioning,
    DeviceInfo,
    Dictionary,
    DictionaryObject,
    Entry,
    NodeRelative,
    ObjectType,
    address,
    list_for,
)
from eds_dbc.dictionary.pdo import COB_ID_OFF, MAX_PDOS, PDO_KINDS, is_mapping
from eds_dbc.eds.entry_reader import check_entry_count, read_entry, read_object, read_value
from eds_dbc.eds.ini import Key, Section, parse_ini
from eds_dbc.report import Report, quoted
from fieldbus.errors import InputError

_OBJECT_SECTION = re.compile(r"([0-9a-f]{4})(?:sub([0-9a-f]+))?")
_RANGE_TYPES = range(0xA0, 0x100)
_COMPACT_PDO_ENTRIES = (
    ("COB-ID", "UNSIGNED32"),
    ("Transmission type", "UNSIGNED8"),
    ("Inhibit time", "UNSIGNED16"),
    ("Compatibility entry", "UNSIGNED8"),
    ("Event timer", "UNSIGNED16"),
    ("SYNC start value", "UNSIGNED8"),
)


def parse_eds(text: str, report: Report) -> Dictionary:
    """The dictionary in an EDS or a DCF. What has no single meaning is left out and reported."""
    return _Reader(parse_ini(text, report), report).read()


def _count_entry(index: int, count: int, line: int) -> Entry:
    return Entry(index, 0, "NrOfObjects", TYPES_BY_NAME["UNSIGNED8"], "ro", count, line=line)


class _Reader:
    def __init__(self, sections: dict[str, Section], report: Report):
        self.sections = sections
        self.report = report

    def section(self, name: str) -> Section:
        return self.sections.get(name.lower()) or Section(name, 1, self.report)

    def read(self) -> Dictionary:
        self._apply_range_types()
        objects = self._objects()
        if not objects:
            is_cip = "file" in self.sections and "device" in self.sections
            hint = "It is for DeviceNet or EtherNet/IP." if is_cip else "It has no object such as [1000]."
            raise InputError(f"this is not a CANopen EDS or DCF file. {hint}", self.report.path)
        self._check_lists(objects)
        device = self._device()
        self._add_compact_pdos(objects, device)
        comments, dummies = self.section("Comments"), self.section("DummyUsage")
        return Dictionary(
            objects,
            device,
            self._commissioning(),
            self.section("FileInfo").text("Description"),
            tuple(key.text for name, key in comments.keys.items() if re.fullmatch("line[0-9]+", name)),
            frozenset(code for code in range(1, 0x20) if dummies.number(f"Dummy{code:04X}")),
            self.report.path,
        )

    def _apply_range_types(self) -> None:
        """CanFestival defines types from A0h on: sub-index 1 is a basic type, and 2 and 3 are its limits.

        For a string, sub-index 2 is the length. The keys of an entry that has such a type are rewritten.
        """
        types: dict[int, dict[str, Key]] = {}
        for code in _RANGE_TYPES:
            base, low, high = (self.section(f"{code:04X}sub{sub}") for sub in (1, 2, 3))
            key = base.get("DefaultValue")
            if key and (data_type := TYPES_BY_CODE.get(base.number("DefaultValue") or 0)):
                limits = {"LowLimit": low.get("DefaultValue"), "HighLimit": high.get("DefaultValue")}
                keys = {"DataType": key} | (limits if data_type.bits else {})
                types[code] = {name.lower(): each._replace(name=name) for name, each in keys.items() if each}
        for section in self.sections.values() if types else ():
            if section.text("DataType").upper() not in TYPES_BY_NAME:
                for name, key in types.get(section.number("DataType") or 0, {}).items():
                    if name == "datatype" or section.get(name) is None:
                        section.keys[name] = key

    def _objects(self) -> dict[int, DictionaryObject]:
        heads: dict[int, Section] = {}
        subs: dict[int, dict[int, Section]] = defaultdict(dict)
        for name, section in self.sections.items():
            if not (match := _OBJECT_SECTION.fullmatch(name)):
                if re.match("[0-9a-f]{1,8}(sub|$)", name):
                    self.report.error(section.line, f"[{section.name}] is not like [1018] or [1018sub1].")
            elif match[2] is None:
                heads[int(match[1], 16)] = section
            elif len(match[2]) > 2:
                self.report.error(section.line, f"[{section.name}]: a sub-index ends at FF.")
            else:
                subs[int(match[1], 16)][int(match[2], 16)] = section
        compact = sum(min(head.number("CompactSubObj") or 0, 0xFF) for head in heads.values())
        check_entry_count(len(heads) + compact + sum(map(len, subs.values())), self.report)
        return {
            index: self._object(index, heads.get(index), subs[index]) for index in sorted({*heads, *subs})
        }

    def _object(self, index: int, head: Section | None, subs: dict[int, Section]) -> DictionaryObject:
        if head is None:
            head = Section(f"{index:04X}", min(section.line for section in subs.values()), self.report)
            self.report.error(head.line, f"{address(index)} has sub-objects but no section [{index:04X}].")
        compact = head.number("CompactSubObj") or 0
        obj = read_object(head, index, bool(subs or compact))
        if obj.type.has_subindices:
            obj.entries = self._compact_entries(index, head, compact) if compact else {}
            for subindex, section in subs.items():
                is_domain = section.number("ObjectType") == ObjectType.DOMAIN
                obj.entries[subindex] = read_entry(section, index, subindex, is_domain=is_domain)
            self._apply_lists(obj)
            if not compact:
                self._check_sub_number(obj, head)
        elif obj.type != ObjectType.NULL:
            obj.entries[0] = read_entry(head, index, None, is_domain=obj.type == ObjectType.DOMAIN)
        return obj

    def _check_sub_number(self, obj: DictionaryObject, head: Section) -> None:
        stated, found = head.number("SubNumber"), len(obj.entries)
        # CiA 306 does not count sub-index FF, but some editors do.
        if stated in (found, found - (0xFF in obj.entries)):
            return
        said = "has no SubNumber" if stated is None else f"has SubNumber {stated}"
        message = f"{address(obj.index)} {said}, but the file describes {found} of its sub-objects."
        self.report.add(head.line_of("SubNumber"), "warning" if stated is None else "error", message)

    def _compact_entries(self, index: int, head: Section, count: int) -> dict[int, Entry]:
        if count > 0xFF:
            self.report.error(head.line_of("CompactSubObj"), f"{address(index)}: CompactSubObj ends at 255.")
            return {}
        pattern = read_entry(head, index, None)
        entries = {0: _count_entry(index, count, head.line)}
        for subindex in range(1, count + 1):
            entries[subindex] = replace(pattern, subindex=subindex, name=f"{pattern.name}{subindex}")
        if is_mapping(index):
            entries[0] = replace(entries[0], access=pattern.access)
        return entries

    def _apply_lists(self, obj: DictionaryObject) -> None:
        """The sections [xxxxName], [xxxxValue] and [xxxxDenotation], which go with compact objects."""
        for suffix in ("Name", "Value", "Denotation"):
            section = self.section(f"{obj.index:04X}{suffix}")
            self._check_count(section, "NrOfEntries")
            for subindex, key in section.numbered().items():
                place, entry = address(obj.index, subindex), obj.entries.get(subindex)
                if entry is None:
                    self.report.error(key.line, f"[{section.name}] names {place}, which does not exist.")
                elif suffix == "Value":
                    value = read_value(key._replace(name="value"), entry.type, place, self.report)
                    lines = {**entry.lines, "value": key.line}
                    obj.entries[subindex] = replace(entry, value=value, lines=lines)
                elif suffix == "Name":
                    obj.entries[subindex] = replace(entry, name=key.text or entry.name)
                else:
                    obj.entries[subindex] = replace(entry, denotation=key.text)

    def _check_count(self, section: Section, name: str) -> None:
        stated, found = section.number(name), len(section.numbered())
        if (stated or 0) != found:
            said = f"has no {name}" if stated is None else f"has {name} {stated}"
            self.report.error(section.line_of(name), f"[{section.name}] {said}, but lists {found}.")

    def _check_lists(self, objects: dict[int, DictionaryObject]) -> None:
        listed: dict[int, int] = {}
        for name in OBJECT_LISTS:
            section = self.section(name)
            self._check_count(section, "SupportedObjects")
            for position, key in section.numbered().items():
                if not 1 <= position <= len(section.keys):
                    self.report.warning(key.line, f"[{name}] must count from 1 without gaps, not {position}.")
                if (index := section.number(key.name)) is None:
                    continue
                if index in listed:
                    self.report.warning(
                        key.line, f"{address(index)} is already listed on line {listed[index]}."
                    )
                elif index not in objects:
                    self.report.error(key.line, f"[{name}] lists {address(index)}, which has no section.")
                elif name != list_for(index):
                    self.report.warning(key.line, f"{address(index)} belongs in [{list_for(index)}].")
                listed.setdefault(index, key.line)
        for index in objects.keys() - listed.keys() - set(_RANGE_TYPES):
            message = f"{address(index)} is not listed in [{list_for(index)}], so other tools will skip it."
            self.report.add(objects[index].line, "error" if index >= 0x1000 else "warning", message)

    def _device(self) -> DeviceInfo:
        if "deviceinfo" not in self.sections:
            self.report.warning(1, "the section [DeviceInfo] is missing.")
        info = self.section("DeviceInfo")
        rates = [int(name[9:]) for name in info.keys if re.fullmatch("baudrate_[0-9]{1,4}", name)]
        return DeviceInfo(
            vendor_name=info.text("VendorName"),
            vendor_number=info.number("VendorNumber"),
            product_name=info.text("ProductName"),
            product_number=info.number("ProductNumber"),
            revision_number=info.number("RevisionNumber"),
            order_code=info.text("OrderCode"),
            bitrates=tuple(rate * 1000 for rate in sorted(rates) if info.number(f"BaudRate_{rate}")),
            boot_up_master=bool(info.number("SimpleBootUpMaster")),
            boot_up_slave=bool(info.number("SimpleBootUpSlave")),
            granularity=info.number("Granularity") or 0,
            lss=bool(info.number("LSS_Supported")),
            rpdo_count=info.number("NrOfRXPDO"),
            tpdo_count=info.number("NrOfTXPDO"),
            line=info.line,
        )

    def _commissioning(self) -> Commissioning | None:
        section = self.sections.get("devicecomissioning")
        if section is None and (section := self.sections.get("devicecommissioning")):
            self.report.warning(section.line, f"CiA 306 spells {quoted(section.name)} with a single 'm'.")
        if section is None:
            return None
        rate = section.number("Baudrate")
        return Commissioning(
            section.number("NodeID"),
            section.text("NodeName"),
            rate * 1000 if rate else None,
            section.text("NetworkName"),
            section.line_of("NodeID"),
        )

    def _add_compact_pdos(self, objects: dict[int, DictionaryObject], device: DeviceInfo) -> None:
        """With CompactPDO, PDOs that are counted but not described exist. Its bits name their sub-indices."""
        info = self.section("DeviceInfo")
        mask, line = (info.number("CompactPDO") or 0) & 0x3F, info.line_of("CompactPDO")
        if not mask:
            return
        for kind, count in zip(PDO_KINDS, (device.rpdo_count, device.tpdo_count), strict=True):
            free = [number for number in range(MAX_PDOS) if kind.communication + number not in objects]
            for number in free[: max(0, (count or 0) - (MAX_PDOS - len(free)))]:
                index = kind.communication + number
                cob_id = NodeRelative(kind.first_id + 0x100 * number) if number < 4 else COB_ID_OFF
                entries = {0: _count_entry(index, mask.bit_length(), line)}
                for sub, (name, type_name) in enumerate(_COMPACT_PDO_ENTRIES, 1):
                    if mask >> sub - 1 & 1:
                        default = cob_id if sub == 1 else None
                        entries[sub] = Entry(
                            index, sub, name, TYPES_BY_NAME[type_name], "rw", default, line=line
                        )
                title = f"{kind.name}{number + 1}"
                objects[index] = DictionaryObject(index, title, ObjectType.RECORD, entries, line=line)
                objects.setdefault(index + MAX_PDOS, _empty_mapping(index + MAX_PDOS, title, line))


def _empty_mapping(index: int, title: str, line: int) -> DictionaryObject:
    entries = {0: replace(_count_entry(index, 0, line), access="rw")} | {
        sub: Entry(index, sub, f"Mapped object {sub}", TYPES_BY_NAME["UNSIGNED32"], "rw", line=line)
        for sub in range(1, 9)
    }
    return DictionaryObject(index, f"{title} mapping", ObjectType.RECORD, entries, line=line)
