"""STL sources for STEP 7 classic, in English mnemonics."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from profibus_dpv1.plc.interface import Records
from profibus_dpv1.plc.language import Block, Scalar, Variable
from profibus_dpv1.plc.logic.supply import Supply
from profibus_dpv1.plc.program import Call, CyclicWord, OutputOf, Program, Source, Stored
from profibus_dpv1.plc.spelling import (
    ORIGIN,
    RESTART,
    SECTIONS,
    adapter_code,
    indented,
    listed,
    preface,
    real,
)
from profibus_dpv1.plc.translate import (
    COMPARISONS,
    Assignment,
    Comment,
    Constant,
    Expression,
    If,
    Name,
    Operation,
    Statement,
    translate,
)

# A WORD is loaded with its high half clear, and a transfer to one takes the low half.
_CONVERSIONS = {"WORD_TO_DINT": [], "DINT_TO_WORD": [], "DINT_TO_REAL": ["DTR"], "REAL_TO_DINT": ["RND"]}
_LONGEST_TITLE = 64


def literal(value: Scalar, kind: str) -> str:
    """A constant of a type."""
    if kind in ("BOOL", "REAL"):
        return real(value) if kind == "REAL" else str(bool(value)).upper()
    return {"DINT": "L#{:d}", "WORD": "W#16#{:04X}", "DWORD": "DW#16#{:08X}"}[kind].format(value)


def _line(mnemonic: str, operand: str = "", comment: str = "", label: str = "") -> str:
    return f"{label:6}{mnemonic:6}{operand};" + (f" // {comment}" if comment else "")


def _is_one_load(value: Expression) -> bool:
    return not isinstance(value, Operation) or (
        value.operator in _CONVERSIONS and _is_one_load(value.operands[0])
    )


def _load(value: Expression) -> Iterator[str]:
    """Leaves a number in the first accumulator, or a comparison's result in the RLO."""
    if isinstance(value, Constant):
        yield _line("L", literal(value.value, value.type), value.name)
    elif isinstance(value, Name):
        yield _line("L", f"#{value.name}")
    elif value.operator in _CONVERSIONS:
        yield from _load(value.operands[0])
        yield from map(_line, _CONVERSIONS[value.operator])
    else:
        left, right = value.operands
        size = "R" if left.type == "REAL" else "D"
        special = {"MOD": "MOD", "AND": "AW" if left.type == "WORD" else "AD", "=": f"=={size}"}
        if _is_one_load(right):
            yield from (*_load(left), *_load(right))
        elif _is_one_load(left):
            yield from (*_load(right), *_load(left), _line("TAK"))
        else:
            raise TypeError(f"two accumulators cannot work out {value}")
        yield _line(special.get(value.operator, value.operator + size))


def _test(condition: Expression, mnemonic: str = "A") -> Iterator[str]:
    if isinstance(condition, Name):
        yield _line(mnemonic, f"#{condition.name}")
    elif isinstance(condition, Operation) and condition.operator == "NOT":
        yield from _test(condition.operands[0], mnemonic[0] if mnemonic[1:] else f"{mnemonic}N")
    else:
        yield from (_line(f"{mnemonic}("), *_evaluate(condition), _line(")"))


def _evaluate(condition: Expression) -> Iterator[str]:
    """Leaves a truth value in the RLO."""
    if isinstance(condition, Constant):
        yield _line("SET" if condition.value else "CLR")
    elif isinstance(condition, Name) or condition.operator == "NOT":
        yield from _test(condition)
    elif condition.operator in COMPARISONS.values():
        yield from _load(condition)
    else:
        for operand in condition.operands:
            yield from _test(operand, condition.operator[0])


def _statements(statements: Iterable[Statement], labels: Iterator[str]) -> Iterator[str]:
    for statement in statements:
        match statement:
            case Comment(text):
                yield f"// {text}"
            case Assignment(Name(name, "BOOL"), value):
                yield from (*_evaluate(value), _line("=", f"#{name}"))
            case Assignment(target, value):
                yield from (*_load(value), _line("T", f"#{target.name}"))
            case If(condition, then, otherwise):
                end = next(labels)
                yield from (*_evaluate(condition), _line("JCN", end), *_statements(then, labels))
                if otherwise:
                    other, end = end, next(labels)
                    yield from (_line("JU", end), _line("NOP", "0", label=f"{other}:"))
                    yield from _statements(otherwise, labels)
                yield _line("NOP", "0", label=f"{end}:")


def _declaration(variable: Variable[Any]) -> str:
    initial = f" := {literal(variable.initial, variable.type)}" if variable.initial else ""
    remark = variable.comment + (f" in {variable.unit}" if variable.unit else "")
    return f"{variable.name} : {variable.type}{initial};" + (f" // {remark}" if remark else "")


def _head(block: type[Block], title: str, *more_inputs: str) -> Iterator[str]:
    yield from ("", f'FUNCTION_BLOCK "{block.title}"', f"TITLE = {title}", "VERSION : 1.0")
    for section, keyword in SECTIONS.items():
        lines = [_declaration(each) for each in block.variables.values() if each.section == section]
        if lines:
            yield from (
                keyword,
                *indented([*more_inputs, *lines] if section == "input" else lines),
                "END_VAR",
            )


