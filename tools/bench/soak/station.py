"""One virtual device under test: its faults, what is true of it, and the counts of what went wrong.

No verdict depends on how long something took. A verdict is given once the requests on their way have arrived.
"""

from __future__ import annotations

import asyncio
import contextlib
import random
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping

import fieldbus
from bench.soak.plant import CYCLE, CYCLIC_LINKS, TIMEOUT, link_of
from fieldbus.device.switching_off import MAY_BE_ON
from fieldbus.objects.field import Value
from fieldbus.virtual.faults import ALL_KINDS

WRONG, NOT_APPLIED, UNASKED, LEFT_ON, UNNOTICED, OVERFLOW = FAILURES = (
    "wrong values",
    "writes not applied",
    "outputs on unasked",
    "outputs left on",
    "runs not stopped",
    "queue overflows",
)
#: A failure that the product reported itself, while the computer was too busy to serve the link.
STALLED = "given up in a stall"

_RATES = dict.fromkeys(ALL_KINDS, 0.001) | {"half_open": 0.0002}
# Coarser than the step of any model here, and finer than the distance between the values that are used.
_TOLERANCE = 0.05
_BEAT = 0.02
_LONG_STALL = 1.0


class StallMeter:
    """Adds up the time for which the simulator was held up, and so could not be reached."""

    def __init__(self, simulation: fieldbus.Simulation):
        self._total, self._last = 0.0, time.monotonic()
        simulation.every(_BEAT, self._beat)

    def _beat(self) -> None:
        self._total, self._last = self.seconds, time.monotonic()

    @property
    def seconds(self) -> float:
        gap = time.monotonic() - self._last
        return self._total + (gap if gap > _BEAT + TIMEOUT / 2 else 0)


class Station:
    """Only one thread works with it, so the virtual device's memory is the truth."""

    def __init__(self, simulation: fieldbus.Simulation, name: str, stalls: StallMeter, seed: int):
        self.name, self.virtual = name, simulation.devices[name]
        self.counts: Counter[str] = Counter()
        #: The errors that the product reported, by their first words.
        self.errors: Counter[str] = Counter()
        self.random = random.Random(f"{seed} {name}")
        self.is_cyclic = link_of(name) in CYCLIC_LINKS
        #: The value that ``current_set`` must have whenever the output comes on, or None for any.
        self.current_at_on: float | None = None
        self.may_come_on = False
        self._simulation, self._stalls = simulation, stalls
        self._doing, self._stalled_before, self._times_on = "", 0.0, 0
        if "save" in self.virtual.objects:  # or else it restarts live, as its manual says
            self.virtual.put(remote=True, save=True)
        self.virtual.write_listeners.append(self._watch)

    def reset_faults(self) -> None:
        """From now on, faults strike at random only."""
        self.virtual.faults.clear()
        self.virtual.faults.lateness = TIMEOUT * 1.5
        self.virtual.faults.at_random(self.random.randrange(2**32), **_RATES)

    def _watch(self, values: Mapping[str, Value]) -> None:
        before, self._times_on = self._times_on, self.virtual.times_switched_on
        if self._times_on == before:
            return
        if not self.may_come_on:
            self.fail(UNASKED, f"by a write of {dict(values)}")
        elif self.current_at_on is not None:
            self.compare(WRONG, "current_set", self.current_at_on, "came on, asked for")

    def truth(self, name: str) -> float:
        return float(self.virtual.get(name))

    def fail(self, kind: str, detail: str) -> None:
        self.counts[kind] += 1
        print(f"{self.name}: {kind}: {self._doing}: {detail}", file=sys.stderr)

    def compare(self, kind: str, name: str, value: float, how: str) -> None:
        if abs((truth := self.truth(name)) - value) > _TOLERANCE * (10 if name == "power_set" else 1):
            self.fail(kind, f"{how} {name} = {value:g}, but it is {truth:g}")

    @contextlib.contextmanager
    def operation(self, doing: str) -> Iterator[None]:
        """Count one operation. An error that the product reports ends it, and is no failure."""
        self.counts["operations"] += 1
        self._doing, self._stalled_before = doing, self._stalls.seconds
        try:
            yield
        except fieldbus.FieldbusError as error:
            self.note(str(error))
        finally:
            self.may_come_on, self.current_at_on = False, None

    def note(self, error: str) -> None:
        """Count an error that the product has reported, and wait for the request that may still be on its way."""
        self.counts["errors reported"] += 1
        self.errors[f"{link_of(self.name)}: {error.replace(self.name, 'it')[:100]}"] += 1
        self.settle()

    def attempt(self, call: Callable[[], object]) -> str:
        """Call something that may fail, and return its error with all notes, or an empty text."""
        try:
            call()
        except (fieldbus.FieldbusError, KeyboardInterrupt) as error:
            return " ".join([repr(error), *getattr(error, "__notes__", [])])
        return ""

    def sleep(self, seconds: float) -> None:
        """Sleep on the simulator's loop, so that all its earlier timers have run afterwards."""
        self._simulation.run(asyncio.sleep(seconds))

    def settle(self) -> None:
        """Wait until no late request is on its way."""
        faults, late = self.virtual.faults, -1
        while late != (late := faults.counts["delay_request"]):
            self.sleep(_BEAT)
            self.sleep(faults.lateness)
            self.sleep(_BEAT)
        self.await_cycles()

    def await_cycles(self) -> None:
        """Wait until a PROFIBUS card has passed its writes on, and shows their effect."""
        for _ in range(4 * self.is_cyclic):
            self.sleep(CYCLE)

    def wait_until(self, condition: Callable[[], object], seconds: float) -> bool:
        """Whether the condition comes true within so many seconds, not counting stalls."""
        deadline = time.monotonic() - self._stalls.seconds + seconds
        while not condition():
            if time.monotonic() - self._stalls.seconds > deadline:
                return False
            time.sleep(_BEAT)
        return True

    def hinder_the_off(self) -> None:
        """Aim a fault at the coming requests to switch off, or by chance none."""
        kind = self.random.choice(["drop_request", "drop_request", "delay_request", "half_open", None])
        if kind:
            count = self.random.randint(1, 3) if kind == "drop_request" else 1
            self.virtual.faults.inject(kind, count, writing="output")
            self._doing += f" with {count} x {kind}"

    def switch_on_unseen(self) -> None:
        """A second program switches on."""
        self.may_come_on = True
        self.virtual.second_program(output=True)
        self.may_come_on = False
        self.await_cycles()

    def expect_off(self, error: str = "") -> None:
        """An off was due, and the device could be reached. ``error`` is what the product reported."""
        if self.truth("output"):
            if MAY_BE_ON in error and self._stalls.seconds - self._stalled_before > _LONG_STALL:
                self.counts[STALLED] += 1
            else:
                self.fail(LEFT_ON, error or "no error was reported")
            self.virtual.poke(output=False)
        self.reset_faults()
        self.await_cycles()
