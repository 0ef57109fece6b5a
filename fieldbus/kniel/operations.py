"""The VE3PUID: banks with their limits and protections, and sequences."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from fieldbus.device.operation import Operation
from fieldbus.device.putting_back import afterwards
from fieldbus.errors import InputError, SafetyError
from fieldbus.objects.field import Value

# The device answers OK at once, and is then busy for these seconds.
SAVE_TIME = 3.0
RECALL_TIME = 1.0
# Seconds after which a new limit has moved its set value.
ADJUST_TIME = 0.1


class _Selecting(Operation):
    @contextlib.contextmanager
    def _selection_kept(self, selector: str) -> Iterator[None]:
        device = self.device

        def put_back() -> None:
            if device.get(selector) != before:
                device.set(**{selector: before})

        with device.locked():
            before = device.get(selector)
            with afterwards(put_back, f"{device.name}'s {selector}"):
                yield


class Banks(_Selecting):
    """Banks 0 to 29. Only the selected one can be read or written, so any other needs the output off."""

    title, required_field = "banks", "bank"

    def __len__(self) -> int:
        return int(self.device.field("bank").maximum or 0) + 1

    @property
    def names(self) -> list[str]:
        """The values that a bank holds."""
        return [
            field.name for item in self.device.model.objects if item.scope == "bank" for field in item.fields
        ]

    def select(self, number: int, *, consent: bool = False) -> None:
        """Make a bank the active one.

        Args:
            number: The bank, from 0 to 29.
            consent: Allows it with the output on.

        Raises:
            InputError: There is no such bank.
            SafetyError: The output is on, and there is no consent or the plant has limits.
        """
        self.device.set(bank=number, consent=consent)

    @contextlib.contextmanager
    def _visiting(self, number: int | None) -> Iterator[None]:
        with self._selection_kept("bank"):
            if number is not None and number != self.device.get("bank"):
                self._require_off(f"reaching bank {number}")
                self.device.set(bank=number)
            yield

    def read(self, number: int | None = None) -> dict[str, Value]:
        """Read a bank. The selection is put back afterwards.

        Args:
            number: The bank, or None for the active one.

        Returns:
            All its values by name.

        Raises:
            SafetyError: It is not the active bank, and the output is on.
        """
        with self._visiting(number):
            return self.device.read(*self.names)

    def write(self, number: int | None = None, **values: object) -> None:
        """Change values of a bank, in an order in which no limit blocks another. The selection is put back.

        Args:
            number: The bank, or None for the active one.
            values: The values by name. ``names`` lists what a bank holds.

        Raises:
            InputError: A number or a value is outside its range, or above a limit.
            SafetyError: It is not the active bank, and the output is on.
        """
        device = self.device
        if foreign := values.keys() - set(self.names):
            raise InputError(
                f"{device.name}: a bank holds no {min(foreign)}. It holds: {', '.join(self.names)}."
            )
        checked = device.check(**values)
        with self._visiting(number):
            for step in _unblocked(checked, device.read(*self.names)):
                device.set(consent=False, **step)
            if any("_limit_" in name for name in checked):
                time.sleep(ADJUST_TIME)
            device._access.confirm(checked)

    def limit(self, quantity: str, *, low: float | None = None, high: float | None = None) -> None:
        """Bound a set value of the active bank.

        Args:
            quantity: ``voltage`` or ``current``.
            low: The lower bound, or None to turn it off.
            high: The upper bound, or None to turn it off.

        Raises:
            InputError: A number or a value is outside its range, or above a limit.
        """
        self.write(None, **_window(f"{quantity}_limit", low, high))

    def protect(
        self,
        quantity: str,
        *,
        low: float | None = None,
        high: float | None = None,
        delay: float | None = None,
    ) -> None:
        """Have the device switch off once an actual value has been outside its bounds for some time.

        Args:
            quantity: ``voltage``, ``current`` or ``power``.
            low: The lower bound, or None to turn it off.
            high: The upper bound, or None to turn it off.
            delay: That time in seconds. By default it stays as it is.

        Raises:
            InputError: A number or a value is outside its range, or above a limit.
        """
        values = _window(f"{quantity}_protection", low, high)
        self.write(None, **values | ({} if delay is None else {f"{quantity}_protection_delay": delay}))

    def save(self) -> None:
        """Store all banks, the sequence and the modes in the device, and wait until it has."""
        with self.device.locked():
            self.device.set(save=True)
            time.sleep(SAVE_TIME)

    def recall(self, *, consent: bool = False) -> None:
        """Bring back what was stored.

        Args:
            consent: Allows it with the output on.

        Raises:
            SafetyError: The device is in LOCAL, or the output is on without consent or with plant limits.
        """
        with self.device.locked():
            self.device.set(recall=True, consent=consent)
            time.sleep(RECALL_TIME)


def _window(prefix: str, low: float | None, high: float | None) -> dict[str, object]:
    sides = {side: value for side, value in (("low", low), ("high", high)) if value is not None}
    mode = "both" if len(sides) == 2 else next(iter(sides), "off")
    return {f"{prefix}_{side}": value for side, value in sides.items()} | {f"{prefix}_mode": mode}


def _unblocked(values: Mapping[str, Value], present: Mapping[str, Value]) -> list[dict[str, Value]]:
    """Single writes: first what widens a window, then set values, then what narrows one.

    A protection is never turned off on the way, so a live output keeps it.
    """

    def rank(name: str) -> int:
        new, old = values[name], present[name]
        if name.endswith("_mode"):
            return 0 if new == "off" or old == "both" else 4
        if name.endswith(("_high", "_low")):
            widens = float(new) > float(old) if name.endswith("_high") else float(new) < float(old)
            return 1 if widens else 3
        return 2

    swapped = [
        name for name in values if "_limit_" in name and {values[name], present[name]} == {"low", "high"}
    ]
    changed = [name for name in sorted(values, key=rank) if values[name] != present[name]]
    steps: list[dict[str, Value]] = [{name: "off"} for name in swapped]
    return steps + [{name: values[name]} for name in changed]


@dataclass(frozen=True, slots=True)
class SequenceStep:
    """One step of a sequence, in which the bank with the number ``bank`` is active for ``time`` seconds."""

    bank: int
    time: float


@dataclass(frozen=True, slots=True)
class SequenceProgress:
    """Loop and step count from 0. ``time`` is the seconds spent in the step."""

    output: bool
    loop: int
    step: int
    time: float


class Sequencer(_Selecting):
    """Up to 100 steps, which the VE3PUID plays by itself."""

    title, required_field = "sequencer", "sequence_steps"

    def upload(self, steps: Sequence[SequenceStep], *, loops: int = 1, mode: str = "auto_end_off") -> None:
        """Check a whole sequence, and write it.

        Args:
            steps: Up to 100 steps.
            loops: How often they are played. 0 is endless.
            mode: A value of the field ``sequence_mode``.

        Raises:
            InputError: A number or a value is outside its range, or above a limit.
            SafetyError: The output is on.
        """
        device = self.device
        setup = device.check(sequence_mode=mode, sequence_loops=loops, sequence_steps=len(steps))
        for step in steps:
            device.check(step_bank=step.bank, step_time=step.time)
        with device.locked():
            self._require_off("uploading a sequence")
            device.set(consent=False, **setup)
            for number, step in enumerate(steps):
                device.set(sequence_step=number, step_bank=step.bank, step_time=step.time)
            device.set(sequence_step=0)

    def read(self) -> list[SequenceStep]:
        """Read the stored sequence, by selecting each step in turn.

        Returns:
            The steps.

        Raises:
            SafetyError: The output is on.
        """
        device = self.device
        with self._selection_kept("sequence_step"):
            self._require_off("reading the sequence")
            steps = []
            for number in range(device.get("sequence_steps")):
                device.set(sequence_step=number)
                steps.append(SequenceStep(*device.read("step_bank", "step_time").values()))
            return steps

    def start(self) -> None:
        """Go into SEQUENCE and play it. **This switches the output on.**

        Raises:
            SafetyError: The output is on already, or a bank of the sequence holds a value above a limit.
        """
        device = self.device
        with device.locked(), device.off_on_error():
            self._require_off("starting the sequence")
            device.set(operation_mode="SEQUENCE", sequence_step=0)
            # A short sequence may be over before the output can be read back; a refusal shows at once.
            device._writer.write({"output": True}, consent=True, confirm=False)

    def restart(self) -> None:
        """Start the running sequence again from its first step.

        Raises:
            SafetyError: No sequence is running.
        """
        with self.device.locked():
            if not self.device.get("output"):
                raise SafetyError(f"{self._owner.name}: no sequence is running. Use start().")
            self.device.set(sequence_restart=True, consent=True)

    def stop(self) -> None:
        """Switch the output off, and go back to STANDARD if the device is in SEQUENCE."""
        self.device.switch_off()
        with self.device.locked():
            if self.device.get("operation_mode") == "SEQUENCE":
                self.device.set(operation_mode="STANDARD")

    def progress(self) -> SequenceProgress:
        """Read where the sequence is.

        Returns:
            The output, the loop, the step and the time in that step.
        """
        return SequenceProgress(
            *self.device.read("output", "sequence_loop", "sequence_step", "step_elapsed").values()
        )
