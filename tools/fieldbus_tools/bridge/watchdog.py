"""When to switch a device off because its commanding client has fallen silent. No I/O and no clock."""

from __future__ import annotations

from dataclasses import dataclass, field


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
    _deadlines_if_accepted: dict[object, float] = field(default_factory=dict)

    def arm(self, client: str, now: float) -> None:
        if not self.tripped:
            self.client, self._deadline = client, now + self.timeout

    def feed(self, client: str, now: float) -> None:
        """Only the commanding client counts, and only while it is in time."""
        if client == self.client and self._is_in_time(now):
            self.arm(client, now)

    def command_began(self, command: object, client: str, now: float) -> None:
        """A command that came in time may take a while. The watchdog waits for it, for one timeout at most."""
        if client == self.client and now < self._deadline:
            self._deadlines_if_accepted[command] = now + self.timeout

    def command_ended(self, command: object) -> None:
        """Feed first if it was accepted. Otherwise the earlier deadline holds again."""
        self._deadlines_if_accepted.pop(command, None)

    def _is_in_time(self, now: float) -> bool:
        return now < max([self._deadline, *self._deadlines_if_accepted.values()])

    def disarm(self) -> None:
        self.client, self.tripped = None, False

    def trip(self, now: float) -> bool:
        """Whether the time has just run out."""
        if self.client is None or self.tripped or self._is_in_time(now):
            return False
        self.tripped = True
        self.trips += 1
        return True
