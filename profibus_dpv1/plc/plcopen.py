"""The Structured Text's blocks as a project in PLCopen XML 2.01."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from lxml import etree

from profibus_dpv1.plc.iec import INSTANCE, INTERVAL, PRIORITY, RESOURCE, TASK, Iec, global_data
from profibus_dpv1.plc.program import Program
from profibus_dpv1.plc.spelling import ORIGIN, ratings
from profibus_dpv1.plc.units import ByteArray, Declaration, Pou

_PLCOPEN = "http://www.plcopen.org/xml/tc6_0201"
_XHTML = "http://www.w3.org/1999/xhtml"
_ELEMENTARY = {"BOOL", "BYTE", "WORD", "DWORD", "DINT", "REAL", "TIME"}
_POU_TYPES = {"FUNCTION_BLOCK": "functionBlock", "PROGRAM": "program"}
_SECTIONS = {
    "VAR_INPUT": "inputVars",
    "VAR_OUTPUT": "outputVars",
    "VAR_EXTERNAL": "externalVars",
    "VAR": "localVars",
    "VAR CONSTANT": "localVars",
}
_MAKER = "fieldbus-toolkit"
# The schema requires a date. It is fixed, so that the same plant always gives the same bytes.
_CREATED = "2000-01-01T00:00:00"


def _add(parent: etree._Element, path: str, /, **attributes: str) -> etree._Element:
    """Nested new elements. The last one gets the attributes and is returned."""
    for tag in path.split("/"):
        parent = etree.SubElement(parent, f"{{{_PLCOPEN}}}{tag}")
    for name, value in attributes.items():
        parent.set(name, value)
    return parent


def _add_text(parent: etree._Element, text: str) -> None:
    etree.SubElement(parent, f"{{{_XHTML}}}xhtml").text = etree.CDATA(text)


def _add_type(parent: etree._Element, kind: str | ByteArray | Sequence[Declaration]) -> None:
    if isinstance(kind, ByteArray):
        array = _add(parent, "array")
        _add(array, "dimension", lower="0", upper=str(kind.size - 1))
        _add(array, "baseType/BYTE")
    elif not isinstance(kind, str):
        _add_variables(_add(parent, "struct"), kind)
    elif kind in _ELEMENTARY:
        _add(parent, kind)
    else:
        _add(parent, "derived", name=kind)


def _add_variables(parent: etree._Element, variables: Iterable[Declaration]) -> None:
    for each in variables:
        variable = _add(parent, "variable", name=each.name)
        _add_type(_add(variable, "type"), each.type)
        if each.initial:
            _add(variable, "initialValue/simpleValue", value=each.initial)
        if each.comment:
            _add_text(_add(variable, "documentation"), each.comment)


def _add_pou(parent: etree._Element, pou: Pou) -> None:
    element = _add(parent, "pou", name=pou.name, pouType=_POU_TYPES[pou.keyword])
    interface = _add(element, "interface")
    for keyword, variables in pou.sections.items():
        if variables:
            constant = {"constant": "true"} if keyword.endswith("CONSTANT") else {}
            _add_variables(_add(interface, _SECTIONS[keyword], **constant), variables)
    _add_text(_add(element, "body/ST"), "\n".join(pou.body).strip() + "\n")


def _add_configuration(parent: etree._Element, program: Program, main: Pou) -> None:
    element, data = (
        _add(parent, "configuration", name=f"EA_{program.identifier}_Config"),
        global_data(program),
    )
    task = _add(
        _add(element, "resource", name=RESOURCE), "task", name=TASK, interval=INTERVAL, priority=PRIORITY
    )
    _add(task, "pouInstance", name=INSTANCE, typeName=main.name)
    _add_variables(_add(element, "globalVars", name=f"{data.name}Vars"), [data])


def project(program: Program) -> list[str]:
    """The lines of a file with all that one PROFIBUS line needs: types, blocks and a configuration."""
    iec = Iec()
    root = etree.Element(f"{{{_PLCOPEN}}}project", nsmap={None: _PLCOPEN, "xhtml": _XHTML})  # type: ignore[dict-item]
    _add(
        root,
        "fileHeader",
        companyName=_MAKER,
        productName=_MAKER,
        productVersion="1",
        creationDateTime=_CREATED,
    )
    header = _add(root, "contentHeader", name=f"EA_{program.identifier}")
    _add(header, "Comment").text = "\n".join([ORIGIN, *ratings(program), *program.notes])
    coordinates = _add(header, "coordinateInfo")
    for language in ("fbd", "ld", "sfc"):
        _add(coordinates, f"{language}/scaling", x="1", y="1")
    types = _add(root, "types")
    data_types, pous = _add(types, "dataTypes"), _add(types, "pous")
    for each in (*iec.library_types(), *iec.line_types(program)):
        _add_type(_add(_add(data_types, "dataType", name=each.name), "baseType"), each.type)
    main = iec.main(program)
    for pou in (iec.logic(), iec.adapter(), iec.line(program), main):
        _add_pou(pous, pou)
    _add_configuration(_add(root, "instances/configurations"), program, main)
    text = etree.tostring(root, encoding="utf-8", xml_declaration=True, pretty_print=True)
    return text.decode().splitlines()
