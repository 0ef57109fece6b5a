"""Tag tables: STEP 7's symbols, TIA Portal's tags, and the data block's addresses for an HMI."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator, Sequence

from profibus_dpv1.plc.data_block import DEVICE, MAILBOX
from profibus_dpv1.plc.interface import Records, SupplyInterface
from profibus_dpv1.plc.program import Program, Station

#: The number of the first of our function blocks.
FIRST_NUMBER = 100
_WIDTHS = {"BOOL": "X", "WORD": "W"}
# Who writes the members that are inputs of the block.
_WRITERS = {MAILBOX: "PC", DEVICE: "program"}


def _inputs(station: Station) -> Iterator[tuple[str, int, str]]:
    for parameter, offset in station.words.items():
        comment = f"Raw {parameter[3:]} of {station.title}, {station.ratings}"
        yield station.tag(offset), station.io_address + offset, comment


def _symbol(name: str, area: str, number: int, kind: str = "", comment: str = "") -> str:
    return f"126,{name:24}{area:4}{number:>7} {kind or f'{area:4}{number:>5}':10}{comment[:80]:80}"


def step7_symbols(program: Program, position: int) -> Iterator[str]:
    """An ASC file for the symbol editor. ``position`` counts the plant's lines, which may share a PLC."""
    caller = FIRST_NUMBER + 2 + position
    yield from (_symbol(name, "SFB", number) for name, number in (("TON", 4), ("RDREC", 52), ("WRREC", 53)))
    yield _symbol(SupplyInterface.title, "FB", FIRST_NUMBER)
    yield _symbol(Records.title, "FB", FIRST_NUMBER + 1)
    yield _symbol(program.block_name, "FB", caller)
    yield _symbol(program.data_name, "DB", program.db)
    yield _symbol(program.instance_name, "DB", program.instance_db, f"FB  {caller:>5}")
    for station in program.stations:
        yield from (_symbol(name, "PIW", at, "WORD", comment) for name, at, comment in _inputs(station))


def _rows(rows: Iterable[Sequence[object]]) -> list[str]:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows(rows)
    return text.getvalue().splitlines()


def tia_tags(program: Program) -> list[str]:
    """An SDF file for TIA Portal's tag table."""
    return _rows(
        (name, f"%IW{at}", "Word", "True", "True", "False", comment, "", "True")
        for station in program.stations
        for name, at, comment in _inputs(station)
    )


def addresses(program: Program) -> list[str]:
    """A CSV file with every variable of the data block."""
    rows: list[Sequence[object]] = [("name", "address", "type", "unit", "written_by", "comment")]
    devices = {
        f"img_{each.identifier}.address": f": {each.title}, {each.ratings}" for each in program.stations
    }
    for part in program.parts.values():
        for name, member in part.structure.members.items():
            variable, tag = member.variable, f"{part.name}.{name}"
            address = f"DB{program.db}.DB{_WIDTHS.get(variable.type, 'D')}{part.start + member.byte}"
            address += f".{member.bit}" if variable.type == "BOOL" else ""
            writer = "block" if variable.section == "output" else _WRITERS.get(part.structure, "")
            comment = variable.comment + devices.get(tag, "")
            rows.append((tag, address, variable.type, variable.unit, writer, comment))
    return _rows(rows)
