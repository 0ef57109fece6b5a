"""What each Modbus client has written before, which tells a new command from a repeated one. No I/O, no clock."""

from __future__ import annotations

import math
from concurrent.futures import Future
from dataclasses import dataclass, field

from fieldbus_tools.bridge.commands import Outcome

#: A value that comes so many times in a row, with no longer pause in seconds, is written cyclically.
CYCLIC_WRITES, LONGEST_CYCLE = 3, 10.0
# A cyclic value has ended after so many cycles without it, and so many seconds at least.
_ENDING_CYCLES, _SHORTEST_END = 3, 2.0

#: The names of a device and of a command register.
Key = tuple[str, str]


@dataclass
class Write:
    """The number that a client holds in one command register."""

    number: float
    time: float
    #: The number that it held before, in the request that changes it. Otherwise None.
    changed_from: float | None = None
    in_a_row: int = 1
    #: The last command that carried it, when that began, and how many did.
    call: Future[Outcome] | None = None
    called: float = -math.inf
    calls: int = 0

    @property
    def is_cyclic(self) -> bool:
        return self.in_a_row >= CYCLIC_WRITES


@dataclass
class Host:
    """One computer. Many clients connect anew for each request, so a closed connection leaves its writes here."""

    address: str
    left: dict[Key, Write] = field(default_factory=dict)
    #: A number other than 0 that is being written cyclically, and when that counts as ended.
    cycles: dict[Key, tuple[float, float]] = field(default_factory=dict)
    #: For each device and first register, the last refusal that the audit log was told of, and when it last came.
    refusals: dict[Key, tuple[Outcome, float]] = field(default_factory=dict)


class Client:
    """One connection. A 0 from another connection never turns its 1 into a change."""

    def __init__(self, host: Host):
        self.host, self.name = host, f"modbus {host.address}"
        self._writes: dict[Key, Write] = {}

    def note(self, key: Key, number: float, now: float) -> Write:
        is_inherited = key not in self._writes
        old = self._writes.get(key) or self.host.left.pop(key, None)
        if old and (old.number == number or (math.isnan(old.number) and math.isnan(number))):
            write, cycle = old, now - old.time
            write.in_a_row = write.in_a_row + 1 if cycle <= LONGEST_CYCLE else 1
            write.time, write.changed_from = now, None
            if write.is_cyclic and number:
                self.host.cycles[key] = number, now + max(_ENDING_CYCLES * cycle, _SHORTEST_END)
        else:
            write = Write(number, now)
            held, ends = self.host.cycles.get(key, (None, 0.0))
            # The number in between may have been that of another program on the same computer.
            if old and not (is_inherited and number == held and now < ends):
                write.changed_from = old.number
        self._writes[key] = write
        return write

    def held(self, key: Key, now: float) -> Write | None:
        """What the client is writing to a register in every cycle, if anything."""
        write = self._writes.get(key) or self.host.left.get(key)
        return write if write and write.is_cyclic and now - write.time <= LONGEST_CYCLE else None

    def close(self) -> None:
        for key, write in self._writes.items():
            if key not in self.host.left or self.host.left[key].time <= write.time:
                self.host.left[key] = write
        self._writes = {}
