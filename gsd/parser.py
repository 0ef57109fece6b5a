"""From a GSD file to the model: types the keywords and follows the references."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from fieldbus.errors import InputError
from fieldbus.files import StrPath, read_text
from fieldbus.findings import Finding, raise_first_error
from gsd import lexer
from gsd.identifiers import parse_identifiers
from gsd.model import BAUD_RATES, Dpv1, Gsd, Keyword, Limits, Module, Parameter, ParameterBlock
from gsd.reader import Reader
from gsd.sections import BlockSection, ModuleSection, ParameterSection
from gsd.set_prm import MAX_USER_PARAMETERS

MAX_FILE_BYTES = 16 * 2**20
MAX_DATA = 244
_ALARMS = ("Diagnostic", "Process", "Pull_Plug", "Status", "Update", "Manufacturer_Specific")


def load(path: StrPath) -> Gsd:
    """Read a GSD file in any language: .gsd, .gse, .gsg and so on.

    Args:
        path: The file.

    Returns:
        What the file says.

    Raises:
        InputError: The file cannot be read, or it has an error. The message names the line.
    """
    return loads(read_text(path, MAX_FILE_BYTES), str(path))


def loads(text: str, path: str = "<text>") -> Gsd:
    """Read the text of a GSD file.

    Args:
        text: The whole text.
        path: What messages call it.

    Returns:
        What the text says.

    Raises:
        InputError: The text has an error. The message names the line.
    """
    model, findings = parse(text, path)
    raise_first_error(findings)
    assert model is not None
    return model


def parse(text: str, path: str) -> tuple[Gsd | None, list[Finding]]:
    """As much of the model as can be read, and the faults met on the way, by line."""
    reader = Reader(path)
    model = None
    try:
        reader.read(text)
        model = _build(reader)
    except InputError as error:
        reader.findings.append(Finding(path, error.line or 1, "error", error.message))
    return model, sorted(reader.findings, key=lambda finding: finding.line)


class _Values:
    """Typed access to plain keywords. A value of the wrong type is reported."""

    def __init__(self, keywords: Iterable[Keyword], reader: Reader):
        self._keywords = {keyword.name.lower(): keyword for keyword in keywords}
        self._reader = reader

    def find(self, name: str) -> Keyword | None:
        return self._keywords.get(name.lower())

    def optional(self, name: str, high: int = 0xFFFF) -> int | None:
        keyword = self.find(name)
        if keyword is None:
            return None
        try:
            return lexer.number(str(keyword.value), 0, high)
        except InputError as error:
            self._reader.report(keyword.line, f"{keyword.name}: {error.message}")
            return None

    def number(self, name: str, default: int = 0) -> int:
        value = self.optional(name)
        return default if value is None else value

    def flag(self, name: str) -> bool:
        return bool(self.optional(name))

    def text(self, name: str) -> str:
        keyword = self.find(name)
        return "" if keyword is None else str(keyword.value)


def _build(reader: Reader) -> Gsd:
    station = reader.station
    values = _Values(station.keywords, reader)
    if values.find("Ident_Number") is None and not reader.errors:
        reader.report(station.line, "Ident_Number is missing. The file may have been cut off.")
    parameters = {number: _parameter(number, each, reader) for number, each in reader.parameters.items()}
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
        modular=values.flag("Modular_Station"),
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
        limits=_limits(values),
        dpv1=_dpv1(values) if values.flag("DPV1_Slave") else None,
        modules=tuple(_module(section, parameters, reader) for section in reader.modules),
        slots=tuple(reader.slots.slots),
        texts={number: section.texts for number, section in reader.texts.items()},
        parameters=parameters,
        block=_station_block(values, parameters, reader),
        diagnosis=station.diagnosis,
        diagnosis_by_type={number: each.diagnosis for number, each in reader.diagnosis_types.items()},
        channel_texts=station.channel_texts,
        keywords=tuple(station.keywords),
    )


def _limits(values: _Values) -> Limits:
    def limit(name: str, ceiling: int) -> int:
        return min(values.number(name, ceiling), ceiling)

    return Limits(
        modules=limit("Max_Module", MAX_DATA),
        inputs=limit("Max_Input_Len", MAX_DATA),
        outputs=limit("Max_Output_Len", MAX_DATA),
        data=limit("Max_Data_Len", 2 * MAX_DATA),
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


def _parameter(number: int, section: ParameterSection, reader: Reader) -> Parameter:
    if not section.type:
        reader.report(
            section.line, f"ExtUserPrmData {number} lacks its data type, such as 'Unsigned8 0 0-255'."
        )
    texts: Mapping[int, str] = {}
    reference = None
    if section.text_reference is not None:
        reference, line = section.text_reference
        if reference in reader.texts:
            texts = reader.texts[reference].texts
        else:
            reader.report(line, f"Prm_Text_Ref names PrmText {reference}, which the file does not define.")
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
    placed = []
    ends = [(offset + len(data), line) for offset, data, line in section.constants]
    for offset, number, line in section.references:
        if number in parameters:
            placed.append((offset, parameters[number]))
            ends.append((offset + parameters[number].size, line))
        else:
            reader.report(line, f"this names ExtUserPrmData {number}, which the file does not define.")
    end, line = max(ends, default=(0, 0))
    if length is not None and end > length:
        reader.report(line, f"this needs {end} parameter bytes, but Ext_Module_Prm_Data_Len is {length}.")
    constants = bytearray(max(end, length or 0))
    for offset, data, _ in section.constants:
        constants[offset : offset + len(data)] = data
    return ParameterBlock(bytes(constants), tuple(placed))


def _station_block(values: _Values, parameters: Mapping[int, Parameter], reader: Reader) -> ParameterBlock:
    """The Ext_ keywords replace User_Prm_Data, which a file with both keeps for the oldest tools."""
    length = values.optional("User_Prm_Data_Len", MAX_USER_PARAMETERS)
    data = b""
    if (keyword := values.find("User_Prm_Data")) and keyword.value != "":
        try:
            data = lexer.octets(str(keyword.value))
        except InputError as error:
            reader.report(keyword.line, f"{keyword.name}: {error.message}")
        if data and length is not None and length != len(data):
            message = f"User_Prm_Data has {len(data)} bytes, but User_Prm_Data_Len is {length}, which counts."
            reader.report(keyword.line, message, "warning")
    if reader.station.constants or reader.station.references:
        return _block(reader.station, None, parameters, reader)
    return ParameterBlock(data if length is None else data[:length].ljust(length, b"\0"))


def _module(section: ModuleSection, parameters: Mapping[int, Parameter], reader: Reader) -> Module:
    values = _Values(section.keywords, reader)
    try:
        identifiers = parse_identifiers(section.config)
    except InputError as error:
        reader.report(section.line, error.message)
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
