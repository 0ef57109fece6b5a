"""What a PC sees of the generated data block. All links to one PLC share its connection and its reads."""

from __future__ import annotations

import threading
import time
from dataclasses import dataclass
from typing import Any

from fieldbus.errors import InputError, LinkError, NoAnswerError
from profibus_dpv1.dp.services import SLAVE_ADDRESSES
from profibus_dpv1.plc.data_block import HEADER, IMAGE, LAYOUT, MAGIC, MAILBOX, start_of
from profibus_dpv1.s7.connection import Connection, Endpoint

Image = dict[str, Any]


class LayoutError(InputError):
    """The data block is not the one that this version generates."""


@dataclass(frozen=True)
class Snapshot:
    """All devices' images and where their mailboxes are, by PROFIBUS address. ``taken`` is when the read began."""

    taken: float
    generation: int
    cycle: float
    images: dict[int, Image]
    mailboxes: dict[int, int]
    #: The milliseconds after which the block drops a request as outdated.
    timeout_ms: int = 0


class View:
    """One PLC's data block."""

    def __init__(self, endpoint: Endpoint, timeout: float):
        self.connection = Connection(endpoint, timeout)
        self._lock = threading.Lock()
        self._last: Snapshot | None = None
        self._failure: tuple[float, LinkError] | None = None

    def close(self) -> None:
        self.connection.close()

    def snapshot(self, since: float) -> Snapshot:
        """A snapshot that was begun after ``since``. Those who wait at the same time share one, or its failure."""
        with self._lock:
            if self._last and self._last.taken > since:
                return self._last
            if self._failure and self._failure[0] > since:
                raise type(self._failure[1])(*self._failure[1].args)
            known, self._last, self._failure = self._last, None, None
            try:
                self._last = self._fetch(0) if known is None else self._fetch_again(known)
            except LinkError as error:
                self._failure = time.perf_counter(), error
                raise
            return self._last

    def _fetch_again(self, known: Snapshot) -> Snapshot:
        try:
            return self._fetch(len(known.images))
        except NoAnswerError:
            raise
        except LinkError:  # the PLC has hung up or was loaded anew since we last looked
            return self._fetch(0)

    def _fetch(self, expected: int) -> Snapshot:
        """No image is split between two requests, since the PLC may scan in between."""
        taken, connection = time.perf_counter(), self.connection
        per_request = max(1, (connection.largest_read - HEADER.size) // IMAGE.size)
        data = connection.read(0, HEADER.size + min(expected, per_request) * IMAGE.size)
        header = self._checked(HEADER.decode(data))
        count = header["devices"]
        end = start_of(IMAGE, count, count)
        while len(data) < end:
            data += connection.read(len(data), min(per_request * IMAGE.size, end - len(data)))
        images = [IMAGE.decode(data, start_of(IMAGE, position, count)) for position in range(count)]
        mailboxes = {image["address"]: start_of(MAILBOX, at, count) for at, image in enumerate(images)}
        if len(mailboxes) < count:
            raise self._refusal("names one PROFIBUS address twice")
        by_address = {image["address"]: image for image in images}
        cycle = header["cycle_ms"] / 1000
        return Snapshot(taken, connection.generation, cycle, by_address, mailboxes, header["timeout_ms"])

    def _checked(self, header: dict[str, Any]) -> dict[str, Any]:
        if header["magic"] != MAGIC:
            raise self._refusal("is not the block that `fieldbus export` makes")
        if header["layout"] != LAYOUT:
            raise self._refusal(f"has the layout {header['layout']:08X}, and this version needs {LAYOUT:08X}")
        if not (0 < header["devices"] <= len(SLAVE_ADDRESSES) and 0 <= header["cycle_ms"] <= 60_000):
            raise self._refusal(f"claims {header['devices']} devices and a cycle of {header['cycle_ms']} ms")
        return header

    def _refusal(self, fault: str) -> LayoutError:
        where = self.connection.endpoint
        return LayoutError(
            f"DB{where.db} of {where} {fault}, so nothing is written to it. "
            "Give the right block as ?db=, or export the plant again and load its blocks."
        )
