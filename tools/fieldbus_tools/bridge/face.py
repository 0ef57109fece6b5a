"""What the bridge's protocols have in common."""

from __future__ import annotations

import threading
from typing import Protocol

from fieldbus.links.reporting import log
from fieldbus_tools.live import Live, State

#: Seconds between two looks for new readings.
TICK = 0.005


class Health:
    """Whether a protocol is up. It logs each change once."""

    def __init__(self, title: str):
        self.title = title
        self.error: str | None = "not connected yet"

    def up(self) -> None:
        if self.error is not None:
            log.info("%s is up.", self.title)
        self.error = None

    def down(self, why: str) -> None:
        if why != self.error:
            log.warning("%s is down: %s", self.title, why)
        self.error = why


class Face(Protocol):
    """One protocol. Making it checks its settings; only ``start`` binds or connects."""

    health: Health

    def start(self) -> str:
        """Start without waiting for any peer, and return the URL."""

    def close(self) -> None: ...


class Inbox:
    """The newest state of each device that has a new one. A slow reader skips states, and nothing piles up."""

    def __init__(self, live: Live):
        self._lock = threading.Lock()
        self._states: dict[str, State] = {}
        live.subscribe(self._put)

    def _put(self, state: State) -> None:
        with self._lock:
            self._states[state.name] = state

    def take(self) -> list[State]:
        with self._lock:
            states, self._states = self._states, {}
        return list(states.values())


def escaped(name: str, special: str) -> str:
    """A name with the characters that a protocol reserves written as in a URL. No two names become one."""
    return "".join(
        "".join(f"%{byte:02X}" for byte in letter.encode(errors="surrogatepass"))
        if letter in special or letter == "%" or not letter.isprintable()
        else letter
        for letter in name
    )


def from_single(value: float) -> float:
    """The number that was meant by a 32-bit float: 12.3, which as 12.3000002 would break a limit of 12.3."""
    return float(f"{value:.7g}")
