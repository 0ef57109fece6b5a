"""What SCL for TIA Portal and IEC 61131-3 Structured Text share: one language in two spellings."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import ClassVar

from profibus_dpv1.plc.data_block import DEVICE, HEADER, IMAGE, MAILBOX
from profibus_dpv1.plc.logic.supply import Supply
from profibus_dpv1.plc.program import Call, Program, Station
from profibus_dpv1.plc.spelling import Writer, indented, listed
from profibus_dpv1.plc.translate import (
    Assignment,
    Comment,
    Constant,
    Expression,
    If,
    Operation,
    Statement,
    translate,
)
from profibus_dpv1.plc.units import Declaration, Pou

STRUCTURES = (HEADER, IMAGE, MAILBOX, DEVICE)


class Dialect(Writer):
    """The blocks in one spelling."""

    whole_numbers: ClassVar = {"DINT": "{:d}", "WORD": "WORD#16#{:04X}", "DWORD": "DWORD#16#{:08X}"}
    timer: str

    def card_input(self, station: Station) -> Declaration:
        return replace(self.card_id, name=f"id_{station.identifier}")

    def parts(self, program: Program) -> list[Declaration]:
        """The members of a line's data."""
        parts = program.parts.values()
        return [
            Declaration(part.name, self.symbol.format(part.structure.name), part.comment) for part in parts
        ]

    def expression(self, value: Expression, *, is_operand: bool = False) -> str:
        if not isinstance(value, Operation):
            if isinstance(value, Constant) and not value.name:
                return self.literal(value.value, value.type)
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

    def logic(self) -> Pou:
        """The block for one supply."""
        code = translate(Supply)
        constants = [
            Declaration(each.name, each.type, initial=self.literal(each.value, each.type))
            for each in code.constants
        ]
        body = [line for network in code.networks for line in ("", *self.statements(network))]
        return Pou(Supply.title, self.sections(Supply) | {"VAR CONSTANT": constants}, body)

    def _call(self, call: Call, program: Program) -> Iterator[str]:
        instance = self.local.format(call.instance)
        yield f"{instance}("
        yield from listed({name: self.operand(each, program) for name, each in call.inputs.items()})
        yield from (f"{self.operand(target, program)} := {instance}.{name};" for name, target in call.outputs)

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
