"""MQTT topics and payloads, and which commands are too old or seen before. No I/O and no clock."""

from __future__ import annotations

import contextlib
import functools
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from fieldbus.device.switching_off import asks_off
from fieldbus.errors import InputError
from fieldbus_tools.bridge.adapter import escaped
from fieldbus_tools.bridge.commands import Outcome, Status
from fieldbus_tools.broken_json import pairs_in, without_doubles
from fieldbus_tools.live import State, only_switches_off
from fieldbus_tools.live.state import ages_of

MAX_COMMAND_BYTES = 4096
MAX_ID_LENGTH = 128
#: A payload that is too long is still searched for a request to switch off, up to this size.
MAX_PACKET_BYTES = 2**20
#: How many commands are remembered for each device.
REMEMBERED = 1000

_EXAMPLE = '{"voltage_set": 24, "output": true}'
_STRICT = json.JSONEncoder(separators=(",", ":"), allow_nan=False)
_PUBLISH = 0x30


def topic(prefix: str, *levels: str) -> str:
    return "/".join([prefix.rstrip("/"), *(escaped(level, "/+#") for level in levels)])


def encode(data: Mapping[str, object]) -> bytes:
    """Strict JSON: a number that is not finite becomes null."""
    try:
        return _STRICT.encode(dict(data)).encode()
    except ValueError:
        plain = {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in data.items()}
        return json.dumps(plain, separators=(",", ":")).encode()


def encode_state(state: State) -> bytes:
    """While the device answers, a value that is stale by itself is null, so that nobody takes it for fresh."""
    values, rest = state.values, ""
    if state.stale:
        rest = f',"error":{_json(state.error)}'
    elif state.errors:
        values = {**values, **dict.fromkeys(state.errors)}  # type: ignore[dict-item]
        rest = f',"errors":{_STRICT.encode(dict(state.errors))}'
    read = state.times.values()
    parts = map(_json, (*values.values(), state.time, state.stale, *read, *ages_of(read)))
    return (_state_template(tuple(values), tuple(state.times)) % (*parts, rest)).encode()


@functools.lru_cache(maxsize=4096, typed=True)
def _json(value: object) -> str:
    """Writing numbers as text is the slowest part of a state, and most are the same as in the state before."""
    if isinstance(value, float):
        return str(value) if math.isfinite(value) else "null"
    return json.dumps(value)


@functools.lru_cache(maxsize=1024)
def _state_template(values: tuple[str, ...], times: tuple[str, ...]) -> str:
    def pairs(*names: str) -> str:
        return ",".join(f"{json.dumps(name).replace('%', '%%')}:%s" for name in names)

    return f'{{{pairs(*values, "time", "stale")},"times":{{{pairs(*times)}}},"ages":{{{pairs(*times)}}}%s}}'


def publish_packet(topic: str, payload: bytes, version: int) -> bytes:
    """A PUBLISH packet with QoS 0 and no properties. ``version`` is the protocol level: 4 for MQTT 3.1.1, or 5."""
    name = topic.encode()
    body = b"".join((len(name).to_bytes(2), name, b"\0" * (version >= 5), payload))
    header, length = [_PUBLISH], len(body)
    while length > 0x7F:
        header.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes((*header, length)) + body


def encode_reply(command_id: str | int | None, outcome: Outcome) -> bytes:
    reply: dict[str, object] = {"id": command_id, "ok": outcome.status == Status.OK, "status": outcome.status}
    if outcome.written:
        reply |= {"values": dict(outcome.written.values), "unconfirmed": outcome.written.unconfirmed}
    return encode(reply | ({"error": outcome.error} if outcome.error else {}))


@dataclass(frozen=True)
class Command:
    values: Mapping[str, object]
    id: str | int | None = None
    #: When it was sent, in Unix seconds.
    time: float | None = None


