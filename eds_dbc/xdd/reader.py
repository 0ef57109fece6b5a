"""Reads XDD and XDC files (CiA 311), with no entities and no network."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import re
from collections import defaultdict

from lxml import etree

from eds_dbc.dictionary.datatypes import TYPES_BY_NAME
from eds_dbc.dictionary.model import (
    Commissioning,
    DeviceInfo,
    Dictionary,
    DictionaryObject,
    Entry,
    ObjectType,
    address,
)
from eds_dbc.eds.entry_reader import check_entry_count, read_entry, read_object, read_scale
from eds_dbc.eds.ini import Key, Section
from eds_dbc.report import Report, quoted
from eds_dbc.xdd.words import ACCESS_WORDS, IEC_TYPES
from fieldbus.errors import InputError
from fieldbus.files import decode_text, detect_encoding

Element = etree._Element

MAX_TAGS = 2_000_000
MAX_ATTRIBUTES = 256  # of one element

_TYPE_CODES = {tag: TYPES_BY_NAME[name].code for name, tags in IEC_TYPES.items() for tag in tags}
_ACCESS = {word: access for access, word in ACCESS_WORDS.items()} | {"noAccess": "wo"}
_KEYS_BY_ATTRIBUTE = {
    "name": "ParameterName",
    "objectType": "ObjectType",
    "accessType": "AccessType",
    "defaultValue": "DefaultValue",
    "actualValue": "ParameterValue",
    "lowLimit": "LowLimit",
    "highLimit": "HighLimit",
    "denotation": "Denotation",
}
_KEYS_BY_ELEMENT = {
    "defaultValue": "DefaultValue",
    "actualValue": "ParameterValue",
    "minValue": "LowLimit",
    "maxValue": "HighLimit",
}
_SCALE_KEYS = ("unit", "factor", "multiplier", "offset")
_DECLARED_ENCODING = re.compile(rb"""<\?xml[^>]{0,80}encoding=["']([\w-]+)""")


def _decode(data: bytes, path: str) -> str:
    """The declared encoding counts only for bytes that are no Unicode: editors leave it as it was."""
    declared = _DECLARED_ENCODING.match(data)
    if declared and detect_encoding(data).startswith("cp"):
        with contextlib.suppress(LookupError, UnicodeError):
            data = data.decode(declared[1].decode()).encode()
    return decode_text(data, path)


def _parse_xml(data: bytes, path: str) -> Element:
    text = _decode(data, path)
    body = text.lstrip()
    blank_lines = "\n" * text.count("\n", 0, len(text) - len(body))
    text = blank_lines + re.sub(r"\A<\?xml[^>]*>", lambda match: "\n" * match[0].count("\n"), body)
    if match := re.search(r"<!ENTITY\b", text):
        line = text.count("\n", 0, match.start()) + 1
        raise InputError(
            "the file declares XML entities, which are not supported. Remove the DOCTYPE.", path, line
        )
    if text.count("<") > MAX_TAGS:
        raise InputError(f"the file has more than the limit of {MAX_TAGS} tags.", path)
    parser = etree.XMLParser(resolve_entities=False, no_network=True, load_dtd=False, remove_comments=True)
    try:
        return etree.fromstring(text.encode(), parser)
    except etree.XMLSyntaxError as error:
        cause = f"this is not well-formed XML: {error.msg}"
        if "Excessive depth" in error.msg:
            cause = "the XML nests past the limit of 256 levels"
        raise InputError(f"{cause}.", path, error.lineno or 1) from error


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2] if isinstance(element.tag, str) else ""


def _line(element: Element) -> int:
    return element.sourceline if isinstance(element.sourceline, int) else 1


def _kilobits(text: str) -> int | None:
    match = re.match(r"\s*([0-9]{1,4})\s*(k|$)", text, re.IGNORECASE)
    return int(match[1]) * 1000 if match else None


def _limits(allowed: Element | None) -> dict[str, str]:
    """The ends of the one range among some allowed values, under the names of the EDS's keys."""
    if allowed is None or len(ranges := allowed.findall("{*}range")) != 1:
        return {}
    ends = (child for child in ranges[0] if _tag(child) in ("minValue", "maxValue"))
    return {_KEYS_BY_ELEMENT[_tag(child)]: child.get("value", "") for child in ends}


def _entry(section: Section, index: int, subindex: int | None, *, is_domain: bool = False) -> Entry:
    """CiA 311's value is (raw + offset) x multiplier. The multiplier of its unit comes as the key Factor."""
    entry = read_entry(section, index, subindex, is_domain=is_domain)
    place = address(entry.index, entry.subindex)
    multiplier, offset = read_scale(section, "multiplier", place), read_scale(section, "offset", place, 0.0)
    if multiplier is None or offset is None or read_scale(section, "Factor", place) is None:
        return dataclasses.replace(entry, factor=1.0, unit="")  # raw counts must not pass for the unit
    return dataclasses.replace(entry, factor=entry.factor * multiplier, offset=offset)


