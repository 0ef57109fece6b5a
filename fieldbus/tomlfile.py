"""TOML files read key by key, with a line number for everything that is wrong."""

from __future__ import annotations

import math
import re
import tomllib
from collections.abc import Collection
from typing import Any, TypeVar, cast

from fieldbus.errors import InputError, did_you_mean
from fieldbus.files import StrPath, decode_text, read_bytes, within_limit
from fieldbus.findings import Finding, Severity

MAX_TOML_BYTES = 4 * 2**20
MAX_KEY_PARTS = 32
MAX_ERRORS = 200

_T = TypeVar("_T")
_KeyPath = tuple[str | int, ...]

_TOKEN = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*|[\w+:-]+|\S|\n''', re.S
)
_LONG_KEY = re.compile(rf"""\.(?:[ \t]*(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*\.){{{MAX_KEY_PARTS}}}""")
_KINDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list in [ ]",
    dict: "a table",
}


class _LineIndex:
    """The line of each key, table and list item of a text that is known to be valid TOML."""

    def __init__(self, text: str):
        self.lines: dict[_KeyPath, int] = {}
        self._tokens: list[tuple[str, int]] = []
        self._counts: dict[_KeyPath, int] = {}
        line = 1
        for token in _TOKEN.findall(text + "\n"):
            if not token.startswith("#"):
                self._tokens.append((token, line))
            line += token.count("\n")
        self._tokens.reverse()
        table: _KeyPath = ()
        while self._tokens:
            if self._accept("["):
                table = self._header()
            elif not self._accept("\n"):
                self._value(self._key(table, "="))

    def _accept(self, token: str) -> bool:
        if self._tokens[-1][0] != token:
            return False
        self._tokens.pop()
        return True

    def _header(self) -> _KeyPath:
        is_list = self._accept("[")
        line = self._tokens[-1][1]
        path = self._key((), "]")
        if is_list:
            self._accept("]")
            self._counts[path] = self._counts.get(path, -1) + 1
            path = (*path, self._counts[path])
        self.lines[path] = line
        return path

    def _key(self, path: _KeyPath, end: str) -> _KeyPath:
        while not self._accept(end):
            token, line = self._tokens.pop()
            if token != ".":
                path = (*path, token.strip("\"'"))
                self.lines.setdefault(path, line)
            elif path in self._counts:
                path = (*path, self._counts[path])
        return path

    def _value(self, path: _KeyPath) -> None:
        closer = "]" if self._accept("[") else "}" if self._accept("{") else None
        if closer is None:
            while self._tokens[-1][0] not in ("\n", ",", "]", "}"):
                self._tokens.pop()
            return
        index = 0
        while not self._accept(closer):
            if self._accept("\n") or self._accept(","):
                continue
            item = (*path, index) if closer == "]" else self._key(path, "=")
            self.lines.setdefault(item, self._tokens[-1][1])
            self._value(item)
            index += 1


class TomlFile:
    """A parsed file, and the findings on it so far. ``data`` is its content, if that has been read already."""

    max_errors: int | None = MAX_ERRORS

    def __init__(self, path: StrPath, findings: list[Finding] | None = None, data: bytes | None = None):
        self.path = str(path)
        self.findings = [] if findings is None else findings
        self.errors = 0
        data = read_bytes(path, MAX_TOML_BYTES) if data is None else within_limit(data, MAX_TOML_BYTES, path)
        self._text = decode_text(data, path)
        self._index: _LineIndex | None = None
        self.data = self._parse()
        self.root = Table(self, (), self.data)

    def _parse(self) -> dict[str, Any]:
        if long_key := _LONG_KEY.search(self._text):
            line = self._text.count("\n", 0, long_key.start()) + 1
            raise InputError(f"a key has more than {MAX_KEY_PARTS} dotted parts.", self.path, line)
        try:
            return tomllib.loads(self._text)
        except tomllib.TOMLDecodeError as error:
            raise self._syntax_error(str(error)) from error
        except (RecursionError, ValueError) as error:
            raise InputError("values are nested too deeply, or a number is too long.", self.path) from error

    def _syntax_error(self, message: str) -> InputError:
        lines = self._text.split("\n")
        place = re.search(r"at line (\d+)", message)
        number = int(place[1]) if place else len(lines)
        source = lines[number - 1].strip()[:120]
        hint = ""
        if "\\" in source:
            hint = " Write a Windows path in single quotes, or with / in place of \\."
        elif re.search("[\u201c\u201d\u201e\u2018\u2019\u00a0]", source):
            hint = " The line has curly quotes or a no-break space from a word processor. Type it again."
        elif re.search(r"=\s*\d+,\d", source):
            hint = " Write numbers with a decimal point."
        elif re.search(r"=\s*[A-Za-z/]", source):
            hint = " Text needs quotes, and true and false are in lower case."
        return InputError(
            f"not valid TOML: {message.split(' (at ')[0]}: {source!r}.{hint}", self.path, number
        )

    def line_of(self, path: _KeyPath) -> int:
        self._index = self._index or _LineIndex(self._text)
        while path and path not in self._index.lines:
            path = path[:-1]
        return self._index.lines.get(path, 1)


class Table:
    """One table. Keys match in any letter case. A value of the wrong kind is reported, and is read as absent.

    Args:
        file: The file that holds it, and that collects the findings.
        path: The keys that lead to it from the top of the file.
        data: Its keys and values, as ``tomllib`` gives them.
    """

    def __init__(self, file: TomlFile, path: _KeyPath, data: dict[str, Any]):
        self.file = file
        self.data = data
        self._path = path
        self._spelling = {key.strip().lower(): key for key in data}
        self._asked: set[str] = set()

    def __contains__(self, key: str) -> bool:
        return key in self._spelling

    def line(self, key: str = "") -> int:
        """Find the line of a key.

        Args:
            key: The key, or nothing for the table itself.

        Returns:
            The line, from 1.
        """
        return self.file.line_of((*self._path, self._spelling.get(key, key)))

    def report(self, key: str, message: str, severity: Severity = "error") -> None:
        """Add a finding at the line of a key.

        Args:
            key: The key, in lower case.
            message: What is wrong, and what to do.
            severity: Such as "error" or "warning".

        Raises:
            InputError: The file has too many errors to go on.
        """
        self.file.findings.append(Finding(self.file.path, self.line(key), severity, message))
        self.file.errors += severity == "error"
        if self.file.max_errors and self.file.errors > self.file.max_errors:
            first = next(finding for finding in self.file.findings if finding.severity == "error")
            raise InputError(f"{first.message} (Gave up after {MAX_ERRORS} errors.)", first.path, first.line)

    def any(self, key: str) -> Any:
        """Read a key of any kind.

        Args:
            key: The key, in lower case.

        Returns:
            Its value, or None.
        """
        self._asked.add(key)
        return self.data.get(self._spelling.get(key, key))

    def get(self, key: str, kind: type[_T], *, required: bool = False) -> _T | None:
        """Read a key of one kind.

        Args:
            key: The key, in lower case.
            kind: ``str``, ``int``, ``float``, ``bool``, ``list`` or ``dict``.
            required: Whether its absence is an error.

        Returns:
            Its value, or None if it is absent or wrong.
        """
        value = self.any(key)
        if value is None:
            if required:
                self.report(key, f"'{key}' is missing here. It takes {_KINDS[kind]}.")
            return None
        if kind is float and type(value) is int and abs(value) < 1e300:
            value = float(value)
        if type(value) is not kind or (isinstance(value, float) and not math.isfinite(value)):
            self.report(key, f"'{key}' must be {_KINDS[kind]}, not {_shown(value)}.")
            return None
        return cast(_T, value.strip() if isinstance(value, str) else value)

    def text(self, key: str, default: str = "") -> str:
        """Read a text.

        Args:
            key: The key, in lower case.
            default: What stands for a text that is absent or empty.

        Returns:
            The text, without spaces around it.
        """
        return self.get(key, str) or default

    def flag(self, key: str) -> bool:
        """Read true or false.

        Args:
            key: The key, in lower case.

        Returns:
            Its value, or False if it is absent.
        """
        return bool(self.get(key, bool))

    def integer(self, key: str, low: int, high: int, *, required: bool = False) -> int | None:
        """Read a whole number.

        Args:
            key: The key, in lower case.
            low: The lowest that is allowed.
            high: The highest that is allowed.
            required: Whether its absence is an error.

        Returns:
            The number, or None if it is absent or wrong.
        """
        value = self.get(key, int, required=required)
        if value is not None and not low <= value <= high:
            self.report(key, f"{key} = {_shown(value)} is out of range. Use {low} to {high}.")
            return None
        return value

    def positive(self, key: str, *, zero: bool = False) -> float | None:
        """Read a number above 0, up to 1e9.

        Args:
            key: The key, in lower case.
            zero: Whether 0 is allowed too.

        Returns:
            The number, or None if it is absent or wrong.
        """
        value = self.get(key, float)
        if value is not None and not (0 if zero else 1e-9) <= value <= 1e9:
            lowest = "from 0" if zero else "above 0,"
            self.report(key, f"{key} = {value:g} is out of range. Use a number {lowest} up to 1e9.")
            return None
        return value

    def choice(self, key: str, options: Collection[str], *, required: bool = False) -> str | None:
        """Read one of several words, in any letter case.

        Args:
            key: The key, in lower case.
            options: The words.
            required: Whether its absence is an error.

        Returns:
            The word as ``options`` spells it, or None if it is absent or wrong.
        """
        value = self.get(key, str, required=required)
        if value is None:
            return None
        found = next((option for option in options if option.lower() == value.lower()), None)
        if found is None:
            self.report(
                key, f"{key} {value!r} is not one of {', '.join(options)}.{did_you_mean(value, options)}"
            )
        return found

    def items(self, key: str, kind: type[_T], options: Collection[_T] | None = None) -> list[_T]:
        """Read a list.

        Args:
            key: The key, in lower case.
            kind: The kind of each item.
            options: The allowed items, if not all are.

        Returns:
            The items. The list is empty if the key is absent or an item is wrong.
        """
        values = self.get(key, list) or []
        for value in values:
            if type(value) is not kind or (options is not None and value not in options):
                wanted = _KINDS[kind] if options is None else f"one of {', '.join(map(str, options))}"
                self.report(key, f"each item of '{key}' must be {wanted}, not {_shown(value)}.")
                return []
        return values

    def table(self, key: str) -> Table:
        """Read a table inside this one.

        Args:
            key: The key, in lower case.

        Returns:
            The table, which is empty if the key is absent.
        """
        return type(self)(self.file, (*self._path, self._spelling.get(key, key)), self.get(key, dict) or {})

    def tables(self, key: str) -> list[Table]:
        """Read a list of tables.

        Args:
            key: The key, in lower case.

        Returns:
            The tables, in their order.
        """
        path = (*self._path, self._spelling.get(key, key))
        return [Table(self.file, (*path, n), data) for n, data in enumerate(self.items(key, dict))]

    def named_tables(self, key: str) -> dict[str, Table]:
        """Read the tables ``[key.NAME]``.

        Args:
            key: The key, in lower case.

        Returns:
            The tables, by their names as written.
        """
        parent = self.table(key)
        for name, data in parent.data.items():
            if not isinstance(data, dict):
                parent.report(name, f"'{name}' needs a table with a name above it, such as [{key}.first].")
        return {
            name: type(self)(self.file, (*parent._path, name), data)
            for name, data in parent.data.items()
            if isinstance(data, dict)
        }

    @property
    def asked(self) -> list[str]:
        """The keys that have been read so far, present or not."""
        return sorted(self._asked)

    def rest(self) -> dict[str, Any]:
        """The keys that have not been read, with their values."""
        return {key: self.data[written] for key, written in self._spelling.items() if key not in self._asked}

    def finish(self) -> None:
        """Report every key that has not been read, and every key that appears twice."""
        for key in self.rest():
            hint = did_you_mean(key, self._asked) or f" Known here: {', '.join(sorted(self._asked))}."
            self.report(key, f"unknown key {key[:100]!r}.{hint}")
        self.report_twins()

    def report_twins(self) -> None:
        """Report the keys that differ only in their letter case."""
        for written in self.data:
            if (twin := self._spelling[written.strip().lower()]) != written:
                self.report(
                    twin.strip().lower(), f"{twin!r} and {written!r} are the same key. Remove one of them."
                )

    def check_format(self, newest: int) -> None:
        """Check the key ``format``.

        Args:
            newest: The highest format that this version reads.

        Raises:
            InputError: The file has another format.
        """
        version = self.get("format", int)
        if version is not None and not 1 <= version <= newest:
            message = f"this version reads format {newest}, not {_shown(version)}. Update fieldbus-toolkit."
            raise InputError(message, self.file.path, self.line("format"))


def _shown(value: object) -> str:
    if isinstance(value, list | dict):
        return _KINDS[type(value)]
    if isinstance(value, int) and abs(value) > 1e30:
        return "so large a number"
    return str(value).lower() if isinstance(value, bool) else repr(value)[:100]


def to_toml(value: object) -> str:
    """A value as TOML. Text stays text, whatever it holds."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return repr(value)
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{to_key(key)} = {to_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(to_toml, value)) + "]"
    escaped = str(value).replace("\\", "\\\\").replace('"', '\\"')
    return '"' + re.sub(r"[\x00-\x1f\x7f]", lambda match: f"\\u{ord(match[0]):04X}", escaped) + '"'


def to_key(key: str) -> str:
    """A key as TOML, in quotes where it needs them."""
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else to_toml(key)
