"""When to switch a device off because its commanding client has fallen silent. No I/O and no clock."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass
class Watchdog:
    """One device's watchdog. Times are seconds on any steady clock."""

    timeout: float
    #: The client whose command was the last to be run. None while there is nothing to watch.
    client: str | None = None
    #: Set from the moment that the time is up, until the output has been switched off.
    tripped: bool = False
    trips: int = 0
    _deadline: float = 0.0

    def arm(self, client: str, now: float) -> None:
        if not self.tripped:
            self.client, self._deadline = client, now + self.timeout

    def feed(self, client: str, now: float) -> None:
        """Only the commanding client counts, and only while it is in time."""
        if client == self.client and now < self._deadline:
            self.arm(client, now)

    def disarm(self) -> None:
        self.client, self.tripped = None, False

    def trip(self, now: float) -> bool:
        """Whether the time has just run out."""
        if self.client is None or self.tripped or now < self._deadline:
            return False
        self.tripped = True
        self.trips += 1
        return True
