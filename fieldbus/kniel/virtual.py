"""Kniel's VE3PUID: modes, banks, limits, protections and sequences."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Mapping
from typing import ClassVar

from fieldbus.errors import InputError
from fieldbus.objects.catalogue import Model
from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject
from fieldbus.virtual.base import Clock, Reason, RefusalError, VirtualDevice
from fieldbus.virtual.circuit import Regulator

_QUANTITIES = ("voltage", "current", "power")
_Memory = dict[DeviceObject, bytearray]


class VirtualVe3(VirtualDevice):
    """Starts in STANDARD and LOCAL, enabled and off, as after leaving REMOTE.

    Entries below 2000h are only stored here, with their defaults for node 0: the CANopen server acts on them.
    """

    probe_series = "VE3PUID"
    _reasons: ClassVar[Mapping[str, Reason]] = {
        **dict.fromkeys(("output_off", "off_in_sequence", "off_in_auto"), "output_on"),
        "remote": "not_remote",
        "not_config": "wrong_mode",
    }

    def __init__(self, model: Model, clock: Clock, serial_number: int):
        super().__init__(model, clock, serial_number)
        self._store_known(article_number="00000000.00", firmware="01.02.00")
        #: The panel's SAVE OUT-STATE: in REMOTE, the output returns after a power cut.
        self.save_out_state = False
        self._enabled = True
        self._causes: set[str] = set()
        self._errors: set[str] = set()
        self._sequence_time: float | None = None
        self._loop, self._step_elapsed = 0, 0.0
        self._paged = {
            scope: [item for item in self.objects if item.scope == scope] for scope in ("bank", "step")
        }
        self._banks = [self._copy(self._paged["bank"])]
        self._store_known(voltage_set=0, current_set=0)
        self._banks += [self._copy(self._paged["bank"]) for _ in range(29)]
        self._steps = [self._copy(self._paged["step"]) for _ in range(100)]
        self._select("bank", 0)
        self._select("sequence_step", 0)
        self._save()

    def set_enabled(self, enabled: bool) -> None:
        """Work the slide switch and the enable input. In LOCAL, enabling switches the output on."""
        with self.lock:
            self.advance()
            comes_on = enabled and not self._enabled and not self._value("remote")
            self._enabled = enabled
            if not enabled or comes_on:
                self._switch(enabled and self._may_come_on())

    def raise_alarm(self, alarm: str | int = "overvoltage") -> None:
        fields = self.objects.object_of("any_error").fields[1:]
        wanted = {"OV": "overvoltage", "OT": "overtemperature"}.get(str(alarm).upper(), alarm)
        name = next((field.name for field in fields if wanted in (field.name, field.bit)), None)
        if name is None:
            raise InputError(
                f"the VE3PUID has no alarm {alarm!r}. It has: {', '.join(f.name for f in fields)}."
            )
        with self.lock:
            self.advance()
            self._causes.add(name)
            self._trip(name)

    def clear_alarm(self) -> None:
        with self.lock:
            self._causes.clear()

    def reset(self) -> None:
        """Restart the controller. What was not saved is lost, and in LOCAL the output follows the enables."""
        self._boot(comes_back=False)

    def power_cycle(self) -> None:
        self._boot(comes_back=self.save_out_state and self.get("output"))

    def _boot(self, comes_back: bool) -> None:
        with self.lock:
            self.advance()
            self._switch(False)
            self._errors = set(self._causes)
            self._recall()
            self._store("remote", self._saved_remote)
            self._switch(self._may_come_on() and (comes_back or not self._saved_remote))
            self._notify("boot")

    def _may_come_on(self) -> bool:
        return self._enabled and not self._errors and self._value("operation_mode") != "CONFIG"

    def _switch(self, on: bool) -> None:
        if on == self._value("output"):
            return
        self._store("output", on)
        self._since.clear()
        in_sequence = self._value("operation_mode") == "SEQUENCE"
        self._sequence_time = 0.0 if on and in_sequence and self._value("sequence_mode") != "manual" else None
        self._loop, self._step_elapsed = 0, 0.0
        if in_sequence:
            self._select("sequence_step", 0)
        if in_sequence and on:
            self._select("bank", self._value("step_bank"))

    def _trip(self, error: str) -> None:
        self._switch(False)
        self._errors.add(error)
        self._notify("alarm")

    def _select(self, selector: str, number: int) -> None:
        """Point the entries of a bank or a step at that one's own memory."""
        self._store(selector, number)
        self._memory.update((self._banks if selector == "bank" else self._steps)[number])
        self._note_change()
        self._since.clear()

    def _save(self) -> None:
        kept = [item for item in self.objects if item.number >= 0x2000 and item.writable and not item.scope]
        self._saved = self._copy(item for item in kept if not item.fields[0].volatile)
        self._saved_pages = _copies(self._banks), _copies(self._steps)
        self._saved_remote = self._value("remote")

    def _recall(self) -> None:
        self._put_back(self._saved)
        self._banks, self._steps = (_copies(pages) for pages in self._saved_pages)
        self._select("bank", self._value("bank"))
        self._select("sequence_step", 0)

    def _holds(self, condition: str) -> bool:
        is_on, mode = self._value("output"), self._value("operation_mode")
        broken = {
            "remote": not self._value("remote"),
            "output_off": is_on,
            "not_config": mode == "CONFIG",
            "off_in_sequence": is_on and mode == "SEQUENCE",
            "off_in_auto": is_on and self._value("sequence_mode") != "manual",
        }
        return not broken.get(condition)

    def _set_local(self, is_local: bool) -> None:
        # The mode changes only with the output off. Nothing locks a host out: it can select REMOTE again.
        if is_local and self._value("remote"):
            self._switch(False)
            self._store("remote", False)

    def _apply(self, values: Mapping[str, Value]) -> None:
        for name, value in values.items():
            self._check_windows(name, value)
            if name == "output":
                if value and self._value("operation_mode") == "CONFIG":
                    raise RefusalError("wrong_mode")
                if value and not self._may_come_on():
                    raise RefusalError("not_enabled")
                self._switch(bool(value))
            elif name in ("bank", "sequence_step"):
                self._choose(name, int(value))
            elif self.objects.field(name).type == "action":
                self._act(name)
            else:
                self._store(name, value)
                self._move_into_limits(name.partition("_")[0])

    def _choose(self, selector: str, number: int) -> None:
        if selector == "sequence_step" and number >= self._value("sequence_steps"):
            raise RefusalError("too_high")
        self._select(selector, number)
        is_playing = self._value("output") and self._value("operation_mode") == "SEQUENCE"
        if selector == "sequence_step" and is_playing:
            self._select("bank", self._value("step_bank"))

    def _act(self, action: str) -> None:
        if action == "save":
            self._save()
        elif action == "recall":
            self._recall()
        elif action == "acknowledge_alarms" and self._errors != self._causes:
            self._errors = set(self._causes)
            self._notify("alarm")
        elif action == "sequence_restart":
            if self._sequence_time is None:
                raise RefusalError("wrong_mode", "no sequence is running")
            self._sequence_time = 0.0

    def _window(self, prefix: str) -> tuple[float, float]:
        mode = self._value(f"{prefix}_mode", "off")
        low = self._value(f"{prefix}_low") if mode in ("low", "both") else -math.inf
        return low, self._value(f"{prefix}_high") if mode in ("high", "both") else math.inf

    def _check_windows(self, name: str, value: Value) -> None:
        prefix, _, role = name.rpartition("_")
        if role == "set":
            low, high = self._window(f"{prefix}_limit")
            if not low <= float(value) <= high:
                raise RefusalError("too_high" if float(value) > high else "too_low")
        elif role in ("low", "high", "mode") and f"{prefix}_low" in self.objects:
            after = {side: self._value(f"{prefix}_{side}") for side in ("low", "high", "mode")}
            after[role] = value
            if after["mode"] == "both" and float(after["low"]) > float(after["high"]):
                raise RefusalError("crossed")

    def _move_into_limits(self, quantity: str) -> None:
        if quantity == "sequence" and self._value("sequence_step") >= self._value("sequence_steps"):
            self._select("sequence_step", 0)
        if f"{quantity}_limit_mode" in self.objects:
            low, high = self._window(f"{quantity}_limit")
            self._store(f"{quantity}_set", min(max(self._value(f"{quantity}_set"), low), high))

    def _regulator(self) -> Regulator:
        watts = self.model.nominal.power or math.inf
        return Regulator(False, self._value("voltage_set"), self._value("current_set"), watts)

    def _compose(self, item: DeviceObject) -> bytes:
        if item.name == "manufacturer_status":
            return b"".join(
                self._compose(self.objects.object_of(name)) for name in ("alarm_active", "any_error")
            )
        data = super()._compose(item)
        if item.name != "flags":
            return data
        flags, actual = bytearray(data), self._supply_point("none")
        for field in item.fields:
            bound = field.name.removesuffix("_flag")
            if bound in self.objects:
                excess = float(actual[bound.partition("_")[0]]) - self._value(bound)
                field.put(flags, excess > 0 if bound.endswith("high") else excess < 0)
        return bytes(flags)

    def _live_values(self) -> dict[str, Value]:
        return {
            **self._supply_point("none"),
            **dict.fromkeys(self._errors, True),
            **dict.fromkeys(("alarm_active", "any_error"), bool(self._errors)),
            **dict.fromkeys(("switch_on", "enable_input"), self._enabled),
            "sequence_loop": self._loop,
            "step_elapsed": self._step_elapsed,
        }

    def _is_changing(self) -> bool:
        return self._sequence_time is not None

    def _evaluate(self, elapsed: float) -> None:
        if self._sequence_time is not None:
            self._sequence_time += elapsed
            self._follow_sequence(self._sequence_time)
        if not self._value("output"):
            return
        actual = self._supply_point("none")
        for quantity in _QUANTITIES:
            low, high = self._window(f"{quantity}_protection")
            value, delay = float(actual[quantity]), self._value(f"{quantity}_protection_delay")
            if self._has_lasted(quantity, not low <= value <= high, delay):
                self._trip(f"{quantity}_{'high' if value > high else 'low'}_error")

    def _follow_sequence(self, time: float) -> None:
        item, field = self.objects.places("step_time")[0]
        steps = self._steps[: self._value("sequence_steps")]
        ends = list(itertools.accumulate(float(field.decode(bytes(step[item]))) for step in steps))
        total = ends[-1] * (self._value("sequence_loops") or math.inf)
        if time >= total and self._value("sequence_mode") == "auto_end_off":
            self._switch(False)
            return
        loop, within = divmod(min(time, total - 1e-7), ends[-1])
        step = bisect.bisect_right(ends, within)
        if (int(loop) % 255, step) != (self._loop, self._value("sequence_step")):
            self._select("sequence_step", step)
            self._select("bank", self._value("step_bank"))
        self._loop, self._step_elapsed = int(loop) % 255, within - (ends[step - 1] if step else 0)


def _copies(pages: list[_Memory]) -> list[_Memory]:
    return [{item: bytearray(data) for item, data in page.items()} for page in pages]
