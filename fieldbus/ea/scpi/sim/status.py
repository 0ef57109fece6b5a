"""The card's status registers and error queue (interface card manual, sections 4.5.8 and 4.5.9)."""

from __future__ import annotations

from dataclasses import dataclass, field

QUEUE_LENGTH = 4
QUEUE_OVERFLOW = -350
OPERATION_COMPLETE = 0x01

_DEVICE_ERROR, _EXECUTION_ERROR, _COMMAND_ERROR, _POWER_ON = 0x08, 0x10, 0x20, 0x80
_HAS_ERROR, _QUESTIONABLE, _EVENT, _SERVICE_REQUEST, _OPERATION = 0x04, 0x08, 0x20, 0x40, 0x80


@dataclass(slots=True)
class Register:
    """A condition, and the events that its edges have left."""

    condition: int = 0
    event: int = 0
    enable: int = 0
    rising: int = 0x7FFF
    falling: int = 0

    def update(self, condition: int) -> None:
        """Take the present condition."""
        changed = condition ^ self.condition
        self.event |= changed & (condition & self.rising | ~condition & self.falling)
        self.condition = condition


@dataclass(slots=True)
class Status:
    """Everything that feeds the status byte."""

    errors: list[int] = field(default_factory=list)
    events: int = _POWER_ON
    event_enable: int = 0
    service_enable: int = 0
    operation: Register = field(default_factory=Register)
    questionable: Register = field(default_factory=Register)
    _reported: int = 0

    def report(self, code: int) -> None:
        """Queue an error. In a full queue, the last place says that it overflowed."""
        kinds = {1: _COMMAND_ERROR, 2: _EXECUTION_ERROR}
        self.events |= kinds.get(-code // 100, _DEVICE_ERROR)
        self._reported &= ~(_HAS_ERROR | _EVENT)
        if len(self.errors) < QUEUE_LENGTH:
            self.errors.append(code)
        else:
            self.errors[-1] = QUEUE_OVERFLOW

    def take_errors(self, count: int) -> list[int]:
        """The oldest errors. Emptying the queue clears their event bits too."""
        taken, self.errors = self.errors[:count], self.errors[count:]
        if not self.errors:
            self.events &= ~(_DEVICE_ERROR | _EXECUTION_ERROR | _COMMAND_ERROR)
        return taken

    def take_status_byte(self) -> int:
        """The status byte. On this card, reading clears it until a cause arises anew."""
        causes = self._causes()
        news, self._reported = causes & ~self._reported, causes
        return news | (_SERVICE_REQUEST if news & self.service_enable else 0)

    def forget_ended_causes(self) -> None:
        """Let a cause that has ended show again when it returns."""
        self._reported &= self._causes()

    def clear(self) -> None:
        """What ``*CLS`` does."""
        self.errors.clear()
        self.events = self.operation.event = self.questionable.event = 0

    def _causes(self) -> int:
        return (
            _HAS_ERROR * bool(self.errors)
            | _QUESTIONABLE * bool(self.questionable.event & self.questionable.enable)
            | _EVENT * bool(self.events & self.event_enable)
            | _OPERATION * bool(self.operation.event & self.operation.enable)
        )
