"""The PC's side of one device's mailbox. Several programs may use it, in turns."""

from __future__ import annotations

import contextlib
import random
import struct
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from fieldbus.errors import LinkError, NoAnswerError
from profibus_dpv1.plc.data_block import MAILBOX
from profibus_dpv1.plc.facts import LENGTH_LONGEST
from profibus_dpv1.s7.connection import Connection

# A reply that stays for so many seconds was left by a program that has ended.
_ABANDONED = 0.25
_TOKEN, _REPLY = MAILBOX.members["request_token"].byte, MAILBOX.members["reply_token"].byte
_DATA = MAILBOX.members["reply_0"].byte
_random = random.SystemRandom()  # two processes must not draw the same tokens


@dataclass(frozen=True)
class Reply:
    """``status`` is the block's, ``record_status`` that of RDREC or WRREC."""

    token: int
    status: int
    record_status: int
    data: bytes


class Mailbox:
    """One request. ``start`` must come from a snapshot of the connection's present ``generation``."""

    def __init__(self, connection: Connection, start: int, generation: int, pause: float):
        self._connection, self._start, self._generation, self._pause = connection, start, generation, pause
        self.token = _random.randrange(1, 2**31)
        #: Whether our request may still lie in the mailbox, because the connection has failed.
        self.is_left_behind = False

    def look(self) -> tuple[int, Reply]:
        """The token of the request that lies there, and the last reply."""
        data = self._connection.read(self._start, MAILBOX.size)
        box = MAILBOX.decode(data)
        record = data[_DATA:][: min(max(box["reply_length"], 0), LENGTH_LONGEST)]
        reply = Reply(box["reply_token"], box["reply_status"], box["reply_record_status"], record)
        return box["request_token"], reply

    def wait_until_free(self, deadline: float, on_reply: Callable[[Reply], None]) -> None:
        """Wait until it holds no request, or one whose sender has gone. At the deadline it is taken anyway."""
        answered: dict[int, float] = {}
        while True:
            token, reply = self.look()
            on_reply(reply)
            now = time.perf_counter()
            if not token or now > deadline:
                return
            if token == reply.token and now - answered.setdefault(token, now) > _ABANDONED:
                return
            time.sleep(self._pause * _random.uniform(0.5, 1.5))

    def ask(self, request: Mapping[str, Any], deadline: float) -> Reply:
        """Post a request once, and wait for its reply. If none comes, it is taken back."""
        data = bytearray(MAILBOX.size)
        MAILBOX.put(data, 0, {**request, "request_token": self.token})
        self.is_left_behind = True
        self._connection.write(self._start, bytes(data[:_REPLY]), generation=self._generation)
        token = self.token
        try:
            while True:
                time.sleep(self._pause)
                is_last_try = time.perf_counter() > deadline
                token, reply = self.look()
                if reply.token == self.token:
                    return reply
                if token != self.token and token in (0, reply.token):
                    raise LinkError("another program took the mailbox, or the block was loaded again.")
                if is_last_try:
                    raise NoAnswerError("the PLC did not answer the request in its mailbox.")
        finally:
            with contextlib.suppress(LinkError):
                if token == self.token:
                    self._clear()
                self.is_left_behind = False

    def take_back(self, start: int, generation: int) -> None:
        """Take our request back over a new connection, if it still lies there."""
        self._start, self._generation = start, generation
        if self.look()[0] == self.token:
            self._clear()

    def _clear(self) -> None:
        self._connection.write(self._start + _TOKEN, struct.pack(">i", 0), generation=self._generation)
