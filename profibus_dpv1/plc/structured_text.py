"""What SCL for TIA Portal and IEC 61131-3 Structured Text share: one language in two spellings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

from profibus_dpv1.plc.data_block import DEVICE, HEADER, IMAGE, MAILBOX
from profibus_dpv1.plc.interface import Records
from profibus_dpv1.plc.language import Block, Scalar, Variable
from profibus_dpv1.plc.logic.supply import Supply
from profibus_dpv1.plc.program import Call, CyclicWord, OutputOf, Program, Source, Stored
from profibus_dpv1.plc.spelling import (
    SECTIONS,
    indented,
    listed,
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
from profibus_dpv1.plc.units import Declaration, Pou

STRUCTURES = (HEADER, IMAGE, MAILBOX, DEVICE)


def literal(value: Scalar, kind: str) -> str:
    """A constant of a type."""
    if kind in ("BOOL", "REAL"):
        return real(value) if kind == "REAL" else str(bool(value)).upper()
    return {"DINT": "{:d}", "WORD": "WORD#16#{:04X}", "DWORD": "DWORD#16#{:08X}"}[kind].format(value)


def declared(variable: Variable[Any]) -> Declaration:
    """The declaration of a block's variable."""
    initial = literal(variable.initial, variable.type) if variable.initial else ""
    comment = variable.comment + (f" in {variable.unit}" if variable.unit else "")
    return Declaration(variable.name, variable.type, comment, initial)


class Dialect(ABC):
    """The blocks in one spelling."""

    local: str
    symbol: str
    remark: str
    timer: str
    card_id: str
    card_id_comment: str
    attributes: tuple[str, ...] = ()
    begin: tuple[str, ...] = ()

    @abstractmethod
    def cyclic_word(self, word: CyclicWord) -> str: ...

    def card_input(self, name: str) -> Declaration:
        return Declaration(name, self.card_id, self.card_id_comment)

    def commented(self, line: str, comment: str) -> str:
        return f"{line} {self.remark.format(comment)}" if comment else line

    def declarations(self, variables: Iterable[Declaration]) -> Iterator[str]:
        for each in variables:
            initial = f" := {each.initial}" if each.initial else ""
            yield self.commented(f"    {each.name} : {each.type}{initial};", each.comment)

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

    def head(self, pou: Pou) -> Iterator[str]:
        yield from ("", f"{pou.keyword} {self.symbol.format(pou.name)}", *self.attributes)
        for keyword, variables in pou.sections.items():
            yield from (keyword, *self.declarations(variables), "END_VAR") if variables else ()

    def source(self, pou: Pou) -> Iterator[str]:
        yield from (*self.head(pou), *self.begin, *pou.body, f"END_{pou.keyword}")

    def _sections(self, block: type[Block]) -> dict[str, list[Declaration]]:
        return {
            keyword: [declared(each) for each in block.variables.values() if each.section == section]
            for section, keyword in SECTIONS.items()
        }

    def logic(self) -> Pou:
        """The block for one supply."""
        code = translate(Supply)
        constants = [
            Declaration(each.name, each.type, initial=literal(each.value, each.type))
            for each in code.constants
        ]
        body = [line for network in code.networks for line in ("", *self.statements(network))]
        return Pou(Supply.title, self._sections(Supply) | {"VAR CONSTANT": constants}, body)

    def adapter_sections(self) -> dict[str, list[Declaration]]:
        """The parameters of the block with the record calls."""
        sections = self._sections(Records)
        return sections | {"VAR_INPUT": [self.card_input("id"), *sections["VAR_INPUT"]]}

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

    def line_variables(self, program: Program) -> list[Declaration]:
        """The clock and the instances in the block that calls all devices of a line."""
        calls = [call for station in program.stations for call in program.calls(station)]
        instances = [Declaration(call.instance, self.symbol.format(call.block)) for call in calls]
        return [Declaration("clock", self.timer), Declaration("clock_ms", "DINT"), *instances]

    def line_calls(self, program: Program) -> Iterator[str]:
        """The calls of that block."""
        for station in program.stations:
            yield from ("", self.remark.format(station.title))
            for call in program.calls(station):
                yield from self._call(call, program)
