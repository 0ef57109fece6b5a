"""One client's conversation with a virtual card, whatever carries it."""

from __future__ import annotations

import asyncio
import collections
import contextlib
import functools

from fieldbus.ea.scpi.sim.card import Card
from fieldbus.sim.simulation import Simulation

MAX_MESSAGE = 4096
_MAX_REPLIES = 64


class Session:
    """An input buffer and an output queue. Replies come out in order, and wait until they are read."""

    def __init__(self, simulation: Simulation, card: Card):
        self._simulation, self._card = simulation, card
        self._input = b""
        self._replies: collections.deque[bytes] = collections.deque(maxlen=_MAX_REPLIES)
        self._arrived = asyncio.Event()

    @property
    def is_offline(self) -> bool:
        """Whether the device's cable is pulled."""
        return self._card.device.faults.offline

    def write(self, data: bytes, *, end: bool) -> None:
        """Take bytes from the client. A message ends at a line feed, or with ``end`` (GPIB's EOI)."""
        if self.is_offline:
            return
        *messages, rest = (self._input + data + (b"\n" if end else b"")).split(b"\n")
        self._input = rest[: MAX_MESSAGE + 1]
        for message in messages:
            if len(message) > MAX_MESSAGE:
                self._card.overrun()
            elif message.strip():
                text = message.decode("latin-1")
                self._simulation.request(
                    self._card.device,
                    functools.partial(self._obey, text, self._replies),
                    functools.partial(self._card.written_by, text),
                )

    def _obey(self, message: str, queue: collections.deque[bytes]) -> None:
        if reply := self._card.execute(message):
            line = reply.replace("\n", " ").encode("latin-1") + b"\n"
            self._simulation.reply(self._card.device, [line], functools.partial(self._put, queue), _garble)

    def _put(self, queue: collections.deque[bytes], reply: bytes) -> None:
        queue.append(reply)
        self._arrived.set()

    async def read(self, timeout: float | None, size: int = MAX_MESSAGE) -> bytes:
        """Up to ``size`` bytes of the next reply, or none after ``timeout`` seconds."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not self._replies:
                    self._arrived.clear()
                    await self._arrived.wait()
        if not self._replies:
            return b""
        reply = self._replies.popleft()
        if reply[size:]:
            self._replies.appendleft(reply[size:])
        return reply[:size]

    def clear(self) -> None:
        """A device clear: forget the unfinished message and the unread replies, those on their way too."""
        self._input = b""
        self._replies = collections.deque(maxlen=_MAX_REPLIES)

    def trigger(self) -> None:
        """GPIB's group execute trigger."""
        if not self.is_offline:
            self._card.execute("*TRG")

    def status_byte(self) -> int:
        """Answer a serial poll."""
        return self._card.status_byte()


def _garble(line: bytes) -> bytes:
    """Set the top bit of a character. SCPI has no checksum, so only a fault that leaves ASCII can be seen."""
    return line[:-2] + bytes([line[-2] | 0x80]) + line[-1:]
