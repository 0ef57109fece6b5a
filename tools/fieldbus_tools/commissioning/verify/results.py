"""What an acceptance test found."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

Status = Literal["pass", "warn", "fail", "skip"]
#: What a check returns: its status, its text and further lines.
Outcome = tuple[Status, str, *tuple[str, ...]]


@dataclass(frozen=True, slots=True)
class Check:
    """One check of one device. ``details`` are further lines, such as each entry that differs."""

    name: str
    status: Status
    text: str
    details: tuple[str, ...] = ()
    seconds: float = 0.0


@dataclass(frozen=True, slots=True)
class Step:
    """One set value under power. ``quantity`` is the one that regulated, and so was compared."""

    quantity: str
    unit: str
    expected: float
    actual: float
    tolerance: float
    passed: bool


@dataclass(frozen=True, slots=True)
class Sample:
    """The stepped set value and its actual value, ``time`` seconds after switching on."""

    time: float
    expected: float
    actual: float


@dataclass(eq=False)
class DeviceVerdict:
    """All that was found of one device. ``reply_times`` has None for a request that was lost."""

    name: str
    facts: dict[str, str] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    reply_times: list[float | None] = field(default_factory=list)
    stepped: str = ""
    steps: list[Step] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    link_failed: bool = False
    #: Whether the test has switched it on, and could not switch it off.
    may_be_on: bool = False

    @property
    def status(self) -> Status:
        found = {check.status for check in self.checks}
        return "fail" if "fail" in found else "warn" if "warn" in found else "pass"


@dataclass
class Verdict:
    """The result for all devices. ``conditions`` says what was tested, and how."""

    started: datetime
    conditions: dict[str, str]
    devices: list[DeviceVerdict]
    stopped: bool = False

    @property
    def passed(self) -> bool:
        """Whether no check failed. Warnings pass."""
        return not self.stopped and all(device.status != "fail" for device in self.devices)

    @property
    def summary(self) -> str:
        """Such as ``PASSED (checks: 11 passed, 1 with a warning)``."""
        counts = Counter(check.status for device in self.devices for check in device.checks)
        words: dict[Status, str] = {
            "fail": "failed",
            "pass": "passed",
            "warn": "with a warning",
            "skip": "skipped",
        }
        parts = ", ".join(f"{counts[status]} {word}" for status, word in words.items() if counts[status])
        return f"{'PASSED' if self.passed else 'FAILED'} (checks: {parts})"
