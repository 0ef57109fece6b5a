"""The summary as lines for a terminal."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from fieldbus_tools.traces.remarks import MEASURED

_MOST = 8
_SHOWN = [name + end for end in ("", "_percent", "_set", "_set_percent") for name in MEASURED]


def warnings(summary: dict[str, Any]) -> Iterator[str]:
    """What was not decoded, and what casts doubt on the rest."""
    for each in summary["skipped_lines"][:_MOST]:
        yield f"{each['file']}{'' if each['line'] is None else ':' + str(each['line'])}: skipped: {each['reason']}"
    if summary["skipped"] > _MOST:
        yield f"{summary['skipped'] - _MOST:,} more were skipped; --json and --report list the first hundred."
    yield from summary["notes"]


def describe(summary: dict[str, Any]) -> Iterator[str]:
    """The whole, then each device."""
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
    for name, device in summary["devices"].items():
        yield ""
        yield f"{name or 'the line'}: {', '.join(f'{count:,} {kind}' for kind, count in device['events'].items())}"
        yield from (f"  {line}" for line in _device(device))


def _some(items: Sequence[str]) -> str:
    return ", ".join(items[:_MOST]) + (" and more" if len(items) > _MOST else "")


def _unknown_id(each: dict[str, Any], with_channel: bool) -> str:
    kind = "" if each["kind"] == "standard" else f" {each['kind']}"
    return f"{each['channel'] + ':' if with_channel else ''}0x{each['id']:03X}{kind} ({each['frames']:,})"


def _device(device: dict[str, Any]) -> Iterator[str]:
    if device["ratings"]:
        yield f"{'model':<12} {device['model'] or 'unknown'}, scaled for {device['ratings']}"
    for name in _SHOWN:
        if (known := device["values"].get(name)) and known["min"] is not None:
            yield f"{name:<12} {known['min']:.6g} to {known['max']:.6g} {known['unit']}".rstrip()
    if device["queries"]:
        times = ""
        if reply := device["reply_time"]:
            times = f"; replies take {1e3 * reply['min']:.4g} to {1e3 * reply['max']:.4g} ms"
            times += f", mean {1e3 * reply['mean']:.4g} ms"
        yield f"{'queries':<12} {device['queries']:,}, unanswered {device['unanswered']:,}{times}"
    for kind in ("error", "alarm", "problem"):
        faults = device[f"{kind}s"]
        for fault in faults[:_MOST]:
            when = "" if fault["first"] is None else f", first at {fault['first']:.3f}"
            yield f"{kind:<12} {fault['text']} ({fault['count']:,}x{when})"
        if len(faults) > _MOST:
            yield f"{kind:<12} and {len(faults) - _MOST} other kinds"
