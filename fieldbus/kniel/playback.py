"""Driving the set values of a VE3PUID, and a profile in its sequencer."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from fieldbus.device.device import BaseDevice
from fieldbus.device.playback import PROGRAM_VALUES, Compare, Levels, Playback, Program, Waveform
from fieldbus.device.settings import kept
from fieldbus.errors import InputError, SafetyError
from fieldbus.kniel.operations import Banks, Sequencer, SequenceStep
from fieldbus.kniel.settings import Ve3puidSettings
from fieldbus.objects.field import Value

# A sequence that ends with the output on counts as over so many seconds before the end of its last step.
_END_MARGIN = 0.2
_FIRST_VENDOR_INDEX = 0x2000


class SequenceProgram(Program):
    """A waveform as a sequence, with one bank for each pair of set values."""

    title, plays_ramps = "sequencer", False

    def __init__(self, device: BaseDevice, waveform: Waveform, first_memory: int):
        super().__init__(device, waveform, first_memory)
        self._banks, self._sequencer = Banks(device), Sequencer(device)
        self._active = device.get("bank")
        holds: list[tuple[float, Levels]] = []
        for time, levels in waveform.corners:
            if not holds or holds[-1][1] != levels:
                holds.append((time, levels))
        distinct = list(dict.fromkeys(levels for _, levels in holds))
        free = [bank for bank in range(first_memory, len(self._banks)) if bank != self._active]
        if len(distinct) > len(free):
            raise self.too_long(len(distinct), f"banks from bank {first_memory} up", len(free))
        self._bank_of = dict(zip(distinct, free, strict=False))
        self._steps = self._steps_of(holds)
        self._mode = "auto_end_on" if waveform.ends_on else "auto_end_off"
        self.sections = ["step", *(f"bank.{bank}" for bank in self._bank_of.values())]
        self.description = (
            f"{len(self._steps)} steps replace its sequence, and overwrite these banks: "
            f"{', '.join(map(str, self._bank_of.values()))}. They get the limits and protection thresholds "
            f"of bank {self._active}"
        )

    def _steps_of(self, holds: list[tuple[float, Levels]]) -> list[SequenceStep]:
        field, most = self.device.field("step_time"), int(self.device.field("sequence_steps").maximum or 0)
        shortest, longest = field.minimum or 0, field.maximum or 0
        ends = [time for time, _ in holds[1:]] + [max(self.waveform.duration, holds[-1][0] + shortest)]
        spans = [
            round(round(end, 3) - round(start, 3), 3) for (start, _), end in zip(holds, ends, strict=True)
        ]
        if (count := sum(math.ceil(span / longest) for span in spans)) > most:
            raise self.too_long(count, "steps", most)
        steps = []
        for (start, levels), span in zip(holds, spans, strict=True):
            if span < shortest:
                raise InputError(f"the step at {start:g} s is shorter than the sequencer's {shortest:g} s.")
            parts = math.ceil(span / longest)
            steps += [SequenceStep(self._bank_of[levels], round(span / parts, 3))] * parts
        return steps

    def load(self) -> None:
        with Ve3puidSettings(self.device).mode_for(["bank"]):
            template = self._banks.read()
            for levels, bank in self._bank_of.items():
                self._banks.write(bank, **template | dict(zip(PROGRAM_VALUES, levels, strict=True)))
        self._sequencer.upload(self._steps, mode=self._mode)

    def read_back(self, compare: Compare) -> None:
        device = self.device
        compare({"sequence_steps": len(self._steps), "sequence_loops": 1, "sequence_mode": self._mode})
        with (
            Ve3puidSettings(self.device).mode_for(["bank"]),
            kept(device, {"bank": self._active, "sequence_step": 0}),
        ):
            for levels, bank in self._bank_of.items():
                self._banks.select(bank)
                compare(dict(zip(PROGRAM_VALUES, levels, strict=True)))
            for number, step in enumerate(self._steps):
                device.set(sequence_step=number)
                compare({"step_bank": step.bank, "step_time": step.time})

    def start(self) -> None:
        self._sequencer.start()

    def is_over(self) -> bool:
        now = self._sequencer.progress()
        is_at_end = now.step == len(self._steps) - 1 and now.time >= self._steps[-1].time - _END_MARGIN
        return not now.output or (self.waveform.ends_on and is_at_end)

    def stop(self) -> None:
        self._sequencer.stop()
        self._banks.select(self._active)


class Ve3puidPlayback(Playback):
    """The VE3PUID, where each bank has its own set values and limits."""

    plain_modes: ClassVar = {"operation_mode": ("STANDARD", "LAB")}
    limit_suffixes = ("_limit_low", "_limit_high", "_limit_mode")
    trip_voltage = "ovp_threshold"  # only a user's own list has it
    unreadable_auto_on = "SAVE OUT-STATE cannot be read. Check it at the front panel."

    def changes_limits(self, name: str) -> bool:
        return name == "bank" or super().changes_limits(name)

    def may_be_in_profile(self, name: str) -> bool:
        is_communication = self.device.model.objects.object_of(name).number < _FIRST_VENDOR_INDEX
        return not is_communication and super().may_be_in_profile(name)

    def check_ready(self, state: Mapping[str, Any]) -> None:
        if Banks(self.device).available and state["output"] and not state["remote"]:
            raise SafetyError(
                f"{self.device.name} is in LOCAL with its output on. Switch it to standby at its front panel."
            )

    def refusal(self, name: str, value: Value, state: Mapping[str, Any]) -> str | None:
        mode, conditions = state.get("operation_mode"), self.device.model.objects.object_of(name).conditions
        if mode in ("CONFIG", "SEQUENCE") and ("not_config" in conditions or value is True):
            return f"is in {mode}. Set operation_mode=STANDARD first"
        return None

    def program_type(self) -> type[Program] | None:
        return SequenceProgram if Sequencer(self.device).available else None
