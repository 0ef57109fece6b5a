"""SCL for TIA Portal."""

from __future__ import annotations

from collections.abc import Iterator

from profibus_dpv1.plc.interface import Records
from profibus_dpv1.plc.program import CyclicWord, Program
from profibus_dpv1.plc.spelling import ORIGIN, RESTART, adapter_code, preface
from profibus_dpv1.plc.structured_text import STRUCTURES, Dialect, declared, literal
from profibus_dpv1.plc.units import Declaration, Pou


class Scl(Dialect):
    """For an S7-1200 or 1500. Nothing is optimised: a PC and the record calls need the bytes in order."""

    local, symbol, remark, timer = "#{}", '"{}"', "// {}", "TON_TIME"
    card_id, card_id_comment = "HW_IO", "The hardware identifier of the parameter channel, in slot 3"
    attributes = ("{ S7_Optimized_Access := 'FALSE' }", "VERSION : 1.0")
    begin = ("BEGIN",)

    def library(self) -> Iterator[str]:
        """The data types, the logic and the adapter."""
        yield self.remark.format(ORIGIN)
        for structure in STRUCTURES:
            yield from ("", f'TYPE "{structure.name}"', "VERSION : 1.0", "STRUCT")
            yield from self.declarations(declared(each.variable) for each in structure.members.values())
            yield from ("END_STRUCT;", "END_TYPE")
        yield from self.source(self.logic())
        yield from (*self.head(Pou(Records.title, self.adapter_sections(), ())), *adapter_code("scl"))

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

    def line_source(self, program: Program) -> Iterator[str]:
        """A line's data, the block that calls all its devices, and that block's instance."""
        yield from map(self.remark.format, preface(program, "scl"))
        yield from ("", *self.data_block(program))
        inputs = [Declaration("restart", "BOOL", RESTART)]
        inputs += [self.card_input(f"id_{station.identifier}") for station in program.stations]
        # On an S7, a TIME counts milliseconds.
        clock = ["#clock(IN := NOT #clock.Q, PT := T#1D);", "#clock_ms := TIME_TO_DINT(#clock.ET);"]
        sections = {"VAR_INPUT": inputs, "VAR": self.line_variables(program)}
        yield from self.source(Pou(program.block_name, sections, [*clock, *self.line_calls(program)]))
        yield from ("", f'DATA_BLOCK "{program.instance_name}"', *self.attributes, "NON_RETAIN")
        yield from (f'"{program.block_name}"', "BEGIN", "END_DATA_BLOCK")
