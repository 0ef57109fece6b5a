"""A CSV or .xlsx file as a table of texts, however a spreadsheet has saved it."""

from __future__ import annotations

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from fieldbus.errors import InputError
from fieldbus.files import StrPath, decode_text, read_bytes
from fieldbus_tools.sheets.workbook import AS_ABOVE, worksheets

MAX_BYTES = 16 * 2**20
MAX_ROWS = 200_000
MAX_COLUMNS = 512
MAX_TITLE_LINES = 100

REMARK_NAMES = (
    *("comment", "comments", "note", "notes", "remark", "remarks", "description"),
    *("kommentar", "bemerkung", "bemerkungen"),
)

_DELIMITERS = ";\t,|"
_XLSX, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# Excel's last row. Empty rows count too, since a sheet may be formatted to its end.
_MAX_WORKSHEET_ROWS = 2**20
_LONGEST_HEADING = 300
_HEADING = re.compile(r"(.*?) ?(?:\[([^\[\]]*)\]|\(([^()]*)\)|(?:/| in ) ?([^ ./]{1,5}))")
_UNIT = re.compile(r"[\[(]?([mku\u03bc]?(?:[svaw]|ohms?|\u03c9)|sec|min|h|%|-)[\])]?", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


@dataclass(frozen=True, slots=True)
class Column:
    """``device`` is empty where the heading names none. ``unit`` holds for cells that have none."""

    index: int
    device: str
    name: str
    unit: str = ""
    heading: str = ""

    @property
    def letter(self) -> str:
        return _letter(self.index)


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    cells: list[str]

    def cell(self, column: Column) -> str:
        return self.cells[column.index] if column.index < len(self.cells) else ""


@dataclass(frozen=True)
class Sheet:
    """The columns that have a heading, and the rows below it that are not empty."""

    path: StrPath
    delimiter: str
    header_line: int
    columns: list[Column]
    rows: list[Row]

    def error(self, line: int, column: Column, message: str) -> InputError:
        """An error that names its cell as a spreadsheet does."""
        return InputError(f"cell {column.letter}{line}: {message}", self.path, line)


@dataclass(frozen=True)
class Header:
    """How to tell the header from a title above it. ``example`` is a sentence for a file that has none."""

    matches: Callable[[list[Column]], bool]
    example: str

    def is_in(self, cells: list[str]) -> bool:
        columns = [_column(0, cell) for cell in cells if cell]
        return len(columns) > 1 and not cells[0].startswith("# ") and self.matches(columns)


def _letter(index: int) -> str:
    return (_letter(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def _clean(cell: str) -> str:
    if not cell.isascii():
        # Superscripts are left, or NFKC would turn 10 cubed into 103.
        parts = re.split("([\u00b2\u00b3\u00b9\u2070-\u209f])", cell.translate(_INVISIBLE))
        cell = "".join(part if n % 2 else unicodedata.normalize("NFKC", part) for n, part in enumerate(parts))
    return cell.strip()


def _column(index: int, heading: str) -> Column:
    written = heading = " ".join(heading[:_LONGEST_HEADING].split())
    unit = ""
    if match := _HEADING.fullmatch(heading):
        heading, unit = match[1], "".join(filter(None, match.groups()[1:])).strip()
    device, _, name = heading.rpartition(".")
    return Column(index, device.strip(), re.sub("[ -]+", "_", name.strip().lower()), unit.strip("-"), written)


def _rows(text: str, delimiter: str, path: StrPath, first_line: int) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for cells in reader:
            if any(cleaned := [_clean(cell) for cell in cells]):
                yield Row(line, cleaned)
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"this row is not valid CSV ({error}). Check its quotes.", path, line) from None


def _csv_rows(data: bytes, path: StrPath, header: Header) -> tuple[str, Iterator[Row]] | None:
    """The delimiter, and the rows from the header on."""
    text = decode_text(data, path)
    for above, line in enumerate(itertools.islice(io.StringIO(text), MAX_TITLE_LINES)):
        for delimiter in _DELIMITERS if not re.match(r"#(?![;,\t|])", line) else "":
            if header.is_in([_clean(part).strip('"') for part in line.split(delimiter, MAX_COLUMNS)]):
                return delimiter, _rows(text.split("\n", above)[-1], delimiter, path, above + 1)
    return None


def _workbook_rows(data: bytes, path: StrPath, header: Header) -> tuple[str, Iterator[Row]] | None:
    """As ``_csv_rows``, for the first worksheet that has the header."""
    for worksheet in worksheets(data, path, MAX_COLUMNS):
        numbered = enumerate(itertools.islice(worksheet, _MAX_WORKSHEET_ROWS), 1)
        rows = (Row(line, [_clean(cell) for cell in cells]) for line, cells in numbered)
        for row in itertools.islice(rows, MAX_TITLE_LINES):
            cells = [cell.replace(AS_ABOVE, "") for cell in row.cells]
            if header.is_in(cells):
                return "", itertools.chain([Row(row.line, cells)], _with_merged_cells(rows))
    return None


def _with_merged_cells(rows: Iterator[Row]) -> Iterator[Row]:
    """The rows that are not empty. A merged cell holds for each of its rows, as its reader would expect."""
    above: dict[int, str] = {}
    for row in rows:
        cells = [above.get(index, "") if cell == AS_ABOVE else cell for index, cell in enumerate(row.cells)]
        if any(cells):
            above = dict(enumerate(cells))
            yield Row(row.line, cells)


def read_table(path: StrPath, wanted: Header) -> Sheet:
    """Find the header below any title, with its delimiter and its units, and read the rows."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(_XLS):
        raise InputError(
            "this is an old or an encrypted workbook. Save it as .xlsx with no password, or as CSV.", path
        )
    table = (_workbook_rows if data.startswith(_XLSX) else _csv_rows)(data, path, wanted)
    if table is None:
        raise InputError(f"there is no header in the first {MAX_TITLE_LINES} lines. {wanted.example}", path)
    delimiter, found = table
    header = next(found)
    if any(header.cells[MAX_COLUMNS:]):
        raise InputError(f"there are more than {MAX_COLUMNS} columns.", path, header.line)
    columns = [_column(index, cell) for index, cell in enumerate(header.cells) if cell]
    # A comment needs the space after its #, because a row that starts with #REF! must be refused.
    comment = () if columns[0].index == 0 and columns[0].name in REMARK_NAMES else ("# ",)
    kept = (row for row in found if not f"{row.cells[0]} ".startswith(comment))
    rows = list(itertools.islice(kept, MAX_ROWS + 1))
    if len(rows) > MAX_ROWS:
        raise InputError(f"there are more than {MAX_ROWS} rows.", path, rows[-1].line)
    if rows and all(_UNIT.fullmatch(cell) for cell in rows[0].cells if cell):
        units = rows.pop(0)
        columns = [replace(c, unit=units.cell(c).strip("[]()-") or c.unit) for c in columns]
    if not rows:
        raise InputError("there are no rows below the header.", path, header.line)
    sheet = Sheet(path, delimiter, header.line, columns, rows)
    _check_strays(sheet)
    return sheet


def _check_strays(sheet: Sheet) -> None:
    headed = {column.index for column in sheet.columns}
    hint = " With commas between cells, a decimal comma needs quotes." if sheet.delimiter == "," else ""
    for row in sheet.rows:
        for index, cell in enumerate(row.cells):
            if cell and index not in headed:
                message = f"{cell[:40]!r} is in a column with no heading.{hint}"
                raise sheet.error(row.line, Column(index, "", ""), message)
