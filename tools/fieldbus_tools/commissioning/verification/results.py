"""What an acceptance test found."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Literal

Status = Literal["pass", "warn", "fail", "skip"]
#: What a check returns: its status, its text and further lines.
Outcome = tuple[Status, str, *tuple[str, ...]]


@dataclass(frozen=True, slots=True)
class Check:
    """One check of one device.

    Attributes:
        name: Such as ``identity``, ``link`` or ``under power``.
        status: ``pass``, ``warn``, ``fail`` or ``skip``.
        text: What was found.
        details: Further lines, such as each entry that differs.
        seconds: How long it took.
    """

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
    """All that was found of one device.

    Attributes:
        name: Its name in the plant, or its URL.
        facts: Its identity, ratings and address, by their titles in the report.
        checks: The checks in their order.
        reply_times: Seconds for each request of the link check, or None for one that was lost.
        stepped: The quantity that was stepped under power, if any.
        steps: The result of each step.
        samples: The readings under power.
        link_failed: Whether it stopped answering, or never did.
        may_be_on: Whether the test has switched it on, and could not switch it off.
        is_simulated: Whether it is one of our virtual devices, in this process or served by a simulator.
    """

    name: str
    facts: dict[str, str] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    reply_times: list[float | None] = field(default_factory=list)
    stepped: str = ""
    steps: list[Step] = field(default_factory=list)
    samples: list[Sample] = field(default_factory=list)
    link_failed: bool = False
    may_be_on: bool = False
    is_simulated: bool = False

    @property
    def status(self) -> Status:
        """The worst status of its checks: fail, warn or pass."""
        found = {check.status for check in self.checks}
        return "fail" if "fail" in found else "warn" if "warn" in found else "pass"


@dataclass
class Verdict:
    """The result of ``verify``.

    Attributes:
        started: When the test began, in local time.
        conditions: What was tested, and how.
        devices: What was found of each device.
        stopped: Whether the test was stopped before its end.
        reports: The report files that have been written.
        project: For the head of the report.
        customer: For the head of the report.
        tester: For the head of the report.
    """

    started: datetime
    conditions: dict[str, str]
    devices: list[DeviceVerdict]
    stopped: bool = False
    reports: list[Path] = field(default_factory=list)
    project: str = ""
    customer: str = ""
    tester: str = ""

    @property
    def simulated(self) -> list[str]:
        """The names of the devices that were simulated."""
        return [device.name for device in self.devices if device.is_simulated]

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
