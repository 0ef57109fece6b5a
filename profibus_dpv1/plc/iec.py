"""Structured Text in plain IEC 61131-3.

It keeps to what strict compilers such as matiec take: a global variable is in a configuration and is
imported with VAR_EXTERNAL, no structure has an initialiser, and a parameter's type has a name.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from profibus_dpv1.plc.data_block import DEVICE, Structure
from profibus_dpv1.plc.interface import Records
from profibus_dpv1.plc.program import CyclicWord, Program, Station
from profibus_dpv1.plc.spelling import ORIGIN, RESTART, adapter_code, indented, listed, preface, ratings
from profibus_dpv1.plc.structured_text import STRUCTURES, Dialect, declared, literal
from profibus_dpv1.plc.units import ByteArray, Configuration, DataType, Declaration, Pou

#: A ``power_set`` that the user's program has not written yet. 0 cannot mark that, since it is a set value.
_POWER_NOT_SET = -1e30
_CLOCK_STEPS_MS = (10_000, 100, 1)
_ADAPTER_VARIABLES = (
    Declaration("reader", "RDREC"),
    Declaration("writer", "WRREC"),
    Declaration("inbox", ByteArray(16)),
    Declaration("outbox", ByteArray(2)),
    Declaration("exponent", "DINT"),
    Declaration("mantissa", "DINT"),
)


def _members(structure: Structure) -> dict[str, Declaration]:
    members = {name: declared(member.variable) for name, member in structure.members.items()}
    if structure is DEVICE:
        members["power_set"] = replace(
            members["power_set"],
            initial=literal(_POWER_NOT_SET, "REAL"),
            comment="Set value in W. Unless you have set it, the first scan sets it to its limit",
        )
    return members


def _data(program: Program) -> Declaration:
    return Declaration(program.data_name, f"{program.data_name}Type")


def _input_bytes(program: Program, station: Station) -> DataType:
    size = max(station.words.values()) + 2
    return DataType(f"EA_{program.identifier}_Bytes{size}", ByteArray(size))


def _start_values(program: Program) -> Iterator[str]:
    for part in program.parts.values():
        members = _members(part.structure)
        for name, value in part.initial.items():
            kind, variable = str(members[name].type), f"{program.data_name}.{part.name}.{name}"
            untouched = members[name].initial or literal(0, kind)
            if literal(value, kind) != untouched:
                # A compiler may round a REAL differently in a declaration and in an expression.
                test = f"< {literal(_POWER_NOT_SET / 2, kind)}" if kind == "REAL" else f"= {untouched}"
                yield from (
                    f"IF {variable} {test} THEN",
                    f"    {variable} := {literal(value, kind)};",
                    "END_IF;",
                )


def _clock() -> Iterator[str]:
    yield "(* A clock in milliseconds. It only compares times, since PLCs convert a TIME in different units *)"
    yield "clock(IN := NOT clock.Q, PT := T#1D);"
    yield from ("IF clock.ET < counted THEN", "    counted := T#0ms;", "    clock_ms := 0;", "END_IF;")
    for step in _CLOCK_STEPS_MS:
        yield f"WHILE (clock.ET - counted) >= T#{step}ms DO"
        yield from (
            f"    counted := counted + T#{step}ms;",
            f"    clock_ms := clock_ms + {step};",
            "END_WHILE;",
        )


class Iec(Dialect):
    """For any other PLC. The card's inputs come as bytes, since masters differ in how they order words."""

    local, symbol, remark, timer = "{}", "{}", "(* {} *)", "TON"
    card_id, card_id_comment = "DWORD", "Your master's handle for the parameter channel, in slot 3"

    def cyclic_word(self, word: CyclicWord) -> str:
        high, low = (f"BYTE_TO_WORD(io_{word.station.identifier}[{word.offset + n}])" for n in (0, 1))
        return f"SHL({high}, 8) OR {low}"

    def library_types(self) -> list[DataType]:
        """The structures that all lines use."""
        return [DataType(each.name, list(_members(each).values())) for each in STRUCTURES]

    def line_types(self, program: Program) -> list[DataType]:
        """The types of a line's input bytes and of its data."""
        arrays = dict.fromkeys(_input_bytes(program, station) for station in program.stations)
        parts = [Declaration(part.name, part.structure.name, part.comment) for part in program.parts.values()]
        return [*arrays, DataType(str(_data(program).type), parts)]

    def adapter(self) -> Pou:
        """The block with the record calls."""
        return Pou(Records.title, {**self.adapter_sections(), "VAR": _ADAPTER_VARIABLES}, adapter_code("st"))

    def _line_inputs(self, program: Program) -> list[Declaration]:
        inputs = [Declaration("restart", "BOOL", RESTART)]
        for station in program.stations:
            kind = _input_bytes(program, station).name
            inputs += [
                self.card_input(f"id_{station.identifier}"),
                Declaration(f"io_{station.identifier}", kind, "The card's inputs, as they come on the bus"),
            ]
        return inputs

    def line(self, program: Program) -> Pou:
        """The block that calls all devices of a line."""
        own = [
            Declaration("started", "BOOL"),
            Declaration("counted", "TIME", "The time that clock_ms stands for"),
        ]
        sections = {
            "VAR_INPUT": self._line_inputs(program),
            "VAR_EXTERNAL": [_data(program)],
            "VAR": [*own, *self.line_variables(program)],
        }
        body = [
            "(* Start values. One that your program has already written is kept *)",
            "IF NOT started THEN",
            *indented(["started := TRUE;", *_start_values(program)]),
            "END_IF;",
            "",
            *_clock(),
            *self.line_calls(program),
        ]
        return Pou(program.block_name, sections, body)

    def configuration(self, program: Program) -> Configuration:
        """The line's global data, and a program that calls the line."""
        restart, *cards = self._line_inputs(program)
        variables = [Declaration("line", program.block_name), replace(restart, initial="TRUE"), *cards]
        body = [
            "(* Copy each card's handle and input bytes from your master into its id and io variables here *)",
            "line(",
            *listed((f"{each.name} := {each.name}" for each in (restart, *cards)), ");"),
            "restart := FALSE;",
        ]
        main = Pou(f"EA_{program.identifier}_Main", {"VAR": variables}, body, "PROGRAM")
        return Configuration(f"EA_{program.identifier}_Config", _data(program), main)

    def _type_source(self, data_type: DataType) -> Iterator[str]:
        if isinstance(data_type.content, ByteArray):
            yield from ("", f"TYPE {data_type.name} : {data_type.content};", "END_TYPE")
        else:
            yield from ("", f"TYPE {data_type.name} :", "STRUCT", *self.declarations(data_type.content))
            yield from ("END_STRUCT;", "END_TYPE")

    def library(self) -> Iterator[str]:
        """The source of the data types and the logic."""
        yield self.remark.format(ORIGIN)
        for data_type in self.library_types():
            yield from self._type_source(data_type)
        yield from self.source(self.logic())

    def line_source(self, program: Program) -> Iterator[str]:
        """The source of a line's types and of its block."""
        data = _data(program)
        needs = f"It also needs ea_records.st, and the global variable {data.name} of the type {data.type}."
        yield from map(self.remark.format, [*preface(program, "st"), needs])
        for data_type in self.line_types(program):
            yield from self._type_source(data_type)
        yield from self.source(self.line(program))

    def configuration_source(self, program: Program) -> Iterator[str]:
        """The source of a configuration, for a project that has none yet."""
        each = self.configuration(program)
        use = (
            "Made by fieldbus export. Copy this as the start of a project, or take its VAR_GLOBAL into yours."
        )
        yield from map(self.remark.format, [use, *ratings(program)])
        yield from self.source(each.program)
        yield from (
            "",
            f"CONFIGURATION {each.name}",
            "VAR_GLOBAL",
            *self.declarations([each.data]),
            "END_VAR",
        )
        yield f"RESOURCE {each.resource} ON PLC"
        yield f"    TASK {each.task}(INTERVAL := {each.interval}, PRIORITY := {each.priority});"
        yield f"    PROGRAM {each.instance} WITH {each.task} : {each.program.name};"
        yield from ("END_RESOURCE", "END_CONFIGURATION")
