"""What the writers of all three languages have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from importlib import resources
from typing import Any, ClassVar

from profibus_dpv1.plc.data_block import Structure
from profibus_dpv1.plc.interface import Records
from profibus_dpv1.plc.language import Block, Scalar, Section, Variable
from profibus_dpv1.plc.program import CyclicWord, OutputOf, Program, Source, Stored
from profibus_dpv1.plc.translate import Constant
from profibus_dpv1.plc.units import ByteArray, Declaration, Pou

_SECTIONS: dict[Section, str] = {"input": "VAR_INPUT", "output": "VAR_OUTPUT", "static": "VAR"}
LIBRARY = "ea_blocks"
ORIGIN = "Made by fieldbus export. Change the plant file and export again, rather than edit this."
RESTART = Declaration("restart", "BOOL", "TRUE in the first scan after the CPU has started")


def real(value: float) -> str:
    """A REAL constant, which must have a decimal point."""
    digits, mark, exponent = f"{value:.9g}".partition("e")
    return f"{digits if '.' in digits else f'{digits}.0'}{mark}{exponent}"


def indented(lines: Iterable[str]) -> Iterator[str]:
    return (f"    {line}" for line in lines)


def listed(parameters: Mapping[str, str]) -> list[str]:
    """The parameters of a call, one on each line, and the call's end."""
    *others, last = indented(f"{name} := {operand}" for name, operand in parameters.items())
    return [*(f"{line}," for line in others), f"{last});"]


def adapter_code(suffix: str) -> list[str]:
    """The part of the adapter that is written separately for each language."""
    return resources.files(__package__).joinpath(f"adapters/records.{suffix}").read_text("ascii").splitlines()


def ratings(program: Program) -> list[str]:
    """A line for each device, with the ratings that its code is scaled by."""
    return [f"dev_{each.identifier} is {each.title}, rated {each.ratings}." for each in program.stations]


class Writer(ABC):
    """Writes the sources of one language. The formats here are those of Siemens, which STL and SCL share."""

    suffix: str
    local, symbol, remark, output_of = "#{}", '"{}"', "// {}", "#{}.{}"
    whole_numbers: ClassVar[Mapping[str, str]]
    #: The input by which a record call names the card.
    card_id: Declaration
    #: The lines behind the name of a function block, behind that of a data block, and before a block's code.
    attributes: tuple[str, ...] = ()
    data_attributes: tuple[str, ...] = ()
    begin: tuple[str, ...] = ("BEGIN",)

    @abstractmethod
    def cyclic_word(self, word: CyclicWord) -> str:
        """The operand for a word of a card's inputs."""

    @classmethod
    def literal(cls, value: Scalar, kind: str) -> str:
        if kind in ("BOOL", "REAL"):
            return real(value) if kind == "REAL" else str(bool(value)).upper()
        return cls.whole_numbers[kind].format(value)

    def operand(self, source: Source, program: Program) -> str:
        match source:
            case Constant(value, kind):
                return self.literal(value, kind)
            case Stored(part, name):
                return f"{self.symbol.format(program.data_name)}.{part.name}.{name}"
            case CyclicWord():
                return self.cyclic_word(source)
            case OutputOf(instance, name):
                return self.output_of.format(instance, name)
        return self.local.format(source.name)

    def declared(self, variable: Variable[Any]) -> Declaration:
        initial = self.literal(variable.initial, variable.type) if variable.initial else ""
        comment = variable.comment + (f" in {variable.unit}" if variable.unit else "")
        return Declaration(variable.name, variable.type, comment, initial)

    def members(self, structure: Structure) -> list[Declaration]:
        return [self.declared(member.variable) for member in structure.members.values()]

    def sections(self, block: type[Block]) -> dict[str, list[Declaration]]:
        return {keyword: list(map(self.declared, block.section(name))) for name, keyword in _SECTIONS.items()}

    def adapter_sections(self) -> dict[str, list[Declaration]]:
        """The parameters of the block with the record calls."""
        sections = self.sections(Records)
        return sections | {"VAR_INPUT": [self.card_id, *sections["VAR_INPUT"]]}

    def declarations(self, variables: Iterable[Declaration]) -> Iterator[str]:
        for each in variables:
            comment = f" {self.remark.format(each.comment)}" if each.comment else ""
            if isinstance(each.type, str | ByteArray):
                initial = f" := {each.initial}" if each.initial else ""
                yield f"    {each.name} : {each.type}{initial};{comment}"
            else:
                yield from indented(
                    [f"{each.name} : STRUCT{comment}", *self.declarations(each.type), "END_STRUCT;"]
                )

    def structure(self, members: Iterable[Declaration]) -> list[str]:
        return ["STRUCT", *self.declarations(members), "END_STRUCT;"]

    def head(self, pou: Pou) -> Iterator[str]:
        yield from ("", f"{pou.keyword} {self.symbol.format(pou.name)}")
        yield from (f"TITLE = {pou.title}", *self.attributes) if pou.title else self.attributes
        for keyword, variables in pou.sections.items():
            yield from (keyword, *self.declarations(variables), "END_VAR") if variables else ()

    def source(self, pou: Pou) -> Iterator[str]:
        yield from (*self.head(pou), *self.begin, *pou.body, f"END_{pou.keyword}")

    def data_block(self, name: str, content: Iterable[str], values: Mapping[str, str]) -> Iterator[str]:
        yield from (f'DATA_BLOCK "{name}"', *self.data_attributes, *content, "BEGIN")
        yield from (f"    {variable} := {value};" for variable, value in values.items())
        yield "END_DATA_BLOCK"

    def start_values(self, program: Program) -> dict[str, str]:
        """The literal for each variable of a line's data that has a start value."""
        return {
            f"{part.name}.{name}": self.literal(value, part.structure.members[name].variable.type)
            for part in program.parts.values()
            for name, value in part.initial.items()
        }

    def preface(self, program: Program, *more: str) -> Iterator[str]:
        """The comment at the head of a line's source."""
        needs = f"It needs {LIBRARY}.{self.suffix}. Call {program.block_name} once in every scan."
        return map(self.remark.format, [ORIGIN, needs, *ratings(program), *program.notes, *more])
