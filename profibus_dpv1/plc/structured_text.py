"""SCL for TIA Portal and IEC 61131-3 Structured Text: one language in two spellings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from profibus_dpv1.plc.data_block import DEVICE, HEADER, IMAGE, MAILBOX, Structure
from profibus_dpv1.plc.interface import Records
from profibus_dpv1.plc.language import Block, Scalar, Variable
from profibus_dpv1.plc.logic.supply import Supply
from profibus_dpv1.plc.program import Call, CyclicWord, OutputOf, Program, Source, Station, Stored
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


def literal(value: Scalar, kind: str) -> str:
    """A constant of a type."""
    if kind in ("BOOL", "REAL"):
        return real(value) if kind == "REAL" else str(bool(value)).upper()
    return {"DINT": "{:d}", "WORD": "WORD#16#{:04X}", "DWORD": "DWORD#16#{:08X}"}[kind].format(value)


class Dialect(ABC):
    """The sources in one spelling."""

    suffix: str
    local: str
    symbol: str
    remark: str
    timer: str
    card_id: str
    card_id_comment: str
    attributes: tuple[str, ...] = ()
    begin: tuple[str, ...] = ()

    @abstractmethod
    def data_type(self, structure: Structure) -> Iterator[str]: ...

    @abstractmethod
    def data_block(self, program: Program) -> Iterator[str]: ...

    @abstractmethod
    def cyclic_word(self, word: CyclicWord) -> str: ...

    @abstractmethod
    def instance(self, program: Program) -> Iterator[str]: ...

    def station_inputs(self, station: Station) -> Iterator[str]:
        yield self.commented(f"id_{station.identifier} : {self.card_id};", self.card_id_comment)

    def commented(self, line: str, comment: str) -> str:
        return f"{line} {self.remark.format(comment)}" if comment else line

    def declaration(self, variable: Variable[Any]) -> str:
        initial = f" := {literal(variable.initial, variable.type)}" if variable.initial else ""
        comment = variable.comment + (f" in {variable.unit}" if variable.unit else "")
        return self.commented(f"{variable.name} : {variable.type}{initial};", comment)

    def members(self, structure: Structure) -> Iterator[str]:
        return indented(self.declaration(member.variable) for member in structure.members.values())

    def expression(self, value: Expression, *, is_operand: bool = False) -> str:
        if not isinstance(value, Operation):
            if isinstance(value, Constant) and not value.name:
                return literal(value.value, value.type)
            return self.local.format(value.name)
        if "_TO_" in value.operator:
            return f"{value.operator}({self.expression(value.operands[0])})"
        operands = [self.expression(operand, is_operand=True) for operand in value.operands]
        if value.operator == "NOT":
            return f"NOT {operands[0]}"
        text = f" {value.operator} ".join(operands)
        return f"({text})" if is_operand else text

    def statements(self, statements: Iterable[Statement]) -> Iterator[str]:
        for statement in statements:
            match statement:
                case Comment(text):
                    yield self.remark.format(text)
                case Assignment(target, value):
                    yield f"{self.expression(target)} := {self.expression(value)};"
                case If():
                    yield from (*self._branches(statement, "IF"), "END_IF;")

    def _branches(self, statement: If, keyword: str) -> Iterator[str]:
        yield f"{keyword} {self.expression(statement.condition)} THEN"
        yield from indented(self.statements(statement.then))
        match statement.otherwise:
            case (If() as only,):
                yield from self._branches(only, "ELSIF")
            case (_, *_):
                yield from ("ELSE", *indented(self.statements(statement.otherwise)))

    def _head(self, name: str, sections: dict[str, Sequence[str]]) -> Iterator[str]:
        yield from ("", f"FUNCTION_BLOCK {self.symbol.format(name)}", *self.attributes)
        for keyword, lines in sections.items():
            yield from (keyword, *indented(lines), "END_VAR") if lines else ()

    def _sections(self, block: type[Block]) -> dict[str, Sequence[str]]:
        return {
            keyword: [self.declaration(each) for each in block.variables.values() if each.section == section]
            for section, keyword in SECTIONS.items()
        }

    def library(self) -> Iterator[str]:
        """The data types and the logic."""
        yield self.remark.format(ORIGIN)
        for structure in (HEADER, IMAGE, MAILBOX, DEVICE):
            yield from ("", *self.data_type(structure))
        code = translate(Supply)
        constants = [
            f"{each.name} : {each.type} := {literal(each.value, each.type)};" for each in code.constants
        ]
        yield from self._head(Supply.title, self._sections(Supply) | {"VAR CONSTANT": constants})
        yield from self.begin
        for network in code.networks:
            yield from ("", *self.statements(network))
        yield "END_FUNCTION_BLOCK"

    def adapter(self) -> Iterator[str]:
        """The block with the record calls."""
        sections = self._sections(Records)
        card = self.commented(f"id : {self.card_id};", self.card_id_comment)
        yield from self._head(Records.title, sections | {"VAR_INPUT": [card, *sections["VAR_INPUT"]]})
        yield from adapter_code(self.suffix)

    def _operand(self, source: Source, program: Program) -> str:
        match source:
            case Stored(part, name):
                return f"{self.symbol.format(program.data_name)}.{part.name}.{name}"
            case CyclicWord():
                return self.cyclic_word(source)
            case OutputOf(instance, name):
                return f"{self.local.format(instance)}.{name}"
        assert isinstance(source, Constant | Name)
        return self.expression(source)

    def _call(self, call: Call, program: Program) -> Iterator[str]:
        instance = self.local.format(call.instance)
        yield f"{instance}("
        yield from listed((f"{name} := {self._operand(each, program)}" for name, each in call.inputs), ");")
        yield from (
            f"{self._operand(target, program)} := {instance}.{name};" for name, target in call.outputs
        )

    def line_source(self, program: Program) -> Iterator[str]:
        """A line's data, the block that calls all its devices, and that block's instance."""
        yield from map(self.remark.format, preface(program, self.suffix))
        yield from ("", *self.data_block(program))
        calls = {station.title: program.calls(station) for station in program.stations}
        inputs = [self.commented("restart : BOOL;", RESTART)]
        inputs += [line for station in program.stations for line in self.station_inputs(station)]
        statics = [f"clock : {self.timer};", "clock_ms : DINT;"]
        statics += [
            f"{call.instance} : {self.symbol.format(call.block)};" for pair in calls.values() for call in pair
        ]
        yield from (*self._head(program.block_name, {"VAR_INPUT": inputs, "VAR": statics}), *self.begin)
        clock = self.local.format("clock")
        yield f"{clock}(IN := NOT {clock}.Q, PT := T#1D);"
        yield f"{self.local.format('clock_ms')} := TIME_TO_DINT({clock}.ET);"
        for title, pair in calls.items():
            yield from ("", self.remark.format(title))
            for call in pair:
                yield from self._call(call, program)
        yield from ("END_FUNCTION_BLOCK", *self.instance(program))


class Scl(Dialect):
    """For an S7-1200 or 1500. Nothing is optimised: a PC and the record calls need the bytes in order."""

    suffix, local, symbol, remark, timer = "scl", "#{}", '"{}"', "// {}", "TON_TIME"
    card_id, card_id_comment = "HW_IO", "The hardware identifier of the parameter channel, in slot 3"
    attributes = ("{ S7_Optimized_Access := 'FALSE' }", "VERSION : 1.0")
    begin = ("BEGIN",)

    def library(self) -> Iterator[str]:
        yield from (*super().library(), *self.adapter())

    def data_type(self, structure: Structure) -> Iterator[str]:
        yield from (f'TYPE "{structure.name}"', "VERSION : 1.0", "STRUCT", *self.members(structure))
        yield from ("END_STRUCT;", "END_TYPE")

    def data_block(self, program: Program) -> Iterator[str]:
        yield self.remark.format(f"TIA Portal numbers this block itself. For s7://, make it DB{program.db}.")
        yield from (f'DATA_BLOCK "{program.data_name}"', *self.attributes, "NON_RETAIN", "STRUCT")
        for part in program.parts.values():
            yield self.commented(f'    {part.name} : "{part.structure.name}";', part.comment)
        yield from ("END_STRUCT;", "BEGIN")
        for part in program.parts.values():
            for name, value in part.initial.items():
                yield f"    {part.name}.{name} := {literal(value, part.structure.members[name].variable.type)};"
        yield "END_DATA_BLOCK"

    def cyclic_word(self, word: CyclicWord) -> str:
        return f'"{word.station.tag(word.offset)}"'

    def instance(self, program: Program) -> Iterator[str]:
        yield from ("", f'DATA_BLOCK "{program.instance_name}"', *self.attributes, "NON_RETAIN")
        yield from (f'"{program.block_name}"', "BEGIN", "END_DATA_BLOCK")


class Iec(Dialect):
    """For any other PLC. The card's inputs come as bytes, since masters differ in how they order words."""

    suffix, local, symbol, remark, timer = "st", "{}", "{}", "(* {} *)", "TON"
    card_id, card_id_comment = "DWORD", "Your master's handle for the parameter channel, in slot 3"

    def data_type(self, structure: Structure) -> Iterator[str]:
        yield from (f"TYPE {structure.name} :", "STRUCT", *self.members(structure), "END_STRUCT;", "END_TYPE")

    def data_block(self, program: Program) -> Iterator[str]:
        yield from (f"TYPE {program.data_name}Type :", "STRUCT")
        for part in program.parts.values():
            members = part.structure.members
            values = [
                f"{name} := {literal(value, members[name].variable.type)}"
                for name, value in part.initial.items()
            ]
            initial = f" := ({', '.join(values)})" if values else ""
            yield self.commented(f"    {part.name} : {part.structure.name}{initial};", part.comment)
        yield from ("END_STRUCT;", "END_TYPE", "", "VAR_GLOBAL")
        yield from (f"    {program.data_name} : {program.data_name}Type;", "END_VAR")

    def station_inputs(self, station: Station) -> Iterator[str]:
        yield from super().station_inputs(station)
        array = f"io_{station.identifier} : ARRAY[0..{max(station.words.values()) + 1}] OF BYTE;"
        yield self.commented(array, "The card's inputs, as they come on the bus")

    def cyclic_word(self, word: CyclicWord) -> str:
        high, low = (f"BYTE_TO_WORD(io_{word.station.identifier}[{word.offset + n}])" for n in (0, 1))
        return f"SHL({high}, 8) OR {low}"

    def instance(self, program: Program) -> Iterator[str]:
        yield from ()
