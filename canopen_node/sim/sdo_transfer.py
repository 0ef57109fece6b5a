"""What all kinds of SDO transfer in a simulated node share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol, SupportsBytes

from eds_dbc.dictionary.codes import AbortCode
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.importer import MAX_LENGTH

Replies = Sequence[SupportsBytes]


class SdoAbortError(Exception):
    """Ends the transfer with an abort code."""

    def __init__(self, code: int):
        super().__init__(f"{code:08X}h")
        self.code = code


class SdoEntries(Protocol):
    """What the server serves. Each method may raise ``SdoAbortError``."""

    def read(self, place: Place) -> bytes:
        """An entry's data."""

    def writable_size(self, place: Place) -> int | None:
        """The length of an entry that may be written, or None if it varies."""

    def write(self, place: Place, data: bytes) -> None:
        """Take data of the entry's length."""


class Transfer(ABC):
    """A transfer that takes more than one request."""

    def __init__(self, place: Place):
        self.place = place
        self.is_done = False

    def takes(self, frame: bytes) -> bool:
        """Whether a frame that looks like an abort or like a new request belongs to this transfer."""
        return False

    @abstractmethod
    def answer(self, frame: bytes) -> Replies:
        """The replies to the client's next frame. Raises ``SdoAbortError``."""


class Download:
    """Collects the data for one entry. It refuses a wrong length as early as it can."""

    def __init__(self, entries: SdoEntries, place: Place, announced: int | None):
        self._entries, self._place = entries, place
        self.data = bytearray()
        size = entries.writable_size(place)
        self.size = announced if size is None else size
        if announced is not None:
            self._check(announced)

    def _check(self, length: int) -> None:
        if self.size is not None and length != self.size:
            raise SdoAbortError(AbortCode.TOO_LONG if length > self.size else AbortCode.TOO_SHORT)
        if length > MAX_LENGTH:
            raise SdoAbortError(AbortCode.MEMORY)

    def add(self, data: bytes) -> None:
        """Take the next segment, which may end with padding."""
        if len(self.data) > (MAX_LENGTH if self.size is None else self.size):
            self._check(len(self.data))
        self.data += data

    def finish(self) -> None:
        """Write the entry."""
        self._check(len(self.data))
        self._entries.write(self._place, bytes(self.data))
