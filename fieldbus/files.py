"""Reading users' text files as they really save them, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from fieldbus.errors import InputError

StrPath = str | os.PathLike[str]

MAX_TEXT_BYTES = 32 * 2**20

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
            f"the file starts as {encoding.upper()}, but byte {error.start} is not. Save it again as UTF-8.",
            path,
            data[: error.start].count(b"\n") + 1,
        ) from error
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    body = text.rstrip("\x1a\x00 \t\n")
    text = body + text[len(body) :].replace("\x1a", "").replace("\x00", "")
    if "\x00" in text:
        raise InputError("this is not a text file: it holds NUL bytes.", path)
    return text


def read_bytes(path: StrPath, limit: int = MAX_TEXT_BYTES) -> bytes:
    """A file's content, refused past ``limit`` bytes."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}.", path) from error
    except ValueError as error:
        raise InputError(f"{str(path)!r} is no file name: {error}.") from error
    if len(data) > limit:
        raise InputError(f"the file is larger than the limit of {limit / 2**20:g} MiB.", path)
    return data


def read_text(path: StrPath, limit: int = MAX_TEXT_BYTES) -> str:
    """A text file in UTF-8, UTF-16, UTF-32, or a Windows or DOS code page."""
    return decode_text(read_bytes(path, limit), path)


@contextlib.contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` if the block ends without an error."""
    target = Path(path)
    if target.is_dir():
        raise InputError("cannot write the file: this is a folder.", path)
    if target.exists() and not target.is_file():
        raise InputError("cannot write the file: this is a device or a pipe.", path)
    target = target.resolve()
    scratch = target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"cannot write the file: {error.strerror or error}.", path) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_files(contents: Mapping[Path, bytes]) -> None:
    """Write several files. None replaces its predecessor until all are on the disk."""
    with contextlib.ExitStack() as stack:
        for path, data in contents.items():
            stack.enter_context(replacing(path)).write_bytes(data)


def write_text(path: StrPath, text: str) -> None:
    """Write one UTF-8 file, whole or not at all."""
    write_files({Path(path): text.encode()})
