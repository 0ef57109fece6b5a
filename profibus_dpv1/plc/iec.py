"""Structured Text in plain IEC 61131-3.

It keeps to what strict compilers such as matiec take: a global variable is in a configuration and is
imported with VAR_EXTERNAL, no structure has an initialiser, and a parameter's type has a name.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from profibus_dpv1.plc.data_block import Structure
from profibus_dpv1.plc.interface import Records
from profibus_dpv1.plc.program import CyclicWord, Program, Station
from profibus_dpv1.plc.spelling import ORIGIN, RESTART, adapter_code, indented, listed, ratings, real
from profibus_dpv1.plc.structured_text import STRUCTURES, Dialect
from profibus_dpv1.plc.units import ByteArray, Declaration, Pou

#: The names in a configuration, and the interval and the priority of its one task.
RESOURCE, TASK, INSTANCE, INTERVAL, PRIORITY = "EA_Cpu", "EA_Task", "EA_Instance", "T#20ms", "1"
#: A ``power_set`` that the user's program has not written yet. 0 cannot mark that, since it is a set value.
_POWER_NOT_SET = -1e30
_POWER_COMMENT = "Set value in W. Unless you have set it, the first scan sets it to its limit"
_CLOCK_STEPS_MS = (10_000, 100, 1)
_ADAPTER_VARIABLES = (
    Declaration("reader", "RDREC"),
    Declaration("writer", "WRREC"),
    Declaration("inbox", ByteArray(16)),
    Declaration("outbox", ByteArray(2)),
    Declaration("exponent", "DINT"),
    Declaration("mantissa", "DINT"),
)


def global_data(program: Program) -> Declaration:
    """The one global variable of a line."""
    return Declaration(program.data_name, f"{program.data_name}Type")


def _input_bytes(program: Program, station: Station) -> Declaration:
    size = max(station.words.values()) + 2
    return Declaration(f"EA_{program.identifier}_Bytes{size}", ByteArray(size))


def _clock() -> Iterator[str]:
    yield "(* A clock in milliseconds. It only compares times, since PLCs convert a TIME in different units *)"
    yield "clock(IN := NOT clock.Q, PT := T#1D);"
    yield from ("IF clock.ET < counted THEN", "    counted := T#0ms;", "    clock_ms := 0;", "END_IF;")
    for step in _CLOCK_STEPS_MS:
        yield f"WHILE (clock.ET - counted) >= T#{step}ms DO"
        yield from indented([f"counted := counted + T#{step}ms;", f"clock_ms := clock_ms + {step};"])
        yield "END_WHILE;"


class Iec(Dialect):
    """For any other PLC. The card's inputs come as bytes, since masters differ in how they order words."""

    suffix, timer, begin = "st", "TON", ()
    local, symbol, remark, output_of = "{}", "{}", "(* {} *)", "{}.{}"
    card_id = Declaration("id", "DWORD", "Your master's handle for the parameter channel, in slot 3")

    def members(self, structure: Structure) -> list[Declaration]:
        return [
            replace(each, initial=real(_POWER_NOT_SET), comment=_POWER_COMMENT)
            if each.name == "power_set"
            else each
            for each in super().members(structure)
        ]

    def cyclic_word(self, word: CyclicWord) -> str:
        high, low = (f"BYTE_TO_WORD(io_{word.station.identifier}[{word.offset + n}])" for n in (0, 1))
        return f"SHL({high}, 8) OR {low}"

    def library_types(self) -> list[Declaration]:
        """The structures that all lines use."""
        return [Declaration(each.name, self.members(each)) for each in STRUCTURES]

    def line_types(self, program: Program) -> list[Declaration]:
        """The types of a line's input bytes and of its data."""
        arrays = dict.fromkeys(_input_bytes(program, station) for station in program.stations)
        return [*arrays, Declaration(str(global_data(program).type), self.parts(program))]

    def adapter(self) -> Pou:
        """The block with the record calls."""
        return Pou(Records.title, {**self.adapter_sections(), "VAR": _ADAPTER_VARIABLES}, adapter_code("st"))

    def _line_inputs(self, program: Program) -> list[Declaration]:
        inputs = [RESTART]
        for station in program.stations:
            kind, comment = _input_bytes(program, station).name, "The card's inputs, as they come on the bus"
            inputs += self.card_input(station), Declaration(f"io_{station.identifier}", kind, comment)
        return inputs

    def _first_scan(self, program: Program) -> Iterator[str]:
        defaults = {each.name: each for structure in STRUCTURES for each in self.members(structure)}
        for path, value in self.start_values(program).items():
            variable, member = f"{program.data_name}.{path}", defaults[path.partition(".")[2]]
            untouched = member.initial or self.literal(0, str(member.type))
            # A compiler may round a REAL differently in a declaration and in an expression.
            test = f"< {real(_POWER_NOT_SET / 2)}" if member.type == "REAL" else f"= {untouched}"
            if value != untouched:
                yield from (f"IF {variable} {test} THEN", f"    {variable} := {value};", "END_IF;")

    def line(self, program: Program) -> Pou:
        """The block that calls all devices of a line."""
        own = [
            Declaration("started", "BOOL"),
            Declaration("counted", "TIME", "The time that clock_ms stands for"),
        ]
        sections = {
            "VAR_INPUT": self._line_inputs(program),
            "VAR_EXTERNAL": [global_data(program)],
            "VAR": [*own, *self.line_variables(program)],
        }
        body = [
            "(* Start values. One that your program has already written is kept *)",
            "IF NOT started THEN",
            *indented(["started := TRUE;", *self._first_scan(program)]),
            "END_IF;",
            "",
            *_clock(),
            *self.line_calls(program),
        ]
        return Pou(program.block_name, sections, body)

    def main(self, program: Program) -> Pou:
        """The program that calls the line."""
        restart, *cards = self._line_inputs(program)
        variables = [Declaration("line", program.block_name), replace(restart, initial="TRUE"), *cards]
        body = [
            "(* Copy each card's handle and input bytes from your master into its id and io variables here *)",
            "line(",
            *listed({each.name: each.name for each in (restart, *cards)}),
            "restart := FALSE;",
        ]
        return Pou(f"EA_{program.identifier}_Main", {"VAR": variables}, body, "PROGRAM")

    def _type_sources(self, types: list[Declaration]) -> Iterator[str]:
        for each in types:
            if isinstance(each.type, str | ByteArray):
                yield from ("", f"TYPE {each.name} : {each.type};", "END_TYPE")
            else:
                yield from ("", f"TYPE {each.name} :", *self.structure(each.type), "END_TYPE")

    def library(self) -> Iterator[str]:
        """The source of the data types and the logic."""
        yield self.remark.format(ORIGIN)
        yield from self._type_sources(self.library_types())
        yield from self.source(self.logic())

    def line_source(self, program: Program) -> Iterator[str]:
        """The source of a line's types and of its block."""
        data = global_data(program)
        needs = f"It also needs ea_records.st, and the global variable {data.name} of the type {data.type}."
        yield from self.preface(program, needs)
        yield from self._type_sources(self.line_types(program))
        yield from self.source(self.line(program))

    def configuration_source(self, program: Program) -> Iterator[str]:
        """The source of a configuration, for a project that has none yet."""
        use = (
            "Made by fieldbus export. Copy this as the start of a project, or take its VAR_GLOBAL into yours."
        )
        yield from map(self.remark.format, [use, *ratings(program)])
        yield from self.source(main := self.main(program))
        yield from ("", f"CONFIGURATION EA_{program.identifier}_Config")
        yield from ("VAR_GLOBAL", *self.declarations([global_data(program)]), "END_VAR")
        yield f"RESOURCE {RESOURCE} ON PLC"
        yield f"    TASK {TASK}(INTERVAL := {INTERVAL}, PRIORITY := {PRIORITY});"
        yield f"    PROGRAM {INSTANCE} WITH {TASK} : {main.name};"
        yield from ("END_RESOURCE", "END_CONFIGURATION")
