"""STL sources for STEP 7 classic, in English mnemonics."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import ClassVar

from profibus_dpv1.plc.interface import Records
from profibus_dpv1.plc.logic.supply import Supply
from profibus_dpv1.plc.program import Call, CyclicWord, OutputOf, Program
from profibus_dpv1.plc.spelling import ORIGIN, RESTART, Writer, adapter_code, indented, listed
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
from profibus_dpv1.plc.units import Declaration, Pou

# A WORD is loaded with its high half clear, and a transfer to one takes the low half.
_CONVERSIONS = {"WORD_TO_DINT": [], "DINT_TO_WORD": [], "DINT_TO_REAL": ["DTR"], "REAL_TO_DINT": ["RND"]}
_LONGEST_TITLE = 64
_CLOCK = {
    "clock": '"TON"',
    "clock_runs": "BOOL",
    "clock_ends": "BOOL",
    "clock_time": "TIME",
    "clock_ms": "DINT",
}
_CLOCK_PARAMETERS = {"IN": "#clock_runs", "PT": "T#1D", "Q": "#clock_ends", "ET": "#clock_time"}
_ID_COMMENT = "The lower address of slot 3; bit 15 marks an output"


def _line(mnemonic: str, operand: str = "", comment: str = "", label: str = "") -> str:
    return f"{label:6}{mnemonic:6}{operand};" + (f" // {comment}" if comment else "")


def _is_one_load(value: Expression) -> bool:
    return not isinstance(value, Operation) or (
        value.operator in _CONVERSIONS and _is_one_load(value.operands[0])
    )


def _load(value: Expression) -> Iterator[str]:
    """Leaves a number in the first accumulator, or a comparison's result in the RLO."""
    if isinstance(value, Constant):
        yield _line("L", Stl.literal(value.value, value.type), value.name)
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


def _networks() -> Iterator[str]:
    """The code of the block for one supply."""
    labels = (f"M{number:03}" for number in itertools.count(1))
    for first, *statements in translate(Supply).networks:
        assert isinstance(first, Comment)
        title, _, rest = first.text.partition(". ")
        if len(title) > _LONGEST_TITLE:
            title, rest = title.partition(":")[0], first.text
        yield from ("NETWORK", f"TITLE = {title}", *([f"// {rest}"] if rest else []))
        yield from _statements(statements, labels)


def _passed_on(call: Call, calls: Iterable[Call]) -> list[OutputOf]:
    """A call's outputs that other calls take. They wait in a structure beside the instance."""
    sources = (source for other in calls for source in other.inputs.values())
    return [each for each in sources if isinstance(each, OutputOf) and each.instance == call.instance]


def _call(instance: str, parameters: Mapping[str, str]) -> Iterator[str]:
    yield f"      CALL  #{instance} ("
    yield from indented(listed(parameters))


class Stl(Writer):
    """For an S7-300 or 400."""

    suffix, output_of = "awl", "#{}_out.{}"
    whole_numbers: ClassVar = {"DINT": "L#{:d}", "WORD": "W#16#{:04X}", "DWORD": "DW#16#{:08X}"}
    card_id = Declaration("id", "DWORD", "The parameter channel's address")
    attributes = data_attributes = ("VERSION : 1.0",)

    def cyclic_word(self, word: CyclicWord) -> str:
        return f"PIW {word.station.io_address + word.offset}"

    def library(self) -> Iterator[str]:
        """The logic and the adapter."""
        logic = Pou(
            Supply.title, self.sections(Supply), [*_networks()], title="One EA supply behind an IF-PB1"
        )
        adapter = Pou(Records.title, self.adapter_sections(), (), title="Record calls for one IF-PB1")
        yield from (
            self.remark.format(ORIGIN),
            *self.source(logic),
            *self.head(adapter),
            *adapter_code(self.suffix),
        )

    def _wired_call(self, call: Call, calls: Sequence[Call], program: Program) -> Iterator[str]:
        """A parameter takes one operand, so an output with several places is copied after the call."""
        parameters: dict[str, str] = {}
        copies: list[str] = []
        passed_on = [(each.name, each) for each in _passed_on(call, calls)]
        for name, place in [*call.inputs.items(), *call.outputs, *passed_on]:
            operand = self.operand(place, program)
            if parameters.setdefault(name, operand) != operand:
                load, store = ("A", "=") if Supply.variables[name].type == "BOOL" else ("L", "T")
                copies += _line(load, parameters[name]), _line(store, operand)
        yield from (*_call(call.instance, parameters), *copies)

    def _line_block(self, program: Program) -> Pou:
        inputs, variables = [RESTART], [Declaration(*each) for each in _CLOCK.items()]
        body = [
            "NETWORK",
            "TITLE = A clock in milliseconds",
            _line("AN", "#clock_ends"),
            _line("=", "#clock_runs"),
        ]
        body += [*_call("clock", _CLOCK_PARAMETERS), _line("L", "#clock_time"), _line("T", "#clock_ms")]
        for station in program.stations:
            inputs.append(Declaration(f"id_{station.identifier}", "DWORD", _ID_COMMENT))
            body += "NETWORK", f"TITLE = {station.title[:_LONGEST_TITLE]}"
            for call in (calls := program.calls(station)):
                outputs = [self.declared(Supply.variables[each.name]) for each in _passed_on(call, calls)]
                variables += (
                    Declaration(call.instance, f'"{call.block}"'),
                    Declaration(f"{call.instance}_out", outputs),
                )
                body += self._wired_call(call, calls, program)
        return Pou(program.block_name, {"VAR_INPUT": inputs, "VAR": variables}, body)

    def line_source(self, program: Program) -> Iterator[str]:
        """A line's data block, the block that calls all its devices, and that block's instance."""
        yield from self.preface(program)
        for station in (each for each in program.stations if each.output_address is None):
            yield (
                f"// The records of {station.title} go to input address {station.record_address}. "
                "If slot 3 has a lower output address, give it as output_address."
            )
        parts = [
            Declaration(part.name, self.members(part.structure), part.comment)
            for part in program.parts.values()
        ]
        yield from (
            "",
            *self.data_block(program.data_name, self.structure(parts), self.start_values(program)),
        )
        yield from self.source(self._line_block(program))
        ids = {
            f"id_{each.identifier}": self.literal(each.record_address, "DWORD") for each in program.stations
        }
        yield from ("", *self.data_block(program.instance_name, [f'"{program.block_name}"'], ids))
