"""What happened in a trace, in sentences."""

from __future__ import annotations

import bisect
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

from fieldbus_tools.report.words import counted, in_words, listed
from fieldbus_tools.traces.remarks import ANY_ALARM, COMMANDED, REFUSED
from fieldbus_tools.traces.summary.history import Moment

Level = Literal["fail", "warn", "info"]

#: An alarm this many seconds before or after an output was seen off is taken for its cause.
TRIP_SECONDS = 2.0
_SAME_MOMENT = 1.0  # a host reads the alarm's name a little after it has seen the output off
_FEW_DEVICES, _FEW_ALARMS = 4, 8  # more devices than these share a sentence
_TRIPPED = "tripped on "
_UNNAMED = "an alarm"
_BUFFER_ENTRY = re.compile(r"[^:;]+: (.+?) \((\w+) \d+, (active|gone)\)(?:; |$)")
_ERROR = re.compile(r"(0x[0-9A-F]+), (.+)")
_OBJECT_NAME = re.compile(r"(?<=\d \()[a-z0-9_]+(?=\))")
_REGULATION = {
    "CV": "constant voltage",
    "CC": "constant current",
    "CP": "constant power",
    "CR": "constant resistance",
}


class Sentence(NamedTuple):
    """``time`` is NaN for what concerns the whole trace, and in a capture with no times."""

    time: float
    level: Level
    text: str
    is_trip: bool = False


class _Fault(NamedTuple):
    """What one device did, in the parts that stand before and after the time."""

    level: Level
    what: str
    why: str
    first: float
    last: float
    times: int


def event_in_words(text: str) -> str:
    """A line of the timeline, without field names."""
    if text.startswith(REFUSED):
        return f"command refused: {_refused_values(text)}"
    if text.startswith(COMMANDED):
        return f"command: {event_in_words(text.removeprefix(COMMANDED))}"
    name, _, value = text.partition(" ")
    if name == "regulation" and value in _REGULATION:
        return f"regulates at {_REGULATION[value]} ({value})"
    if error := _ERROR.fullmatch(text):
        return f"{error[2]} (error {error[1]})"
    if name in ("remote", "nmt_state"):
        return f"{in_words(name)} {value}"
    return _OBJECT_NAME.sub(lambda match: in_words(match[0]), text)


def tell(summary: dict[str, Any], moments: Sequence[Moment], zero: float) -> list[Sentence]:
    """The sentences in the order of time, which counts from ``zero``."""
    own: defaultdict[str, list[Moment]] = defaultdict(list)
    for moment in moments:
        own[moment.device].append(moment._replace(time=moment.time - zero))
    sentences = list(_switching({name: own[name] for name in summary["devices"]}))
    alike: defaultdict[tuple[Level, str, str], dict[str, _Fault]] = defaultdict(dict)
    for name, device in summary["devices"].items():
        for fault in _faults(device, own[name], zero):
            group, key = alike[fault.level, fault.what, fault.why], name or "The line"
            group[key] = _joined([group[key], fault]) if key in group else fault
    for group in alike.values():
        if len(group) > (_FEW_ALARMS if next(iter(group.values())).level == "fail" else _FEW_DEVICES):
            sentences.append(_sentence(listed(list(group), _FEW_DEVICES), _joined(list(group.values()))))
        else:
            sentences += [_sentence(name, fault) for name, fault in group.items()]
    warnings = (*_unanswered(summary["devices"]), *_bus_faults(summary, zero))
    sentences += [Sentence(time, "warn", text) for time, text in warnings]
    return sorted(sentences, key=lambda each: math.inf if math.isnan(each.time) else each.time)


def _at(time: float) -> str:
    return "" if math.isnan(time) else f" at {time:,.1f} s"


def _when(first: float, last: float, count: int) -> str:
    if count == 1:
        return _at(first)
    return f" {count:,} times" + ("" if math.isnan(first) else f", first{_at(first)} and last{_at(last)}")


def _joined(faults: Sequence[_Fault]) -> _Fault:
    first, last = min(each.first for each in faults), max(each.last for each in faults)
    return faults[0]._replace(first=first, last=last, times=sum(each.times for each in faults))


def _sentence(who: str, fault: _Fault) -> Sentence:
    text = f"{who} {fault.what}{_when(fault.first, fault.last, fault.times)}{fault.why and ': '}{fault.why}."
    return Sentence(fault.first, fault.level, text, fault.what.startswith(_TRIPPED))


def _span(fault: dict[str, Any], zero: float) -> tuple[float, float, int]:
    first, last = (math.nan if fault[key] is None else fault[key] - zero for key in ("first", "last"))
    return first, last, fault["count"]


def _refused_values(text: str) -> str:
    return listed([in_words(name) for name in text.removeprefix(REFUSED).split(", ")])


def _causes(text: str, *, can_trip: bool = False) -> list[str]:
    """The alarms in a text. A warning, or an alarm that is gone, trips nothing."""
    if not (entries := _BUFFER_ENTRY.findall(text)):
        return [_UNNAMED if text == ANY_ALARM else text]
    if can_trip:
        return [meaning for meaning, kind, state in entries if (kind, state) == ("alarm", "active")]
    return [meaning + " (no longer active)" * (state == "gone") for meaning, _, state in entries]


