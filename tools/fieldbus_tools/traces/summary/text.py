"""The summary as lines for a terminal."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from fieldbus_tools.traces.remarks import MEASURED

_MOST = 8
_MOST_SIGNALS = _MOST_SENDERS = 20
_SHOWN = [name + end for end in ("", "_percent", "_set", "_set_percent") for name in MEASURED]
# The kinds of event whose names are not plain nouns.
_NOUNS = {
    "ack": "acknowledgement",
    "acknowledged": "acknowledgement",
    "boot_up": "boot-up",
    "configuration": "configuration telegram",
    "confirm": "confirmation",
    "control": "control telegram",
    "diagnosis": "diagnosis telegram",
    "emcy": "emergency frame",
    "exchange": "data exchange",
    "malformed": "malformed telegram",
    "nmt": "NMT command",
    "nmt_command": "NMT command",
    "noise": "unreadable telegram",
    "other": "other telegram",
    "parameters": "parameter telegram",
    "part": "partial transfer",
    "pdo": "PDO",
    "rpdo": "RPDO",
    "tpdo": "TPDO",
    "station": "station telegram",
    "status": "status telegram",
    "sync": "SYNC frame",
    "wrong_length": "wrong-length telegram",
}


def warnings(summary: dict[str, Any]) -> Iterator[str]:
    """What was not decoded, and what casts doubt on the rest."""
    for each in summary["skipped_lines"][:_MOST]:
        yield f"{each['file']}{'' if each['line'] is None else ':' + str(each['line'])}: skipped: {each['reason']}"
    if summary["skipped"] > _MOST:
        yield f"{summary['skipped'] - _MOST:,} more were skipped. --json and --report list the first 100."
    yield from summary["notes"]


def describe(summary: dict[str, Any]) -> Iterator[str]:
    """The lines about the whole trace, and then those about each device."""
    formats = ", ".join(dict.fromkeys(file["format"] for file in summary["files"]))
    span = "" if summary["start"] is None else f" over {summary['end'] - summary['start']:.3f} s"
    yield f"{summary['frames']:,} frames{span} ({formats}), {summary['rows']:,} rows"
    if bound := [f"{channel} is {bus}" for channel, bus in summary["channels"].items() if bus]:
        yield f"channel {', '.join(bound)}"
    if ids := summary["unknown_ids"]:
        listed = _some([_unknown_id(each, len(summary["channels"]) > 1) for each in ids])
        yield f"unknown frames: {summary['unknown_frames']:,}, on {listed}"
    for key in ("error_frames", "other_events"):
        if summary[key]:
            yield f"{key.replace('_', ' ')}: {summary[key]:,}"
    if summary["skipped"]:
        lines = [str(each["line"]) for each in summary["skipped_lines"] if each["line"]]
        yield f"skipped: {summary['skipped']:,}" + (f", in line {_some(lines)}" if lines else "")
    messages = summary["dbc"]["messages"] if "dbc" in summary else []
    yield from _undecoded(summary["dbc"]) if "dbc" in summary else ()
    senders = list(dict.fromkeys(each["device"] for each in messages))
    for name, device in summary["devices"].items():
        if name in senders[_MOST_SENDERS:]:
            continue
        yield ""
        yield f"{name or 'the line'}: {_traffic(device)}"
        yield from (f"  {line}" for line in _device(device))
        if own := [each for each in messages if each["device"] == name]:
            yield from (f"  {line}" for line in _messages(own, device["values"]))
    if len(senders) > _MOST_SENDERS:
        yield ""
        yield f"There are {len(senders) - _MOST_SENDERS} more senders. Choose one with -d, or see --json."


def _undecoded(dbc: dict[str, Any]) -> Iterator[str]:
    for kind, lines in doubts(dbc).items():
        yield from _first(f"{kind}:", lines)
    if (transport := dbc["transport"])["joined"] or transport["unfinished"]:
        pgns = _some([f"0x{each['pgn']:04X} ({each['messages']:,})" for each in transport["unknown_pgns"]])
        line = f"J1939 transfers: {transport['joined']:,} joined, {transport['unfinished']:,} unfinished"
        yield line + (f"; no DBC has the PGN {pgns}" if pgns else "")


def doubts(dbc: dict[str, Any]) -> dict[str, list[str]]:
    """What the DBC files leave open, by its kind."""
    return {
        "ID claimed twice": [
            f"0x{each['id']:03X} is decoded as {each['decoded']}, not as {' or '.join(each['ignored'])} "
            f"({_counted(each['frames'], 'frame')})"
            for each in dbc["conflicts"]
        ],
        "unknown multiplexer value": [
            f"{each['name']} = {_some([str(value) for value in each['values']])} "
            f"({each['device']}, {_counted(each['frames'], 'frame')})"
            for each in dbc["unknown_multiplexers"]
        ],
    }


def findings(messages: Sequence[dict[str, Any]], zero: float = 0.0) -> dict[str, list[str]]:
    """What is wrong with these messages, by its kind. Times count from ``zero``."""
    return {
        "stops": [f"{m['name']} at {m['stopped'] - zero:.3f}" for m in messages if m["stopped"] is not None],
        "pauses": [f"{m['name']} for up to {m['pause']:.4g} s" for m in messages if m["pause"]],
        "cycle time": [
            f"{m['name']} comes every {1e3 * m['measured_cycle_time']:.4g} ms, "
            f"and the DBC says {1e3 * m['cycle_time']:g} ms"
            for m in messages
            if m["cycle_time_off"]
        ],
        "too short": [
            f"{m['name']} lacks signals in {_counted(m['short'], 'frame')}" for m in messages if m["short"]
        ],
    }


def _messages(messages: Sequence[dict[str, Any]], values: dict[str, dict[str, Any]]) -> Iterator[str]:
    yield f"{'signals':<12} {len(values):,}, of {len({each['name'] for each in messages}):,} different messages"
    if len(values) > _MOST_SIGNALS:
        yield f"{'':<12} Choose some with -n to see their ranges. --json has all."
    else:
        width = max(map(len, values), default=0)
        for name, known in values.items():
            span = "" if known["min"] is None else f"{known['min']:.6g} to {known['max']:.6g} {known['unit']}"
            last = f"last {known['text']}" if known["text"] else ""
            yield f"{'':<12} {name:<{width}}  {', '.join(filter(None, (span.rstrip(), last)))}"
    for kind, lines in findings(messages).items():
        yield from _first(f"{kind:<12}", lines)


def _first(title: str, lines: Sequence[str]) -> Iterator[str]:
    yield from (f"{title} {line}" for line in lines[:_MOST])
    if len(lines) > _MOST:
        yield f"{title} and {len(lines) - _MOST:,} more"


def _some(items: Sequence[str]) -> str:
    return ", ".join(items[:_MOST]) + (" and more" if len(items) > _MOST else "")


def _unknown_id(each: dict[str, Any], with_channel: bool) -> str:
    kind = "" if each["kind"] == "standard" else f" {each['kind']}"
    return f"{each['channel'] + ':' if with_channel else ''}0x{each['id']:03X}{kind} ({each['frames']:,})"


def _counted(count: int, kind: str) -> str:
    noun = _NOUNS.get(kind, kind.replace("_", " "))
    if count != 1:
        noun = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    return f"{count:,} {noun}"


def _traffic(device: dict[str, Any]) -> str:
    """Such as ``42 queries, all answered; 5 writes``. The queries stand for their replies and the parts of those."""
    events, parts = dict(device["events"]), []
    if device["queries"]:
        answered = f"{device['unanswered']:,} unanswered" if device["unanswered"] else "all answered"
        parts.append(f"{_counted(device['queries'], 'query')}, {answered}")
        events = {kind: count for kind, count in events.items() if kind not in ("query", "reply", "part")}
    return "; ".join([*parts, *(_counted(count, kind) for kind, count in events.items())])


def _device(device: dict[str, Any]) -> Iterator[str]:
    if device["ratings"]:
        yield f"{'model':<12} {device['model'] or 'unknown'}, scaled for {device['ratings']}"
    for name in _SHOWN:
        if (known := device["values"].get(name)) and known["min"] is not None:
            yield f"{name:<12} {known['min']:.6g} to {known['max']:.6g} {known['unit']}".rstrip()
    if device["queries"] and (reply := device["reply_time"]):
        low, high, mean = (f"{1e3 * reply[key]:.4g}" for key in ("min", "max", "mean"))
        yield f"{'reply time':<12} {low} to {high} ms, mean {mean} ms"
    for kind in ("error", "alarm", "problem"):
        faults = device[f"{kind}s"]
        for fault in faults[:_MOST]:
            when = "" if fault["first"] is None else f", first at {fault['first']:.3f}"
            yield f"{kind:<12} {fault['text']} ({fault['count']:,}x{when})"
        if len(faults) > _MOST:
            yield f"{kind:<12} and {len(faults) - _MOST} other kinds"
