"""Faults in a GSD file: what cannot be read, and what contradicts itself."""

from __future__ import annotations

from bisect import bisect_left

from fieldbus.errors import InputError
from fieldbus.files import StrPath, decode_text, read_bytes, within_limit
from fieldbus.findings import Finding, as_finding
from gsd.model import BAUD_RATES, Gsd, Module, spans_text
from gsd.parser import MAX_FILE_BYTES, parse
from gsd.reader import Reader

_REQUIRED = ("Vendor_Name", "Model_Name", "Protocol_Ident", "Station_Type")
_EXPECTED = ("Revision", "Hardware_Release", "Software_Release")
_EXPECTED_IF_MODULAR = ("Max_Module", "Max_Input_Len", "Max_Output_Len")


def check_file(path: StrPath) -> list[Finding]:
    """Find what cannot be read in a GSD file, and what contradicts itself.

    Args:
        path: The file.

    Returns:
        All errors and warnings, by line.

    Raises:
        InputError: The file cannot be read as text.
    """
    return check_content(path, read_bytes(path, MAX_FILE_BYTES))


def check_content(path: StrPath, data: bytes) -> list[Finding]:
    """As ``check_file``, for a file that has been read."""
    try:
        text = decode_text(within_limit(data, MAX_FILE_BYTES, path), path)
    except InputError as error:
        if error.line is None:
            raise
        return [as_finding(error, path)]
    reader = Reader(str(path))
    try:
        model = parse(text, reader)
    except InputError as error:
        reader.findings.append(as_finding(error, path))
    else:
        for rule in (_keywords, _baud_rates, _parameters, _modules, _slots):
            rule(model, reader)
    return sorted(reader.findings, key=lambda finding: finding.line)


def _line(model: Gsd, name: str = "Ident_Number") -> int:
    keyword = model.keyword(name)
    return 1 if keyword is None else keyword.line


def _keywords(model: Gsd, reader: Reader) -> None:
    expected = [*_EXPECTED, *([] if model.is_master else ["Min_Slave_Intervall"])]
    for name in (*_REQUIRED, *expected, *(_EXPECTED_IF_MODULAR if model.modular else ())):
        if model.get(name) is None:
            reader.remark(_line(model), f"{name} is missing.", "error" if name in _REQUIRED else "warning")
    for name in ("Ident_Number", *_REQUIRED, *expected, *_EXPECTED_IF_MODULAR):
        found = [keyword for keyword in model.keywords if keyword.name.lower() == name.lower()]
        if len({keyword.value for keyword in found}) > 1:
            message = f"{name} has another value in line {found[0].line}. The later one counts."
            reader.remark(found[-1].line, message)


def _baud_rates(model: Gsd, reader: Reader) -> None:
    if not model.baud_rates:
        reader.remark(_line(model), "no baud rate is supported. Add a line such as '19.2_supp = 1'.", "error")
    for name, rate in BAUD_RATES.items():
        if model.baud_rates.get(rate, 0) is None:
            reader.remark(_line(model, f"{name}_supp"), f"{name}_supp is set, but MaxTsdr_{name} is missing.")


def _parameters(model: Gsd, reader: Reader) -> None:
    for each in model.parameters.values():
        if not each.fits(each.default):
            message = f"the default {each.default} of {each.name!r} does not fit into {len(each.bits)} bits."
            reader.remark(each.line, message, "error")
        elif not each.allows(each.default):
            message = f"the default {each.default} of {each.name!r} is not among {spans_text(each.allowed)}."
            reader.remark(each.line, message)
    size, limit = len(model.block.constants), model.limits.user_parameters
    if size > limit:
        message = f"the station's parameters take {size} bytes, more than the limit of {limit}."
        reader.remark(_line(model, "Max_User_Prm_Data_Len"), message, "error")
    if model.dpv1 and 0 < size < 3:
        message = f"a DP-V1 slave's parameters start with 3 status bytes, but there are only {size}."
        reader.remark(_line(model, "DPV1_Slave"), message)


def _modules(model: Gsd, reader: Reader) -> None:
    if not model.modules and not model.is_master:
        reader.remark(_line(model), "the slave has no Module, so it cannot be configured from this file.")
    if model.modular and not model.limits.modules:
        reader.remark(
            _line(model, "Max_Module"), "a modular station with Max_Module = 0 takes no module.", "error"
        )
    firsts: dict[str, Module] = {}
    for module in model.modules:
        references = [] if module.reference is None else [f"reference {module.reference}"]
        for label in (f"name {module.name!r}", *references):
            if (first := firsts.setdefault(label, module)) is not module:
                reader.remark(module.line, f"the module {label} is also used in line {first.line}.")
        for what, size, limit in (
            ("input", module.inputs, model.limits.inputs),
            ("output", module.outputs, model.limits.outputs),
        ):
            if size > limit:
                message = f"{module.name!r} has {size} {what} bytes, but the station takes only {limit}."
                reader.remark(module.line, message)


def _slots(model: Gsd, reader: Reader) -> None:
    known = sorted({module.reference for module in model.modules if module.reference is not None})

    def exists(span: range) -> bool:
        return bisect_left(known, span.start) < bisect_left(known, span.stop)

    for slot in model.slots:
        if not exists(range(slot.default, slot.default + 1)):
            reader.remark(
                slot.line,
                f"the default of slot {slot.number} is module {slot.default}, which is missing.",
                "error",
            )
        elif not slot.allows(slot.default):
            reader.remark(slot.line, f"slot {slot.number} does not allow its own default, {slot.default}.")
        if missing := [span for span in slot.allowed if not exists(span)]:
            reader.remark(slot.line, f"slot {slot.number} allows missing modules: {spans_text(missing)}.")
