"""The events that a timeline shows: faults, alarms, and changes of a device's state."""

from __future__ import annotations

from typing import Literal, NamedTuple

from fieldbus.events import ALARM_NAMES, STATE_NAMES, SWITCH_NAMES, Event

Category = Literal["error", "alarm", "problem", "state"]

MEASURED = ("voltage", "current", "power")
COMMAND_KINDS = ("write", "broadcast", "rpdo")  # what a host asks for, as against what a device reports

# The texts that the report's sentences look for.
COMMANDED, REFUSED, ANY_ALARM = "told: ", "told, and refused: ", "an alarm is active"

_HOST_KINDS = {*COMMAND_KINDS, "query", "broadcast_query", "nmt", "sync", "parameters", "control", "retry"}
_CATEGORIES: dict[str, Category] = {
    "error": "error",
    "emcy": "alarm",
    "diagnosis": "alarm",
    "wrong_length": "problem",
    "unknown_object": "problem",
    "malformed": "problem",
}


class Topic(NamedTuple):
    """One series of remarks about a device. If it is a state, only its changes count."""

    device: str
    name: str
    is_state: bool


class Remark(NamedTuple):
    """One line of a timeline. A ``usual`` state gets a line only after the state was different."""

    category: Category
    text: str
    usual: bool = False


def is_fault(event: Event) -> bool:
    """Whether the event's text reports a fault."""
    return bool(getattr(event, "is_fault", event.kind in _CATEGORIES))


def is_from_host(event: Event) -> bool:
    """Whether a host sent it, so that it does not show that the device is alive."""
    if event.kind == "error" and "the client aborts" in event.text:  # an SDO that got no answer
        return True
    return event.kind in _HOST_KINDS or getattr(event, "is_request", False)


def remark_on(event: Event, name: str, is_first: bool, refused: bool) -> tuple[Topic, Remark] | None:
    """The remark on one value of an event. The first value also stands for the event itself."""
    device, kind, value = event.device, event.kind, event.values.get(name)
    if refused:  # the error that follows does not say what it refuses
        text = REFUSED + ", ".join(event.values)
        return (Topic(device, "refused", False), Remark("state", text)) if is_first else None
    if is_first and is_fault(event):
        is_over = kind == "emcy" and event.values.get("error_code") == 0
        category = "state" if is_over else _CATEGORIES.get(kind, "problem")
        return Topic(device, kind, kind == "diagnosis"), Remark(category, event.text)
    if kind == "diagnosis" and event.text.startswith("Slave_Diag:"):
        return Topic(device, kind, True), Remark("state", "the diagnosis reports no fault", usual=True)
    if kind in ("nmt", "boot_up"):
        return Topic(device, kind, False), Remark("state", f"NMT {value}")
    if name in SWITCH_NAMES:
        asked = COMMANDED if kind in COMMAND_KINDS else ""
        return Topic(device, asked + name, True), Remark("state", f"{asked}{name} {'on' if value else 'off'}")
    if name in STATE_NAMES:
        return Topic(device, name, True), Remark("state", f"{name} {value}")
    if name in ALARM_NAMES:
        if value and value != "none":
            text = value if isinstance(value, str) else ANY_ALARM
            return Topic(device, name, True), Remark("alarm", text)
        text = "the alarm buffer is empty" if name == "alarms" else "no alarm is active"
        return Topic(device, name, True), Remark("state", text, usual=True)
    return None
