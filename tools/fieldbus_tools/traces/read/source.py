"""A file as a stream of bytes or of whole lines: unzipped, in one encoding, and up to where it is damaged."""

from __future__ import annotations

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Iterator
from io import BufferedIOBase, BufferedReader

from fieldbus.errors import InputError
from fieldbus.files import cause_of, detect_encoding
from fieldbus_tools.traces.frames import Reading

HEAD_BYTES = 2**16
MAX_LINE_BYTES = 2**20


class Source:
    """The content of an open file. ``head`` is its start, to tell the format by."""

    def __init__(self, file: BufferedReader, reading: Reading, block_bytes: int):
        self.reading = reading
        self.block_bytes = block_bytes
        self.zipped = file.peek(3).startswith(b"\x1f\x8b\x08")
        self._file = file
        self._stream: BufferedIOBase | None = gzip.GzipFile(fileobj=file) if self.zipped else file
        reading.size = os.fstat(file.fileno()).st_size
        self.head = self._read(HEAD_BYTES)
        self._unread = self.head
        self._encoding = detect_encoding(self.head)

    @property
    def head_text(self) -> str:
        """The head as text, with ``\\n`` line ends."""
        return re.sub(r"\r\n?", "\n", self.head.decode(self._encoding, "replace")).lstrip("\ufeff")

    def read(self, count: int) -> bytes:
        """The next ``count`` bytes; fewer only at the end."""
        first, self._unread = self._unread[:count], self._unread[count:]
        return first + self._read(count - len(first))

    def blocks(self) -> Iterator[bytes]:
        """The rest, block by block."""
        while block := self.read(self.block_bytes):
            yield block

    def line_blocks(self) -> Iterator[bytes]:
        """The rest in blocks of whole lines, as ASCII-compatible bytes. The last may lack its line end."""
        rest = b""
        for block in self._text_blocks():
            cut = block.rfind(b"\n") + 1
            if cut:
                yield b"".join((rest, memoryview(block)[:cut]))
                rest = block[cut:]
            else:
                rest += block
            if len(rest) > MAX_LINE_BYTES:
                # A crash can leave megabytes of NUL bytes where the data should be.
                rest = re.sub(rb"\0+", b"\0", rest)
            if len(rest) > MAX_LINE_BYTES:
                raise InputError(
                    "a line is longer than the limit of 1 MiB, so this is not a trace.", self.reading.path
                )
        if rest:
            yield rest

    def _text_blocks(self) -> Iterator[bytes]:
        blocks = self.blocks()
        if self._encoding.startswith(("utf-16", "utf-32", "utf-8-sig")):
            blocks = (text.encode() for text in codecs.iterdecode(blocks, self._encoding, "replace"))
        text = self.head.decode(self._encoding, "replace")
        if "\r" in text and "\n" not in text:
            blocks = (block.replace(b"\r", b"\n") for block in blocks)
        return blocks

    def _read(self, count: int) -> bytes:
        parts = []
        try:
            while count and self._stream and (part := self._stream.read1(count)):
                parts.append(part)
                count -= len(part)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            problem = f"is damaged ({error}). What comes before was read, and may hold wrong bytes"
            if isinstance(error, EOFError):
                problem = "is cut short. What comes before was read"
            self.reading.skip(None, f"the gzip stream {problem}")
            self._stream = None
        except OSError as error:
            raise InputError(f"cannot read the file: {cause_of(error)}", self.reading.path) from error
        if self._file.seekable():
            self.reading.position = self._file.tell()
        return b"".join(parts)
