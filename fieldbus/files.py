"""Reading users' text files as they really save them, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import contextlib
import itertools
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from fieldbus.errors import InputError

StrPath = str | os.PathLike[str]

MAX_TEXT_BYTES = 32 * 2**20
#: Seconds for which a file that another program holds open is tried again. A virus scanner lets go within them.
LOCK_PATIENCE = 1.5

_Result = TypeVar("_Result")

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Umlauts inside a word, and the degree sign, as each code page has them.
_DOS_LETTERS = re.compile(rb"[A-Za-z][\x81\x84\x94\x8e\x99\x9a\xe1][A-Za-z]|\x81|\x9a[a-z]|\xf8C\b")
_WINDOWS_LETTERS = re.compile(rb"[\xe4\xf6\xfc\xc4\xd6\xdc\xdf\xe9\xe8\xe0\xb0\xb5]")


def detect_encoding(head: bytes) -> str:
    """The encoding of a text that starts with ``head``, which may end in mid-character."""
    for bom, encoding in _BOMS:
        if head.startswith(bom):
            return encoding
    even, odd = head[0:400:2], head[1:400:2]
    if odd.count(0) * 2 > len(odd) and even.count(0) * 4 < len(even):
        return "utf-16-le"
    if even.count(0) * 2 > len(even) and odd.count(0) * 4 < len(odd):
        return "utf-16-be"
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    strays = text.count("\ufffd") - head.count("\ufffd".encode())
    if 2 * strays <= len(text) - len(text.encode("ascii", "ignore")):  # as many good characters as bad bytes
        return "utf-8"
    is_dos = len(_DOS_LETTERS.findall(head)) > len(_WINDOWS_LETTERS.findall(head))
    return "cp850" if is_dos else "cp1252"


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Bytes of a Windows editor that were pasted into a UTF-8 file."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("fieldbus.cp1252", _as_cp1252)


def decode_text(data: bytes, path: StrPath = "<text>") -> str:
    """Text with ``\\n`` line ends, without a byte-order mark or a DOS end-of-file mark."""
    encoding = detect_encoding(data + b"\n")
    try:
        text = data.decode(
            encoding, "strict" if encoding.startswith(("utf-16", "utf-32")) else "fieldbus.cp1252"
        )
    except UnicodeDecodeError as error:
        raise InputError(
            f"the file starts as {encoding.upper()} text, but byte {error.start} does not fit that "
            "encoding. Save the file again as UTF-8.",
            path,
            data[: error.start].count(b"\n") + 1,
        ) from error
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    body = text.rstrip("\x1a\x00 \t\n")
    text = body + text[len(body) :].replace("\x1a", "").replace("\x00", "")
    if "\x00" in text:
        raise InputError(
            "this is not a text file: it holds NUL bytes. Check that it is the right file.", path
        )
    return text


def when_unlocked(action: Callable[[], _Result]) -> _Result:
    """Do something with a file, and try again briefly while access is denied.

    Windows denies access to a file that another program holds open.
    """
    deadline = time.perf_counter() + LOCK_PATIENCE
    while time.perf_counter() < deadline:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(0.05)
    return action()


def cause_of(error: OSError) -> str:
    """Why a file cannot be used, as the end of a sentence. If access is denied, it adds what to do."""
    cause = f"{str(error.strerror or error).rstrip('.')}."
    if isinstance(error, PermissionError):
        cause += (
            " If another program such as Excel has it open, close it there. Otherwise check its permissions."
        )
    elif isinstance(error, FileNotFoundError):
        cause += " Check the path, and the folder in which you run the command."
        if Path(str(error.filename)).parts[:1] == ("examples",):
            cause += " 'fieldbus init --examples' writes the example files."
    return cause


def read_bytes(path: StrPath, limit: int = MAX_TEXT_BYTES) -> bytes:
    """A file's content, refused past ``limit`` bytes."""
    try:
        with when_unlocked(lambda: Path(path).open("rb")) as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read the file: {cause_of(error)}", path) from error
    except ValueError as error:
        raise InputError(f"{str(path)!r} is not a valid file name: {error}.") from error
    return within_limit(data, limit, path)


def within_limit(data: bytes, limit: int, path: StrPath) -> bytes:
    """The content of the file at ``path``, refused past ``limit`` bytes."""
    if len(data) > limit:
        raise InputError(f"the file is larger than the limit of {limit / 2**20:g} MiB.", path)
    return data


def read_text(path: StrPath, limit: int = MAX_TEXT_BYTES) -> str:
    """A text file in UTF-8, UTF-16, UTF-32, or a Windows or DOS code page."""
    return decode_text(read_bytes(path, limit), path)


def exists(path: StrPath) -> bool:
    """Unlike ``Path.exists``, this does not raise for a name that is too long or a folder that is locked."""
    return os.path.exists(path)  # noqa: PTH110


