"""What the bridge's protocols have in common."""

from __future__ import annotations

import math
import sys
import threading
import time
from abc import ABC, abstractmethod

from fieldbus.errors import InputError
from fieldbus.links.reporting import log
from fieldbus_tools.bridge.commands import Commands, Outcome, Status
from fieldbus_tools.bridge.settings import BridgeSettings, ServerAddress, longest_pause
from fieldbus_tools.live import LivePlant, State
from fieldbus_tools.live.bus_poller import until_tick

HELD_UP = "the bridge was held up, so it rejects the commands that were waiting"
# Seconds in which a server gets through the requests that have piled up while it was held up.
_CATCHING_UP = 1.0
# Seconds that the poller of a bus is given for its round, before the readings are passed on.
_ROUND_TIME = 0.0015


def until_next_readings() -> float:
    """Seconds until a protocol should look for new readings again."""
    return until_tick(time.perf_counter(), _ROUND_TIME)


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


class PauseDetector:
    """Notices that a server was held up. The commands that have waited meanwhile may be too old to run."""

    def __init__(self, settings: BridgeSettings):
        self._longest_pause = longest_pause(settings)
        self._last_tick, self._caught_up = math.inf, 0.0

    def tick(self) -> Outcome | None:
        """Call it often, and for each command. Returns the refusal for a command that comes now, if any."""
        now = time.perf_counter()
        if now - self._last_tick > self._longest_pause:
            self._caught_up = now + _CATCHING_UP
        self._last_tick = now
        return Outcome(Status.OUTDATED, f"{HELD_UP}.") if now < self._caught_up else None


def cannot_listen(address: ServerAddress, option: str, error: OSError) -> InputError:
    """The error for a port that a server cannot have."""
    needs_rights = isinstance(error, PermissionError) and sys.platform != "win32"
    hint = "A port below 1024 needs special rights. " if needs_rights else ""
    return InputError(f"cannot listen on {address}: {error.strerror}. {hint}Choose another with {option}.")


class ProtocolAdapter(ABC):
    """Serves the plant in one protocol, on a thread of its own. Only ``start`` binds or connects."""

    def __init__(self, title: str, commands: Commands):
        self.health = Health(title)
        self._commands = commands
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"fieldbus {title}", daemon=True)

    @abstractmethod
    def start(self) -> str:
        """Start the thread without waiting for any peer, and return the URL."""

    @abstractmethod
    def _run(self) -> None:
        """Serve until ``_closing`` is set."""

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(3)


class NewestStates:
    """The newest state of each device that has a new one. A slow reader skips states, and nothing piles up."""

    def __init__(self, live: LivePlant):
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
