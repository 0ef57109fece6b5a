"""The card's averaging of actual values (``CALC:AVER``)."""

from __future__ import annotations

from dataclasses import dataclass, field
from statistics import fmean

PERIOD = 0.02
MAX_COUNT = 100


@dataclass(slots=True)
class Averaging:
    """One cycle takes ``count`` samples. It starts on a trigger, or with ``repeats`` by itself."""

    count: int = MAX_COUNT
    repeats: bool = False
    is_on: bool = False
    result: list[float] | None = None
    _triggered: bool = False
    _samples: list[list[float]] = field(default_factory=list)

    @property
    def is_sampling(self) -> bool:
        return self.is_on and (self.repeats or self._triggered)

    def switch(self, on: bool) -> None:
        self.is_on, self._triggered, self.result = on, False, None
        self._samples.clear()

    def trigger(self) -> None:
        if self.is_on and not self.repeats:
            self.switch(True)
            self._triggered = True

    def add(self, sample: list[float]) -> bool:
        """Take a sample. True if it completes a cycle."""
        self._samples.append(sample)
        if len(self._samples) < self.count:
            return False
        self.result = [fmean(column) for column in zip(*self._samples, strict=True)]
        self._triggered = False
        self._samples.clear()
        return True