def decode_command(payload: bytes) -> Command:
    if len(payload) > MAX_COMMAND_BYTES:
        raise InputError(f"the command is longer than the limit of {MAX_COMMAND_BYTES} bytes.")
    try:
        values = json.loads(payload, object_pairs_hook=without_doubles)
    except (ValueError, RecursionError) as error:
        raise InputError(f"the command is not JSON ({error}). Send one such as {_EXAMPLE}.") from None
    if not isinstance(values, dict) or any(isinstance(value, dict | list) for value in values.values()):
        raise InputError(f"a command must be a flat JSON object, such as {_EXAMPLE}.")
    command_id, sent = values.pop("id", None), values.pop("time", None)
    if not _is_id(command_id):
        raise InputError(f"id must be a whole number, or a text of up to {MAX_ID_LENGTH} characters.")
    return Command(values, command_id, None if sent is None else _unix_time(sent))


def _is_id(value: object) -> bool:
    return type(value) in (str, int, type(None)) and len(str(value)) <= MAX_ID_LENGTH


def off_command_in(payload: bytes) -> Command | None:
    """The request to switch off in a payload that ``decode_command`` refuses, with what identifies and dates it."""
    if not asks_off(pairs := pairs_in(payload[:MAX_PACKET_BYTES])):
        return None
    found: dict[str, Any] = dict(pairs)
    sent = None
    with contextlib.suppress(InputError):
        sent = _unix_time(found.get("time"))
    return Command({"output": False}, found.get("id") if _is_id(found.get("id")) else None, sent)


def _unix_time(sent: object) -> float:
    try:
        if isinstance(sent, str) and (moment := datetime.fromisoformat(sent)).tzinfo:
            return moment.timestamp()
    except (ValueError, OverflowError):
        pass
    if isinstance(sent, int | float) and not isinstance(sent, bool) and 0 <= sent < 1e11:
        return float(sent)
    raise InputError("time must be in Unix seconds, or ISO 8601 with its zone, such as 2026-01-31T12:00:00Z.")


def _identity(command: Command) -> object:
    """What a command has in common with its double, if anything tells them from two that ask the same."""
    if command.id is not None or command.time is None:
        return command.id
    return command.time, hash(repr(sorted(command.values.items())))


class CommandFilter:
    """Lets each of one device's commands pass once, and only while it is new."""

    def __init__(self, max_age: float, started: float, *, has_output: bool = True):
        self._max_age, self._has_output = max_age, has_output
        self._seen: dict[object, None] = {}
        # What was sent before the start may have been run already, by the bridge that ran then.
        self._newest = float(math.floor(started))

    def rejection(self, command: Command, now: float, *, retained: bool = False) -> Outcome | None:
        if retained:
            return Outcome(
                Status.RETAINED, "a retained command is never run. Publish it without the retain flag."
            )
        if (mark := _identity(command)) in self._seen:
            return Outcome(Status.DOUBLED, "this command was already received. Give each command a new id.")
        if mark is not None:
            self._seen[mark] = None
            if len(self._seen) > REMEMBERED:
                del self._seen[next(iter(self._seen))]
        if command.time is None:
            return None
        if abs(age := now - command.time) > self._max_age:
            when = f"{age:.1f} s old" if age > 0 else f"{-age:.1f} s ahead"
            why = f"the command is {when}, and the limit is {self._max_age:g} s. Check both clocks."
            return Outcome(Status.OUTDATED, why)
        # A sender whose clock is ahead must not keep the others from switching off.
        is_off = self._has_output and asks_off(command.values)
        if not is_off and (overtaken := self.overtaken(command)):
            return overtaken
        self._newest = max(self._newest, command.time)
        return None

    def overtaken(self, command: Command) -> Outcome | None:
        """The refusal of a command that was sent before an earlier one. Only its request to switch off runs."""
        is_off = self._has_output and only_switches_off(command.values)
        if command.time is None or command.time >= self._newest or is_off:
            return None
        return Outcome(Status.OUTDATED, "the command is older than the last one, or than the bridge's start.")