def parse_xdd(data: bytes, report: Report) -> Dictionary:
    """The dictionary in an XDD or an XDC. What has no single meaning is left out and reported."""
    return _Reader(_parse_xml(data, report.path), report).read()


class _Reader:
    def __init__(self, root: Element, report: Report):
        self.report = report
        self.by_tag: dict[str, list[Element]] = defaultdict(list)
        self.by_id: dict[str, Element] = {}
        self._keys: dict[str, dict[str, Key]] = {}
        self._ranges: dict[str, dict[str, str]] = {}
        for element in root.iter():
            self.by_tag[_tag(element)].append(element)
            if (name := element.get("uniqueID")) and self.by_id.setdefault(name, element) is not element:
                first = _line(self.by_id[name])
                report.error(_line(element), f"the uniqueID {quoted(name)} is already on line {first}.")

    def read(self) -> Dictionary:
        elements = self.by_tag["CANopenObject"]
        if not elements:
            raise InputError("this is not a CANopen XDD file. It has no CANopenObject.", self.report.path)
        check_entry_count(len(elements) + len(self.by_tag["CANopenSubObject"]), self.report)
        objects = {
            index: self._object(index, element)
            for index, element in self._numbered(elements, "index", 4).items()
        }
        dummies = (re.fullmatch("Dummy([0-9A-Fa-f]{4})=1", e.get("entry", "")) for e in self.by_tag["dummy"])
        return Dictionary(
            objects,
            self._device(),
            self._commissioning(),
            " ".join(self._text("productText").split()),
            dummies=frozenset(int(match[1], 16) for match in dummies if match),
            path=self.report.path,
        )

    def _numbered(self, elements: list[Element], attribute: str, digits: int) -> dict[int, Element]:
        found: dict[int, Element] = {}
        for element in elements:
            text = element.get(attribute, "").strip()
            what = f"the {attribute} {quoted(text)}"
            if not re.fullmatch(f"(0x)?[0-9a-f]{{1,{digits}}}", text.lower()):
                self.report.error(_line(element), f"{what} is not {digits} hexadecimal digits.")
            elif (first := found.setdefault(int(text, 16), element)) is not element:
                self.report.error(_line(element), f"{what} is already on line {_line(first)}, which is used.")
        return found

    def _object(self, index: int, element: Element) -> DictionaryObject:
        head = self._section(element)
        children = [child for child in element if _tag(child) == "CANopenSubObject"]
        obj = read_object(head, index, bool(children))
        for subindex, child in self._numbered(children, "subIndex", 2).items():
            section = self._section(child)
            if obj.type == ObjectType.ARRAY and subindex and not child.get("uniqueIDRef"):
                section.keys |= {name: head.keys[name] for name in _SCALE_KEYS if name in head.keys}
            obj.entries[subindex] = _entry(section, index, subindex)
        stated = self._attributes(element).number("subNumber")
        if obj.type.has_subindices and stated not in (None, len(children)):
            message = f"{address(index)} has subNumber {stated}, but {len(children)} sub-objects."
            self.report.error(head.line, message)
        if not obj.type.has_subindices and obj.type != ObjectType.NULL:
            obj.entries[0] = _entry(head, index, None, is_domain=obj.type == ObjectType.DOMAIN)
        return obj

    def _attributes(self, element: Element | None) -> Section:
        if element is None:
            return Section("", 1, self.report)
        line = _line(element)
        if len(element.attrib) > MAX_ATTRIBUTES:
            raise InputError(
                f"an element has more than the limit of {MAX_ATTRIBUTES} attributes.", self.report.path, line
            )
        keys = {str(name).lower(): Key(str(name), str(text).strip(), line) for name, text in element.items()}
        return Section(element.get("index", ""), line, self.report, keys)

    def _section(self, element: Element) -> Section:
        """An object's own attributes, over those of the parameter that it refers to."""
        own = self._attributes(element)
        keys = self._parameter(own.text("uniqueIDRef"), own.line)
        access = keys.get("accesstype")
        for attribute, name in _KEYS_BY_ATTRIBUTE.items():
            if key := own.get(attribute):
                keys[name.lower()] = key
        if access and access.text in ("rwr", "rww") and own.text("accessType") == "rw":
            keys["accesstype"] = access  # the attribute cannot tell an input from an output
        for name in ("datatype", "objflags"):
            if key := own.get(name):
                keys[name] = key._replace(text="0x" + key.text.lower().removeprefix("0x"))
        if key := own.get("PDOmapping"):
            keys["pdomapping"] = key._replace(text="0" if key.text.lower() == "no" else "1")
        return Section(own.name, own.line, self.report, keys)

    def _parameter(self, reference: str, line: int) -> dict[str, Key]:
        if (parameter := self.by_id.get(reference)) is None:
            if reference:
                self.report.error(line, f"the uniqueIDRef {quoted(reference)} names no parameter.")
            return {}
        keys = {"accesstype": Key("access", "ro", _line(parameter))}
        return keys | self._keys_of(self._template(parameter)) | self._keys_of(reference)

    def _template(self, element: Element) -> str:
        """The ID of the template that an element refers to, if any."""
        reference = element.get("templateIDRef", "")
        if reference and reference not in self.by_id:
            self.report.error(_line(element), f"the templateIDRef {quoted(reference)} names no template.")
        return reference

    def _keys_of(self, reference: str) -> dict[str, Key]:
        """What the attributes and the children of a parameter or a template say."""
        if (element := self.by_id.get(reference)) is None:
            return {}
        if reference not in self._keys:
            keys = self._keys[reference] = {
                name.lower(): Key(name, text, _line(child))
                for child in element
                for name, text in self._facts(child).items()
            }
            for name in ("multiplier", "offset"):
                if text := element.get(name, "").strip():
                    keys[name] = Key(name, text, _line(element))
            if access := element.get("access"):
                keys["accesstype"] = Key("access", _ACCESS.get(access, access), _line(element))
        return self._keys[reference]

    def _facts(self, element: Element) -> dict[str, str]:
        """What one child of a parameter says, under the names of the EDS's keys."""
        tag = _tag(element)
        if tag in _TYPE_CODES:
            return {"DataType": str(_TYPE_CODES[tag])}
        if tag in _KEYS_BY_ELEMENT:
            return {_KEYS_BY_ELEMENT[tag]: element.get("value", "")}
        if tag in ("label", "description"):
            return {"ParameterName" if tag == "label" else "Description": (element.text or "").strip()}
        if tag == "unit":
            # It may have a label in each language, and descriptions.
            label = min(
                element.iterfind("{*}label"), key=lambda each: each.get("lang") != "en", default=element
            )
            return {"Unit": (label.text or "").strip(), "Factor": element.get("multiplier", "")}
        if tag == "dataTypeIDRef":
            target = self.by_id.get(element.get("uniqueIDRef", ""))
            # The base type of an enum, a derived type or an array stands among its first children.
            tags = map(_tag, itertools.islice([] if target is None else target, 8))
            code = next((_TYPE_CODES[name] for name in tags if name in _TYPE_CODES), None)
            return {"DataType": str(code)} if code else {}
        if tag == "allowedValues":
            template = self._template(element)
            if template not in self._ranges:
                self._ranges[template] = _limits(self.by_id.get(template))
            return _limits(element) if len(element) else self._ranges[template]
        return {}

    def _first(self, tag: str) -> Element | None:
        return next(iter(self.by_tag[tag]), None)

    def _text(self, tag: str) -> str:
        element = self._first(tag)
        return "" if element is None else "".join(map(str, element.itertext())).strip()

    def _identifier(self, tag: str) -> int | None:
        """CiA 311 allows any text here, so one that is no number is no fault."""
        text = self._text(tag).lower()
        is_number = re.fullmatch("0x[0-9a-f]{1,8}|[0-9]{1,10}", text)
        return int(text, 16 if "x" in text else 10) if is_number else None

    def _device(self) -> DeviceInfo:
        features = self._attributes(self._first("CANopenGeneralFeatures"))
        master = self._attributes(self._first("CANopenMasterFeatures"))
        rates = (_kilobits(element.get("value", "")) for element in self.by_tag["supportedBaudRate"])
        return DeviceInfo(
            vendor_name=self._text("vendorName"),
            vendor_number=self._identifier("vendorID"),
            product_name=self._text("productName"),
            product_number=self._identifier("productID"),
            order_code=self._text("orderNumber"),
            bitrates=tuple(sorted(rate for rate in rates if rate)),
            boot_up_master=bool(master.number("bootUpMaster")),
            boot_up_slave=bool(features.number("bootUpSlave")),
            granularity=features.number("granularity") or 0,
            lss=bool(features.number("layerSettingServiceSlave")),
            rpdo_count=features.number("nrOfRxPDO"),
            tpdo_count=features.number("nrOfTxPDO"),
            line=features.line,
        )

    def _commissioning(self) -> Commissioning | None:
        if (element := self._first("deviceCommissioning")) is None:
            return None
        setup = self._attributes(element)
        rate = _kilobits(setup.text("actualBaudRate"))
        return Commissioning(
            setup.number("nodeID"), setup.text("nodeName"), rate, setup.text("networkName"), setup.line
        )
