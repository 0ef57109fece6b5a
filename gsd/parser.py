"""From a GSD file to the model: types the keywords and follows the references."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Mapping

from fieldbus.errors import InputError
from fieldbus.files import StrPath, read_text
from gsd import lexer
from gsd.identifiers import parse_identifiers
from gsd.model import BAUD_RATES, Dpv1, Gsd, Keyword, Limits, Module, Parameter, ParameterBlock
from gsd.reader import Reader
from gsd.sections import BlockSection, ModuleSection, ParameterSection
from gsd.set_prm import MAX_USER_PARAMETERS

MAX_FILE_BYTES = 16 * 2**20
MAX_DATA = 244
#: A wrong value of one of these can change the configuration.
_DECISIVE = ("Modular_Station", "Preset", "Ext_Module_Prm_Data_Len", "User_Prm_Data_Len", "DPV1_Slave")
_BARE_HEX = re.compile(r"(?i)(?:16#|0x(?=\w+h))?([0-9a-f]{1,5})h?")
_NUMBER_AND_REMARK = re.compile(r"(\w++)(?:\s*+(?://|/\*|[(,:]\s*+$)|\s++[^\d\s]).*")
_ALARMS = ("Diagnostic", "Process", "Pull_Plug", "Status", "Update", "Manufacturer_Specific")


def load(path: StrPath, *, strict: bool = False) -> Gsd:
    """Read a GSD file in any language: .gsd, .gse, .gsg and so on.

    Args:
        path: The file.
        strict: Whether a line that must be left out or mended raises. Otherwise one warning is logged.

    Returns:
        What the file says.

    Raises:
        InputError: The file cannot be opened, is no GSD or has no ident number, or ``strict`` refuses a line.
    """
    return loads(read_text(path, MAX_FILE_BYTES), str(path), strict=strict)


def loads(text: str, path: str = "<text>", *, strict: bool = False) -> Gsd:
    """Read the text of a GSD file.

    Args:
        text: The whole text.
        path: What messages call it.
        strict: Whether a line that must be left out or mended raises. Otherwise one warning is logged.

    Returns:
        What the text says.

    Raises:
        InputError: The text is no GSD or has no ident number, or ``strict`` refuses a line.
    """
    model = parse(text, Reader(path))
    if model.findings:
        first = min(
            model.findings, key=lambda finding: (not strict and finding.severity != "error", finding.line)
        )
        others = len(model.findings) - 1
        message = first.message + (f" ({others} more: run 'fieldbus check'.)" if others else "")
        if strict:
            raise InputError(message, path, first.line)
        logging.getLogger("fieldbus").warning("%s:%d: %s", path, first.line, message)
    return model


class _Values:
    """Typed access to plain keywords. A value of the wrong type is reported."""

    def __init__(self, keywords: Iterable[Keyword], reader: Reader):
        self._keywords = {keyword.name.lower(): keyword for keyword in keywords}
        self._reader = reader

    def find(self, name: str) -> Keyword | None:
        return self._keywords.get(name.lower())

    def optional(self, name: str, high: int = 0xFFFF) -> int | None:
        if (keyword := self.find(name)) is None:
            return None
        if isinstance(keyword.value, int) and 0 <= keyword.value <= high:
            return keyword.value
        text = str(keyword.value)
        if name == "Ident_Number" and (bare := _BARE_HEX.fullmatch(text)) and not text.isdigit():
            text = f"0x{bare[1]}"
            self._reader.warn(keyword.line, f"{keyword.name}: we read {text}.")
        remark = _NUMBER_AND_REMARK.fullmatch(text)
        try:
            value = lexer.number(remark[1] if remark else text, 0, high)
        except InputError as error:
            if name == "Ident_Number":
                raise InputError(f"{name}: {error.message}", self._reader.path, keyword.line) from None
            message = f"{keyword.name}: {error.message} The line is left out."
            self._reader.report(keyword.line, message, "error" if name in _DECISIVE else "warning")
            return None
        if remark:
            self._reader.warn(
                keyword.line, f"{keyword.name}: the value is read as {value}. A comment starts with ';'."
            )
        return value

    def number(self, name: str, default: int = 0) -> int:
        value = self.optional(name)
        return default if value is None else value

    def flag(self, name: str) -> bool:
        return bool(self.optional(name))

    def text(self, name: str) -> str:
        keyword = self.find(name)
        return "" if keyword is None else str(keyword.value)


def parse(text: str, reader: Reader) -> Gsd:
    """The model of a text. ``reader`` keeps the findings, even if the text is refused."""
    reader.read(text)
    station = reader.station
    values = _Values(station.keywords, reader)
    if values.find("Ident_Number") is None:
        raise InputError(
            "Ident_Number is missing. The file may have been cut off.", reader.path, station.line
        )
    found = {number: _parameter(number, each, reader) for number, each in reader.parameters.items()}
    parameters = {number: each for number, each in found.items() if each}
    modular = values.flag("Modular_Station")
    return Gsd(
        path=reader.path,
        ident=values.number("Ident_Number"),
        vendor=values.text("Vendor_Name"),
        model=values.text("Model_Name"),
        revision=values.text("Revision"),
        hardware_release=values.text("Hardware_Release"),
        software_release=values.text("Software_Release"),
        order_number=values.text("OrderNumber"),
        gsd_revision=values.number("GSD_Revision"),
        is_master=values.flag("Station_Type"),
        modular=modular,
        first_slot=values.number("Modul_Offset", 1),
        sync=values.flag("Sync_Mode_supp"),
        freeze=values.flag("Freeze_Mode_supp"),
        fail_safe=values.flag("Fail_Safe"),
        baud_rates={
            rate: values.optional(f"MaxTsdr_{name}")
            for name, rate in BAUD_RATES.items()
            if values.flag(f"{name}_supp")
        },
        min_slave_interval=values.number("Min_Slave_Intervall") / 10_000,
        limits=_limits(values, modular),
        dpv1=_dpv1(values) if values.flag("DPV1_Slave") else None,
        modules=tuple(_module(section, parameters, reader) for section in reader.modules),
        slots=tuple(reader.slots.slots),
        texts={number: section.texts for number, section in reader.texts.items()},
        parameters=parameters,
        block=_station_block(values, parameters, reader),
        diagnosis=station.diagnosis,
        diagnosis_by_type=reader.diagnosis_types,
        channel_texts=station.channel_texts,
        keywords=tuple(station.keywords),
        # This comes last, since the arguments above add findings.
        findings=tuple(sorted(reader.odd, key=lambda finding: finding.line)),
    )


def _limits(values: _Values, modular: bool) -> Limits:
    def limit(name: str, ceiling: int) -> int:
        return min(values.number(name, ceiling), ceiling)

    def module_limit(name: str, ceiling: int) -> int:
        """These keywords are for modular stations. A compact one may fill them with 0."""
        return limit(name, ceiling) or (0 if modular else ceiling)

    return Limits(
        modules=module_limit("Max_Module", MAX_DATA),
        inputs=module_limit("Max_Input_Len", MAX_DATA),
        outputs=module_limit("Max_Output_Len", MAX_DATA),
        data=module_limit("Max_Data_Len", 2 * MAX_DATA),
        user_parameters=limit("Max_User_Prm_Data_Len", MAX_USER_PARAMETERS),
        diagnosis=limit("Max_Diag_Data_Len", MAX_DATA),
    )


def _dpv1(values: _Values) -> Dpv1:
    def seconds(name: str) -> float | None:
        ticks = values.optional(name)
        return None if ticks is None else ticks / 100

    return Dpv1(
        class1=values.flag("C1_Read_Write_supp"),
        class1_max_data=values.optional("C1_Max_Data_Len"),
        class1_timeout=seconds("C1_Response_Timeout"),
        class2=values.flag("C2_Read_Write_supp"),
        class2_max_data=values.optional("C2_Max_Data_Len"),
        class2_timeout=seconds("C2_Response_Timeout"),
        alarms=tuple(name.lower() for name in _ALARMS if values.flag(f"{name}_Alarm_supp")),
    )


def _parameter(number: int, section: ParameterSection, reader: Reader) -> Parameter | None:
    if not section.is_complete:
        if section.fault is None:
            example = "such as 'Unsigned8 0 0-255'"
            reader.warn(section.line, f"ExtUserPrmData {number} lacks its data type and default, {example}.")
        return None
    texts: Mapping[int, str] = {}
    reference = None
    if section.text_reference is not None:
        reference, line = section.text_reference
        if reference in reader.texts:
            texts = reader.texts[reference].texts
        else:
            reader.warn(line, f"Prm_Text_Ref names PrmText {reference}, which the file does not define.")
    size = (section.bits.stop + 7) // 8
    return Parameter(
        number,
        section.name,
        section.type,
        size,
        section.bits,
        section.default,
        section.allowed,
        reference,
        texts,
        section.line,
    )


def _block(
    section: BlockSection, length: int | None, parameters: Mapping[int, Parameter], reader: Reader
) -> ParameterBlock:
    placed, fault = [], section.fault
    ends = [(offset + len(data), line) for offset, data, line in section.constants]
    for offset, number, line in section.references:
        if number in parameters:
            placed.append((offset, parameters[number]))
            ends.append((offset + parameters[number].size, line))
        else:
            why = "cannot be read" if number in reader.parameters else "the file does not define"
            finding = reader.report(line, f"this names ExtUserPrmData {number}, which {why}.")
            fault = fault or finding
    end, line = max(ends, default=(0, 0))
    if length is not None and end > length:
        reader.report(line, f"this needs {end} parameter bytes, but Ext_Module_Prm_Data_Len is {length}.")
    constants = bytearray(max(end, length or 0))
    for offset, data, _ in section.constants:
        constants[offset : offset + len(data)] = data
    return ParameterBlock(bytes(constants), tuple(placed), fault)


def _station_block(values: _Values, parameters: Mapping[int, Parameter], reader: Reader) -> ParameterBlock:
    """The Ext_ keywords replace User_Prm_Data, which a file with both keeps for the oldest tools."""
    length = values.optional("User_Prm_Data_Len", MAX_USER_PARAMETERS)
    data, fault = b"", reader.station.fault
    if (keyword := values.find("User_Prm_Data")) and keyword.value != "":
        try:
            data = lexer.octets(str(keyword.value))
        except InputError as error:
            fault = reader.report(keyword.line, f"{keyword.name}: {error.message}")
        if data and length is not None and length != len(data):
            message = f"User_Prm_Data has {len(data)} bytes, but User_Prm_Data_Len is {length}, which counts."
            reader.remark(keyword.line, message)
    if reader.station.constants or reader.station.references:
        return _block(reader.station, None, parameters, reader)
    return ParameterBlock(data if length is None else data[:length].ljust(length, b"\0"), (), fault)


def _module(section: ModuleSection, parameters: Mapping[int, Parameter], reader: Reader) -> Module:
    values = _Values(section.keywords, reader)
    try:
        identifiers = parse_identifiers(section.config)
    except InputError as error:
        section.fault = reader.report(section.line, error.message)
        identifiers = ()
    length = values.optional("Ext_Module_Prm_Data_Len", MAX_USER_PARAMETERS)
    return Module(
        name=section.name,
        config=section.config,
        identifiers=identifiers,
        reference=section.reference,
        preset=values.flag("Preset"),
        info=values.text("Info_Text"),
        block=_block(section, length, parameters, reader),
        channel_texts=section.channel_texts,
        keywords=tuple(section.keywords),
        line=section.line,
    )