def library() -> Iterator[str]:
    """The logic and the adapter."""
    yield f"// {ORIGIN}"
    yield from (*_head(Supply, "One EA supply behind an IF-PB1"), "BEGIN")
    labels = (f"M{number:03}" for number in itertools.count(1))
    for first, *statements in translate(Supply).networks:
        assert isinstance(first, Comment)
        title, _, rest = first.text.partition(". ")
        if len(title) > _LONGEST_TITLE:
            title, rest = title.partition(":")[0], first.text
        yield from ("NETWORK", f"TITLE = {title}", *([f"// {rest}"] if rest else []))
        yield from _statements(statements, labels)
    yield "END_FUNCTION_BLOCK"
    yield from _head(Records, "Record calls for one IF-PB1", "id : DWORD; // The parameter channel's address")
    yield from adapter_code("awl")


def _operand(source: Source, program: Program) -> str:
    match source:
        case Constant(value, kind):
            return literal(value, kind)
        case Stored(part, name):
            return f'"{program.data_name}".{part.name}.{name}'
        case CyclicWord(station, offset):
            return f"PIW {station.io_address + offset}"
        case OutputOf(instance, name):
            return f"#{instance}_out.{name}"
    return f"#{source.name}"


def _passed_on(call: Call, calls: Iterable[Call]) -> list[OutputOf]:
    """A call's outputs that other calls take. They wait in a structure beside the instance."""
    sources = (source for other in calls for _, source in other.inputs)
    return [each for each in sources if isinstance(each, OutputOf) and each.instance == call.instance]


def _instances(calls: Sequence[Call]) -> Iterator[str]:
    for call in calls:
        outputs = (_declaration(Supply.variables[each.name]) for each in _passed_on(call, calls))
        yield from (f'{call.instance} : "{call.block}";', f"{call.instance}_out : STRUCT")
        yield from (*indented(outputs), "END_STRUCT;")


def _call(call: Call, calls: Sequence[Call], program: Program) -> Iterator[str]:
    parameters: dict[str, str] = {}
    copies: list[str] = []
    for name, place in [
        *call.inputs,
        *call.outputs,
        *((each.name, each) for each in _passed_on(call, calls)),
    ]:
        operand = _operand(place, program)
        if parameters.setdefault(name, operand) != operand:
            load, store = ("A", "=") if Supply.variables[name].type == "BOOL" else ("L", "T")
            copies += _line(load, parameters[name]), _line(store, operand)
    yield f"      CALL  #{call.instance} ("
    yield from indented(listed((f"{name} := {operand}" for name, operand in parameters.items()), ");"))
    yield from copies


def line_source(program: Program) -> Iterator[str]:
    """A line's data block, the block that calls all its devices, and that block's instance."""
    yield from (f"// {line}" for line in preface(program, "awl"))
    for station in (each for each in program.stations if each.output_address is None):
        yield (
            f"// The records of {station.title} go to input address {station.record_address}. "
            "If slot 3 has a lower output address, give it as output_address."
        )
    yield from ("", f'DATA_BLOCK "{program.data_name}"', "VERSION : 1.0", "STRUCT")
    for part in program.parts.values():
        members = indented(_declaration(member.variable) for member in part.structure.members.values())
        yield from indented([f"{part.name} : STRUCT // {part.comment}", *members, "END_STRUCT;"])
    yield from ("END_STRUCT;", "BEGIN")
    for part in program.parts.values():
        for name, value in part.initial.items():
            yield f"    {part.name}.{name} := {literal(value, part.structure.members[name].variable.type)};"
    yield from ("END_DATA_BLOCK", "", f'FUNCTION_BLOCK "{program.block_name}"', "VERSION : 1.0")
    yield from ("VAR_INPUT", f"    restart : BOOL; // {RESTART}")
    for station in program.stations:
        yield f"    id_{station.identifier} : DWORD; // The lower address of slot 3; bit 15 marks an output"
    yield from ("END_VAR", "VAR", '    clock : "TON";', "    clock_runs : BOOL;", "    clock_ends : BOOL;")
    yield from ("    clock_time : TIME;", "    clock_ms : DINT;")
    calls = {station.title: program.calls(station) for station in program.stations}
    yield from indented(line for pair in calls.values() for line in _instances(pair))
    yield from ("END_VAR", "BEGIN", "NETWORK", "TITLE = A clock in milliseconds")
    yield from (_line("AN", "#clock_ends"), _line("=", "#clock_runs"), "      CALL  #clock (")
    yield from indented(
        listed(["IN := #clock_runs", "PT := T#1D", "Q := #clock_ends", "ET := #clock_time"], ");")
    )
    yield from (_line("L", "#clock_time"), _line("T", "#clock_ms"))
    for title, pair in calls.items():
        yield from ("NETWORK", f"TITLE = {title[:_LONGEST_TITLE]}")
        for call in pair:
            yield from _call(call, pair, program)
    yield from ("END_FUNCTION_BLOCK", "", f'DATA_BLOCK "{program.instance_name}"', "VERSION : 1.0")
    yield from (f'"{program.block_name}"', "BEGIN")
    for station in program.stations:
        yield f"    id_{station.identifier} := {literal(station.record_address, 'DWORD')};"
    yield "END_DATA_BLOCK"
