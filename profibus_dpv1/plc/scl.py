"""SCL for TIA Portal."""

from __future__ import annotations

from collections.abc import Iterator

from profibus_dpv1.plc.interface import Records
from profibus_dpv1.plc.program import CyclicWord, Program
from profibus_dpv1.plc.spelling import ORIGIN, RESTART, adapter_code
from profibus_dpv1.plc.structured_text import STRUCTURES, Dialect
from profibus_dpv1.plc.units import Declaration, Pou


class Scl(Dialect):
    """For an S7-1200 or 1500. Nothing is optimised: a PC and the record calls need the bytes in order."""

    suffix, timer = "scl", "TON_TIME"
    card_id = Declaration("id", "HW_IO", "The hardware identifier of the parameter channel, in slot 3")
    attributes = ("{ S7_Optimized_Access := 'FALSE' }", "VERSION : 1.0")
    data_attributes = (*attributes, "NON_RETAIN")

    def library(self) -> Iterator[str]:
        """The data types, the logic and the adapter."""
        yield self.remark.format(ORIGIN)
        for each in STRUCTURES:
            yield from (
                "",
                f'TYPE "{each.name}"',
                "VERSION : 1.0",
                *self.structure(self.members(each)),
                "END_TYPE",
            )
        yield from self.source(self.logic())
        yield from (*self.head(Pou(Records.title, self.adapter_sections(), ())), *adapter_code("scl"))

    def cyclic_word(self, word: CyclicWord) -> str:
        return f'"{word.station.tag(word.offset)}"'

    def line_source(self, program: Program) -> Iterator[str]:
        """A line's data, the block that calls all its devices, and that block's instance."""
        yield from (*self.preface(program), "")
        yield self.remark.format(f"TIA Portal numbers this block itself. For s7://, make it DB{program.db}.")
        yield from self.data_block(
            program.data_name, self.structure(self.parts(program)), self.start_values(program)
        )
        inputs = [RESTART, *map(self.card_input, program.stations)]
        # On an S7, a TIME counts milliseconds.
        clock = ["#clock(IN := NOT #clock.Q, PT := T#1D);", "#clock_ms := TIME_TO_DINT(#clock.ET);"]
        sections = {"VAR_INPUT": inputs, "VAR": self.line_variables(program)}
        yield from self.source(Pou(program.block_name, sections, [*clock, *self.line_calls(program)]))
        yield from ("", *self.data_block(program.instance_name, [f'"{program.block_name}"'], {}))
