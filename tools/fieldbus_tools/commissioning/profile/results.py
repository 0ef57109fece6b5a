"""What ``run`` returns: the checked profile, and the time, charge and energy of each step and cycle."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from fieldbus.objects.field import Field, Value
from fieldbus_tools.commissioning.profile.supervisor import Supervisor

TIME_WAS_OVER = "its time was over"


@dataclass(frozen=True)
class Balance:
    """What supplies have put in, and what loads have taken out.

    Attributes:
        charged_ah: The charge that went in.
        charged_wh: The energy that went in.
        discharged_ah: The charge that came out.
        discharged_wh: The energy that came out.
    """

    charged_ah: float = 0.0
    charged_wh: float = 0.0
    discharged_ah: float = 0.0
    discharged_wh: float = 0.0


@dataclass(frozen=True)
class StepResult:
    """One step, as it was played.

    Attributes:
        cycle: Its cycle, from 1.
        step: Its place in the cycle, from 1.
        line: The line of its row in the file.
        comment: The comment in that row.
        start: The seconds from the start of the run.
        seconds: How long it took.
        ended: Why it ended, in words.
        timed_out: Whether it has an ``until``, and its time was over before that was met.
        sums: ``charge_ah`` and ``energy_wh`` of each device that measures them, by its name.
        balance: Those sums for all devices of the profile.
        charge_efficiency: For a step that discharges, the Ah that have come out since the last charge, as a share
            of that charge. Where a supply and a load work in the same step, it is of that step alone. Else None.
        energy_efficiency: The same for Wh.
    """

    cycle: int
    step: int
    line: int
    comment: str
    start: float
    seconds: float
    ended: str
    timed_out: bool
    sums: dict[str, dict[str, float]]
    balance: Balance
    charge_efficiency: float | None
    energy_efficiency: float | None


@dataclass(frozen=True)
class CycleResult:
    """One pass through the profile.

    Attributes:
        cycle: Its number, from 1.
        start: The seconds from the start of the run.
        seconds: How long it took.
        ended: ``complete``, or why the run was cut short in it.
        balance: The sums of its steps.
        charge_efficiency: The Ah that came out, as a share of those that went in. None unless the cycle is
            complete and has both.
        energy_efficiency: The same for Wh.
    """

    cycle: int
    start: float
    seconds: float
    ended: str
    balance: Balance
    charge_efficiency: float | None
    energy_efficiency: float | None


@dataclass
class DeviceRun:
    """One device's part in a run. The last three attributes are filled in when the run is over.

    Attributes:
        values: For each of its columns, the values in the order of the rows.
        fields: The type and the unit of each column.
        on_at: The time of the first row that switches its output on, in seconds, or None.
        inherited: In words, the set values that it comes on with although the profile has not written them.
        was_on: Whether its output was on before the run.
        program: With ``on_device``, in words, what the profile overwrites in the device.
        unplayed_line: With ``on_device``, the line of a last step that takes no time, or None.
        late: The seconds by which a row was sent late at most.
        skipped: The number of overdue rows that gave way to later ones.
        is_on: Whether its output is on at the end. None where that cannot be read.
    """

    values: dict[str, list[Value]]
    fields: dict[str, Field]
    on_at: float | None
    inherited: str
    was_on: bool
    program: str = ""
    unplayed_line: int | None = None
    late: float = 0.0
    skipped: int = 0
    is_on: bool | None = None


@dataclass
class RunResult:
    """A checked profile, and how its run went.

    Attributes:
        rows: The number of rows in the file.
        duration: The time of the last row, in seconds. That is the longest that one cycle takes.
        devices: Each device's part, by its name.
        repeat: The number of cycles.
        until: The conditions in the profile, as they are written.
        stop_if: The conditions that stop the run, as they are written.
        steps: Each step that has begun. Empty for a run with no condition, record or report.
        cycles: The same for the cycles.
        cut_short: Why the run ended early, or an empty text.
        files: The record and the report, once they have been written.
    """

    rows: int
    duration: float
    devices: dict[str, DeviceRun]
    repeat: int = 1
    until: list[str] = field(default_factory=list)
    stop_if: list[str] = field(default_factory=list)
    steps: list[StepResult] = field(default_factory=list)
    cycles: list[CycleResult] = field(default_factory=list)
    cut_short: str = ""
    files: list[Path] = field(default_factory=list)


def fill_in(result: RunResult, supervisor: Supervisor, end: float, error: str) -> None:
    """Add the steps and the cycles of a run that ended at the moment ``end``, and ``error`` if it was cut short."""
    result.cut_short = error
    timeline = supervisor.timeline
    if timeline.started is None or not supervisor.is_measuring:
        return
    cuts = {cut.step: cut.reason for cut in timeline.cuts}
    last = timeline.step_at(timeline.time_at(end))
    channels = supervisor.channels.values()
    since_charge = Balance()
    result.steps = []
    for number in range(last + 1):
        step, is_cut_short = timeline.step(number), bool(error) and number == last
        start, stop = timeline.moment_of(number), end if is_cut_short else timeline.moment_of(number + 1)
        sums = {c.device.name: dict(c.sums[number]) for c in channels if c.sums.get(number)}
        balance = _total(
            _balance(sums.get(c.device.name, {}), c.device.model.objects.kind == "load")
            for c in channels
            if c.is_driven
        )
        is_new_charge = balance.charged_ah and (since_charge.discharged_ah or balance.discharged_ah)
        since_charge = balance if is_new_charge else _total([since_charge, balance])
        timed_out = bool(step.until) and number not in cuts and not is_cut_short
        unmet = f", before {' or '.join(each.text for each in step.until)}" if timed_out else ""
        result.steps.append(
            StepResult(
                *timeline.place(number),
                step.line,
                step.comment,
                max(start - timeline.started, 0.0),
                max(stop - start, 0.0),
                error if is_cut_short else cuts.get(number, TIME_WAS_OVER + unmet),
                timed_out,
                sums,
                balance,
                *_efficiencies(since_charge if balance.discharged_ah and not is_cut_short else Balance()),
            )
        )
    result.cycles = []
    for cycle, group in itertools.groupby(result.steps, lambda each: each.cycle):
        steps = list(group)
        balance, ended = (
            _total(each.balance for each in steps),
            error if steps[-1] is result.steps[-1] else "",
        )
        efficiencies = _efficiencies(Balance() if ended else balance)
        seconds = sum(each.seconds for each in steps)
        result.cycles.append(
            CycleResult(cycle, steps[0].start, seconds, ended or "complete", balance, *efficiencies)
        )


def _balance(sums: Mapping[str, float], is_load: bool) -> Balance:
    charge, energy = sums.get("charge_ah", 0.0), sums.get("energy_wh", 0.0)
    amounts = abs(charge), abs(energy)
    # A supply that takes energy back counts as a load.
    return Balance(0.0, 0.0, *amounts) if is_load or energy < 0 else Balance(*amounts)


def _total(balances: Iterable[Balance]) -> Balance:
    return Balance(*map(sum, zip(*(vars(each).values() for each in balances), strict=True)))


def _efficiencies(balance: Balance) -> tuple[float | None, float | None]:
    def share(out: float, put_in: float) -> float | None:
        return out / put_in if out and put_in else None

    return share(balance.discharged_ah, balance.charged_ah), share(balance.discharged_wh, balance.charged_wh)
