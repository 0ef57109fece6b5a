"""What each path under ``/api/`` does. They serve the page alone, and are no public interface."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from fieldbus.device.device import ONLY_OFF_WAS_WRITTEN
from fieldbus.device.switching_off import asks_off
from fieldbus.errors import InputError, SafetyError
from fieldbus_tools.broken_json import pairs_in
from fieldbus_tools.web.controls import Answer, Controls
from fieldbus_tools.web.panel import Panel
from fieldbus_tools.web.trends import KEPT

Query = Mapping[str, list[str]]
Body = Mapping[str, Any]

_T = TypeVar("_T")
_JSON_TYPES = {str: "a string", dict: "an object", list: "a list", int: "a whole number"}


@dataclass(frozen=True)
class Download:
    name: str
    data: bytes


def _option(query: Query, name: str, default: str = "") -> str:
    return query.get(name, [default])[0]


def _member(body: Body, name: str, kind: type[_T]) -> _T:
    value = body.get(name)
    if not isinstance(value, kind):
        raise InputError(f"the request needs '{name}', as {_JSON_TYPES[kind]}.")
    return value


def _device(panel: Panel, body: Body) -> Controls:
    return panel.controls(_member(body, "device", str))


def _trends(panel: Panel, query: Query) -> Answer:
    seconds = _option(query, "seconds", "60")
    if not (seconds.isdecimal() and len(seconds) < 6 and 1 <= int(seconds) <= KEPT):
        raise InputError(f"seconds is a whole number from 1 to {KEPT:g}.")
    return panel.trends(query.get("device", []), int(seconds))


def _traffic(panel: Panel, query: Query) -> Answer:
    lines = panel.telegrams.latest(_option(query, "device"), routine=_option(query, "routine") != "false")
    return {"lines": [line._asdict() for line in lines]}


def _file(panel: Panel, query: Query) -> Download:
    name = _option(query, "name")
    if name not in panel.files:
        raise InputError(f"the export has no file {name[:100]!r}.")
    return Download(name, panel.files[name])


def _read(panel: Panel, body: Body) -> Answer:
    names = _member(body, "names", list)
    if not 1 <= len(names) <= 64 or not all(isinstance(name, str) for name in names):
        raise InputError("'names' is a list of 1 to 64 names.")
    return _device(panel, body).read(names)


def _set(panel: Panel, body: Body) -> Answer:
    values = _member(body, "values", dict)
    if not _device(panel, body).live.asks_off(values):
        return _write(panel, body, values)
    answer = _off(panel, body)
    rest = {name: value for name, value in values.items() if not asks_off({name: value})}
    try:
        written = _write(panel, body, rest) if rest else {}
    except (InputError, SafetyError) as error:
        raise type(error)(f"{error} {ONLY_OFF_WAS_WRITTEN}") from None
    return answer | written | {"message": f"{answer['message']} {written.get('message', '')}".rstrip()}


def _write(panel: Panel, body: Body, values: Body) -> Answer:
    if not values or not all(isinstance(value, str | int | float) for value in values.values()):
        raise InputError("'values' has a text, a number or a truth value for each name.")
    return _device(panel, body).set({name: str(value) for name, value in values.items()})


def _on(panel: Panel, body: Body) -> Answer:
    return _device(panel, body).switch_on(_member(body, "seen", dict), _member(body, "times_off", int))


def _off(panel: Panel, body: Body) -> Answer:
    controls = _device(panel, body)
    answer = controls.switch_off().result()
    return answer | {"message": f"{controls.live.name} {answer['message']}."}


def switch_off_despite(error: InputError, panel: Panel, route: str, payload: bytes) -> None:
    """Carry out the off in a request whose body is refused with ``error``, and note there how that went."""
    pairs = pairs_in(payload)
    pairs += [pair for name, value in pairs if name == "values" and type(value) is tuple for pair in value]
    if route == "all-off":
        answer = panel.switch_all_off()
        for result in answer["results"]:
            error.add_note(f"{result['device']}: {result['message']}.")
        for name in answer["unswitchable"]:
            error.add_note(f"{name}: cannot be switched off from here.")
    elif route == "off" or (route == "set" and asks_off(pairs)):
        error.add_note(_off(panel, dict(pairs))["message"])


GETS: dict[str, Callable[[Panel, Query], Answer | Download]] = {
    "state": lambda panel, query: panel.state(),
    "trends": _trends,
    "objects": lambda panel, query: panel.objects(_option(query, "device")),
    "traffic": _traffic,
    "files": lambda panel, query: {"files": [{"name": n, "size": len(d)} for n, d in panel.files.items()]},
    "file": _file,
    "archive": lambda panel, query: Download(f"{panel.plant.path.stem}.zip", panel.archive()),
}
#: These ask a device, and so are no GETs.
READS: dict[str, Callable[[Panel, Body], Answer]] = {
    "read": _read,
    "alarms": lambda panel, body: _device(panel, body).read_alarms(),
}
#: Only with --allow-write.
WRITES: dict[str, Callable[[Panel, Body], Answer]] = {
    "set": _set,
    "on": _on,
    "off": _off,
    "all-off": lambda panel, body: panel.switch_all_off(),
    "release": lambda panel, body: _device(panel, body).release(),
    "acknowledge": lambda panel, body: _device(panel, body).acknowledge(),
}
