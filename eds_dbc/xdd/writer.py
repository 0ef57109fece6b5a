"""Write XDD files (CiA 311), in the layout that CANopenEditor saves."""

from __future__ import annotations

import re

from lxml import etree

from eds_dbc.dictionary.model import Dictionary, DictionaryObject, Entry, ObjectType
from eds_dbc.eds.writer import CREATOR, FILE_DATE, dummy_usage, legend, value_text
from eds_dbc.xdd.words import ACCESS_WORDS, IEC_TYPES

Element = etree._Element

_CANOPEN = "http://www.canopen.org/xml/1.1"
_SCHEMA_INSTANCE = "http://www.w3.org/2001/XMLSchema-instance"
_NOT_XML = re.compile("[^\t\n\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


class XddWriter:
    """One dictionary's XDD, built once for all the devices of a model."""

    def __init__(self, dictionary: Dictionary):
        namespaces = {"co": _CANOPEN, "xsi": _SCHEMA_INSTANCE}
        self._root = etree.Element(f"{{{_CANOPEN}}}ISO15745ProfileContainer", nsmap=namespaces)
        device = _profile(self._root, "Device", "CANopen device profile")
        network = _profile(self._root, "CommunicationNetwork", "CANopen communication network profile")
        _device(device, dictionary)
        _network(network, dictionary)
        self._bodies = (device, network)

    def write(self, file_name: str) -> bytes:
        """The content of the file of this name, in UTF-8."""
        for body in self._bodies:
            body.set("fileName", _NOT_XML.sub(" ", file_name))
        return etree.tostring(self._root, encoding="utf-8", xml_declaration=True, pretty_print=True)


def _add(parent: Element, tag: str, text: str | None = None, /, **attributes: object) -> Element:
    """Add a child. The schema's global elements are written ``co:name``; its local ones have no namespace."""
    child = etree.SubElement(parent, tag.replace("co:", f"{{{_CANOPEN}}}"))
    child.text = text and _NOT_XML.sub(" ", text)
    for name, value in attributes.items():
        if value is not None:
            child.set(name, str(value).lower() if isinstance(value, bool) else _NOT_XML.sub(" ", str(value)))
    return child


def _profile(root: Element, kind: str, title: str) -> Element:
    profile = _add(root, "co:ISO15745Profile")
    header = _add(profile, "ProfileHeader")
    _add(header, "ProfileIdentification", title)
    _add(header, "ProfileRevision", "1.1")
    _add(header, "ProfileName")
    _add(header, "ProfileSource")
    _add(header, "ProfileClassID", kind)
    reference = _add(header, "ISO15745Reference")
    _add(reference, "ISO15745Part", "1")
    _add(reference, "ISO15745Edition", "1")
    _add(reference, "ProfileTechnology", "CANopen")
    body = _add(
        profile,
        "ProfileBody",
        formatName="CANopen",
        formatVersion="1.0",
        fileName="",
        fileCreator=CREATOR,
        fileCreationDate=FILE_DATE.isoformat(),
        fileVersion="1",
        supportedLanguages="en",
    )
    body.set(f"{{{_SCHEMA_INSTANCE}}}type", f"co:ProfileBody_{kind}_CANopen")
    return body


def _objects(dictionary: Dictionary) -> list[DictionaryObject]:
    return [obj for _, obj in sorted(dictionary.objects.items()) if obj.entries]


def _entries(obj: DictionaryObject) -> list[Entry]:
    return [entry for _, entry in sorted(obj.entries.items())]


def _object_id(obj: DictionaryObject) -> str:
    return f"UID_OBJ_{obj.index:04X}"


def _entry_id(entry: Entry, kind: str = "SUB") -> str:
    return f"UID_{kind}_{entry.index:04X}{entry.subindex:02X}"


def _add_type(parent: Element, entry: Entry) -> None:
    _add(parent, IEC_TYPES.get(entry.type.name, IEC_TYPES["OCTET_STRING"])[0])


def _device(body: Element, dictionary: Dictionary) -> None:
    device = dictionary.device
    identity = _add(body, "co:DeviceIdentity")
    _add(identity, "co:vendorName", device.vendor_name)
    if device.vendor_number is not None:
        _add(identity, "co:vendorID", f"0x{device.vendor_number:08X}")
    _add(identity, "co:productName", device.product_name)
    if device.product_number is not None:
        _add(identity, "co:productID", f"0x{device.product_number:08X}")
    if dictionary.description:
        _add(_add(identity, "co:productText"), "description", dictionary.description, lang="en")
    if device.order_code:
        _add(identity, "co:orderNumber", device.order_code)

    capabilities = _add(_add(body, "co:DeviceFunction"), "co:capabilities")
    characteristic = _add(_add(capabilities, "co:characteristicsList"), "co:characteristic")
    _add(_add(characteristic, "co:characteristicName"), "label", "Notes", lang="en")
    for comment in dictionary.comments or ("none",):
        _add(_add(characteristic, "co:characteristicContent"), "label", comment, lang="en")

    process = _add(body, "co:ApplicationProcess")
    types = _add(process, "co:dataTypeList")
    parameters = _add(process, "co:parameterList")
    for obj in _objects(dictionary):
        if not obj.type.has_subindices:
            _parameter(parameters, _object_id(obj), obj.entries[0])
            continue
        parameter = _add(parameters, "co:parameter", uniqueID=_object_id(obj))
        _add_labels(parameter, obj.name, obj.description)
        _add(parameter, "co:dataTypeIDRef", uniqueIDRef=_compound_type(types, obj))
        for entry in _entries(obj):
            _parameter(parameters, _entry_id(entry), entry)
    if not len(types):
        process.remove(types)


def _compound_type(types: Element, obj: DictionaryObject) -> str:
    """Declare an array's or a record's type, and return its ID."""
    entries = _entries(obj)
    if obj.type is ObjectType.ARRAY:
        unique_id = f"UID_ARR_{obj.index:04X}"
        array = _add(types, "co:array", name=obj.name, uniqueID=unique_id)
        _add(array, "co:subrange", lowerLimit=0, upperLimit=entries[-1].subindex)
        _add_type(array, entries[-1])
    else:
        unique_id = f"UID_REC_{obj.index:04X}"
        record = _add(types, "co:struct", name=obj.name, uniqueID=unique_id)
        for entry in entries:
            member = _add(record, "co:varDeclaration", name=entry.name, uniqueID=_entry_id(entry, "RECSUB"))
            _add_type(member, entry)
    return unique_id


def _add_labels(parent: Element, name: str, description: str) -> None:
    _add(parent, "label", name, lang="en")
    if description:
        _add(parent, "description", description, lang="en")


def _parameter(parameters: Element, unique_id: str, entry: Entry) -> None:
    parameter = _add(parameters, "co:parameter", uniqueID=unique_id, access=ACCESS_WORDS.get(entry.access))
    for name, number, neutral in (("offset", entry.offset, 0), ("multiplier", entry.factor, 1)):
        if number != neutral:
            parameter.set(name, f"{number:.15g}")
    _add_labels(parameter, entry.name, legend(entry))
    _add_type(parameter, entry)
    if entry.default is not None:
        _add(parameter, "co:defaultValue", value=value_text(entry, entry.default))
    if entry.low is not None and entry.high is not None:
        limits = _add(_add(parameter, "co:allowedValues"), "co:range")
        _add(limits, "minValue", value=value_text(entry, entry.low))
        _add(limits, "maxValue", value=value_text(entry, entry.high))
    if entry.unit:
        _add(_add(parameter, "co:unit", multiplier=1), "label", entry.unit, lang="en")


def _network(body: Element, dictionary: Dictionary) -> None:
    device = dictionary.device
    layers = _add(body, "ApplicationLayers")
    listing = _add(layers, "co:CANopenObjectList")
    for obj in _objects(dictionary):
        head = {"index": f"{obj.index:04X}", "name": obj.name, "objectType": int(obj.type)}
        if not obj.type.has_subindices:
            _add(listing, "CANopenObject", **head, **_attributes(obj.entries[0]), uniqueIDRef=_object_id(obj))
            continue
        parent = _add(
            listing, "CANopenObject", **head, uniqueIDRef=_object_id(obj), subNumber=len(obj.entries)
        )
        for entry in _entries(obj):
            head = {"subIndex": f"{entry.subindex:02X}", "name": entry.name, "objectType": 7}
            _add(parent, "CANopenSubObject", **head, **_attributes(entry), uniqueIDRef=_entry_id(entry))
    dummies = _add(layers, "dummyUsage")
    for name, is_used in dummy_usage(dictionary).items():
        _add(dummies, "dummy", entry=f"{name}={is_used:d}")

    rates = _add(_add(_add(body, "TransportLayers"), "PhysicalLayer"), "baudRate")
    for bitrate in sorted(device.bitrates):
        _add(rates, "supportedBaudRate", value=f"{bitrate // 1000} Kbps")

    management = _add(body, "NetworkManagement")
    _add(
        management,
        "CANopenGeneralFeatures",
        granularity=device.granularity,
        nrOfRxPDO=device.rpdo_count,
        nrOfTxPDO=device.tpdo_count,
        bootUpSlave=device.boot_up_slave,
        layerSettingServiceSlave=device.lss,
    )
    _add(management, "CANopenMasterFeatures", bootUpMaster=device.boot_up_master)


def _attributes(entry: Entry) -> dict[str, object]:
    """The entry's facts once more, for readers that do not follow ``uniqueIDRef``."""
    values = {"lowLimit": entry.low, "highLimit": entry.high, "defaultValue": entry.default}
    mapping = {"ro": "TPDO", "const": "TPDO", "rwr": "TPDO", "wo": "RPDO", "rww": "RPDO"}
    return {
        "dataType": f"{entry.type.code:04X}",
        "accessType": "rw" if entry.access.startswith("rw") else entry.access,
        **{name: value_text(entry, value) for name, value in values.items() if value is not None},
        "PDOmapping": mapping.get(entry.access, "optional") if entry.mappable else "no",
        "objFlags": f"{entry.flags:04X}" if entry.flags else None,
    }