def is_file(path: StrPath) -> bool:
    """As ``exists``, for a plain file."""
    return os.path.isfile(path)  # noqa: PTH113


def is_folder(path: StrPath) -> bool:
    """As ``exists``, for a folder."""
    return os.path.isdir(path)  # noqa: PTH112


def _target(path: StrPath) -> Path:
    """The file that a write to ``path`` replaces."""
    target = Path(path)
    if is_folder(target):
        raise InputError("cannot write the file: this is a folder.", path)
    if exists(target) and not is_file(target):
        raise InputError("cannot write the file: this is a device or a pipe.", path)
    return target.resolve()


def _beside(target: Path, ending: str) -> Path:
    return target.with_name(f".{target.name[:50]}.{os.urandom(4).hex()}.{ending}")


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


@contextlib.contextmanager
def writing(path: StrPath) -> Iterator[None]:
    """Turn an error of the system into an ``InputError`` that names the file and the cause."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write the file: {cause_of(error)}", path) from error


class _SavedElsewhereError(InputError):
    """A file was whole, but it could not take its place and has another name."""


def _replace(source: Path, target: Path) -> None:
    when_unlocked(lambda: source.replace(target))


def _replace_or_keep(scratch: Path, target: Path, path: StrPath) -> None:
    try:
        _replace(scratch, target)
    except PermissionError as error:
        names = (target.with_stem(f"{target.stem}-new{n if n > 1 else ''}") for n in itertools.count(1))
        kept = next(name for name in names if not exists(name))
        _replace(scratch, kept)
        raise _SavedElsewhereError(
            f"cannot replace the file: {cause_of(error)} The new content is saved as {kept}.", path
        ) from error


@contextlib.contextmanager
def replacing(path: StrPath, *, is_interim: bool = False) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` if the block ends without an error.

    If another program holds ``path`` open, the new content is saved as ``NAME-new.ENDING``, and ``InputError``
    says so. Content that ``is_interim`` is dropped instead, without a wait. Blocks may be nested, if all files are
    whole when the innermost ends. A file that is held open then does not cost the others.
    """
    target = _target(path)
    scratch = _beside(target, "part")
    try:
        with writing(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                yield scratch
            except _SavedElsewhereError as error:
                try:
                    _replace_or_keep(scratch, target, path)
                except _SavedElsewhereError as second:
                    error.add_note(str(second))
                raise
            if is_interim:
                scratch.replace(target)
            else:
                _replace_or_keep(scratch, target, path)
    finally:
        _remove(scratch)


@dataclass
class _Replacement:
    """One file of several: its new content in ``scratch``, and its old content, if any, in ``backup``."""

    path: Path
    target: Path
    scratch: Path
    backup: Path | None = None

    def prepare(self, data: bytes, *, keep_old: bool) -> None:
        self.target.parent.mkdir(parents=True, exist_ok=True)
        self.scratch.write_bytes(data)
        if keep_old and exists(self.target):
            self.backup = _beside(self.target, "old")
            try:
                os.link(self.target, self.backup)
            except OSError:  # FAT and many network drives have no hard links
                import shutil

                shutil.copy2(self.target, self.backup)

    def undo(self) -> str | None:
        """Put the old state back. Returns what is left to do by hand, if that fails."""
        if self.scratch.exists():  # it never took the target's place
            return None
        backup, self.backup = self.backup, None
        try:
            if backup:
                _replace(backup, self.target)
            else:
                when_unlocked(self.target.unlink)
        except OSError:
            return f"The old {self.path} is kept as {backup}." if backup else f"Delete the new {self.path}."
        return None


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Write all of the files or none. Where one cannot be replaced, the others get their old content back.

    Raises ``InputError``, which names that file, and any old file that could not be put back.
    """
    several = len(contents) > 1
    files: list[_Replacement] = []
    try:
        for path, data in contents.items():
            with writing(path):
                target = _target(path)
                files.append(_Replacement(path, target, _beside(target, "part")))
                files[-1].prepare(data, keep_old=several)
        try:
            for file in files:
                with writing(file.path):
                    _replace(file.scratch, file.target)
        except BaseException as error:
            if left := [text for file in files if several and (text := file.undo())]:
                cause = str(error) or "The writing was interrupted."
                raise InputError(f"{cause} Old and new files are now mixed. {' '.join(left)}") from error
            raise
    finally:
        for file in files:
            _remove(file.scratch)
            if file.backup:
                _remove(file.backup)


def write_text(path: StrPath, text: str) -> None:
    """Write one UTF-8 file, whole or not at all."""
    write_files({Path(path): text.encode()})


def write_result(path: StrPath, content: str | bytes) -> None:
    """Write a result that took work to get, such as a report. See ``replacing`` for a file that is held open."""
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)