def _trips(moments: Sequence[Moment]) -> dict[tuple[str, ...], list[float]]:
    """By their causes, the times at which an alarm, and no command, switched the output off."""
    alarms = [each for each in moments if each.remark.category == "alarm"]
    trips = defaultdict(list)
    is_on = is_commanded_off = False
    for time, _, remark in moments:
        if remark.text in (f"{COMMANDED}output on", f"{COMMANDED}output off"):
            is_commanded_off = remark.text.endswith("off")
        elif remark.text == "output on":
            is_on, is_commanded_off = True, False
        elif remark.text == "output off":
            near = [
                (cause, alarm.time)
                for alarm in (alarms if is_on and not is_commanded_off else ())
                if abs(alarm.time - time) <= TRIP_SECONDS
                for cause in _causes(alarm.remark.text, can_trip=True)
            ]
            if named := [each for each in near if each[0] != _UNNAMED] or near:
                causes, seen = tuple(dict.fromkeys(cause for cause, _ in named)), named[0][1]
                trips[causes].append(seen if abs(seen - time) <= _SAME_MOMENT else time)
            is_on = False
    return trips


def _faults(device: dict[str, Any], moments: Sequence[Moment], zero: float) -> Iterator[_Fault]:
    trips = _trips(moments)
    for causes, times in trips.items():
        yield _Fault("fail", _TRIPPED + listed(causes), "", times[0], times[-1], len(times))
    trip_times = [time for times in trips.values() for time in times]
    is_any_named = any(fault["text"] != ANY_ALARM for fault in device["alarms"])
    for fault in device["alarms"]:
        first, last, count = _span(fault, zero)
        is_told = count <= len(trip_times) and all(
            any(abs(end - time) <= TRIP_SECONDS for time in trip_times) for end in (first, last)
        )
        told = {_UNNAMED, *(cause for causes in trips for cause in causes)} if is_told else set()
        untold = [cause for cause in _causes(fault["text"]) if cause not in told]
        if untold and not (fault["text"] == ANY_ALARM and is_any_named and count == 1):
            yield _Fault("fail", f"reported {listed(untold)}", "", first, last, count)
    refusals = [each for each in moments if each.remark.text.startswith(REFUSED)]
    for fault in device["errors"]:
        first, last, count = _span(fault, zero)
        what = "had a request fail"
        before = bisect.bisect_right(refusals, first, key=lambda each: each.time)
        if count == 1 and before and first - refusals[before - 1].time <= _SAME_MOMENT:
            what = f"refused a new {_refused_values(refusals[before - 1].remark.text)}"
        yield _Fault("warn", what, event_in_words(fault["text"]), first, last, count)
    for fault in device["problems"]:
        yield _Fault(
            "warn", "sent or received a faulty telegram", event_in_words(fault["text"]), *_span(fault, zero)
        )


def _unanswered(devices: dict[str, dict[str, Any]]) -> Iterator[tuple[float, str]]:
    names = [name for name, device in devices.items() if device["unanswered"]]
    for group in [names] if len(names) > _FEW_DEVICES else [[name] for name in names]:
        lost, asked = (sum(devices[name][key] for name in group) for key in ("unanswered", "queries"))
        who = listed([name or "The line" for name in group], _FEW_DEVICES)
        yield math.nan, f"{who} did not answer {lost:,} of {counted(asked, 'query', 'queries')}."


def _switching(moments: dict[str, list[Moment]]) -> Iterator[Sentence]:
    """When the outputs were on, as the devices report it."""
    periods: dict[str, list[Moment]] = {}
    for name, own in moments.items():
        states = [each for each in own if each.remark.text in ("output on", "output off")]
        if states := states[bool(states) and states[0].remark.text == "output off" :]:
            periods[name] = states
    if len(periods) > _FEW_DEVICES:
        first = min(states[0].time for states in periods.values())
        still = sum(states[-1].remark.text == "output on" for states in periods.values())
        text = f"The outputs of {len(periods)} devices were on, the first{_at(first) or ' of them'}."
        yield Sentence(first, "info", f"{text} Still on at the end: {still or 'none'}.")
        return
    for name, states in periods.items():
        first, last = states[0].time, states[-1].time
        how = "was on" if len(states) <= 2 else "was on several times"
        start = "" if math.isnan(first) else f" from {first:,.1f} s"
        if states[-1].remark.text == "output on":
            end = ", and was still on when it was last reported"
        else:
            end = ", and then off" if math.isnan(last) else f" to {last:,.1f} s"
        yield Sentence(first, "info", f"The output of {name} {how}{start}{end}.")


def _bus_faults(summary: dict[str, Any], zero: float) -> Iterator[tuple[float, str]]:
    """The time and the text of each warning about the bus, or about a message of a DBC."""
    if errors := summary["error_frames"]:
        yield math.nan, f"The bus had {counted(errors, 'error frame')}."
    for message in summary["dbc"]["messages"] if "dbc" in summary else ():
        sender, name = message["device"], message["name"]
        if message["stopped"] is not None:
            time = message["stopped"] - zero
            yield time, f"{sender} stopped sending {name}{_at(time)}."
        if pause := message["pause"]:
            yield math.nan, f"{sender} did not send {name} for up to {pause:.3g} s."
        if message["cycle_time_off"]:
            found, planned = (1e3 * message[key] for key in ("measured_cycle_time", "cycle_time"))
            yield math.nan, f"{sender} sent {name} every {found:.4g} ms, and the DBC says {planned:g} ms."
        if short := message["short"]:
            yield math.nan, f"{name} from {sender} was too short in {counted(short, 'frame')}."
