"""candump's log and screen output, and other programs' imitations of it, also as pasted from a terminal."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from fieldbus.errors import InputError
from fieldbus_tools.traces.frames import Reading
from fieldbus_tools.traces.read import dump_lines as forms
from fieldbus_tools.traces.read.clocks import Deltas, TimeOfDay
from fieldbus_tools.traces.read.fields import TIME, time_of
from fieldbus_tools.traces.read.lines import BadLineError, Line, TextFormat
from fieldbus_tools.traces.read.terminal import as_plain_text, is_no_output

_NAMES = {
    forms.LOGGED: "candump",
    forms.PRINTED: "candump",
    forms.PYTHON_CAN: "python-can text",
    forms.VIEWER: "python-can viewer",
    forms.WIRESHARK: "Wireshark text",
    forms.LOOSELY_LOGGED: "candump",
    forms.LOOSELY_PRINTED: "candump",
}
_LOOSE = (forms.LOOSELY_LOGGED, forms.LOOSELY_PRINTED)
_SAMPLE_LINES = 200
_COMMAND = re.compile(rb"candump(?: [^\n|]{0,200}?)? -[A-Za-z]{0,8}?t ?(?P<mode>[adzA])")
_STAMP = re.compile(rb"\s*\(" + TIME + rb"\)")
# The details of candump -e, the signals of cantools decode, and what the programs say when they start.
_REMARK = re.compile(
    rb"\s++(?:[a-z-]{5,40}\{|(?:bus-(?:off|error)|no-ack|tx-timeout|restarted-after|transceiver-status)[a-z-]*\s*$)"
    rb"|\w++\(\s*$|\s++\w++: .*|\)\s*$|interface = |(?:En|Dis)abl\w+ (?:Logfile|standard output)"
    rb"|Connected to |Can Logger \(|Count\s+Time\s+dt\s|[\s\"]*No\.[\s\",]+Time"
)


def recognise(head: str, reading: Reading) -> tuple[str, TextFormat] | None:
    """The format's name and the format, if ``head`` has frames in one of these forms."""
    text = as_plain_text(head.encode())
    matches = _sample(text)
    if not matches:
        if re.search(rb"CAN ?(?:FD)?\W+\d+\W+(?:Ext\. )?ID: \d+ \(0x\w+\), Length", text):
            raise InputError(
                "this list from Wireshark lacks the data bytes. Save the capture as pcapng.", reading.path
            )
        return None
    counts = Counter(match.re for match in matches)
    loose = [pattern for pattern in _LOOSE if counts[pattern] * 3 > len(matches)]
    usual = counts.most_common(1)[0][0]
    if usual in _LOOSE and 4 * len(matches) < min(text.count(b"\n"), _SAMPLE_LINES) and len(matches) < 3:
        return None
    if usual is forms.VIEWER:
        reading.notes.append("the viewer shows only the last frame of each ID")
    patterns = sorted((p for p in _NAMES if p not in _LOOSE), key=lambda pattern: -counts[pattern])
    form = TextFormat(
        partial(_parse, patterns=[*patterns, *loose]),
        states_length="data" not in usual.groupindex,
        time_of_damaged=lambda line: time_of(match) if (match := _STAMP.match(line)) else 0.0,
    )
    groups = [match.groupdict() for match in matches]
    if all(found.get("hours") and not found["date"] for found in groups):
        form = replace(form, clock=TimeOfDay())
    command = _COMMAND.search(text)
    untold = _sample(text[: command.start()]) if command else matches
    if deltas := _NAMES[usual] == "candump" and _look_like_deltas(untold):
        reading.notes.append("the times rise and fall, so they were added up as those of candump -t d")
    return _NAMES[usual], replace(form, sections=_Commands(form, deltas).split)


def _sample(text: bytes) -> list[re.Match[bytes]]:
    """The first lines that hold frames."""
    matches = []
    for line in text.split(b"\n"):
        if match := next(filter(None, (pattern.match(line) for pattern in _NAMES)), None):
            matches.append(match)
        if len(matches) == _SAMPLE_LINES:
            break
    return matches


def _look_like_deltas(matches: Sequence[re.Match[bytes]]) -> bool:
    """``-t d`` and ``-t z`` print alike. But a clock hardly ever falls on one channel, unless it restarts."""
    timed = [match for match in matches if match["seconds"] and not match.groupdict().get("hours")]
    times = [time_of(match) for match in timed]
    if (
        len(times) < 3
        or max(times) >= 1e6
        or (times[0] and len(times) < 10 and len(timed[0]["seconds"]) != 3)
    ):
        return False
    last: dict[bytes | None, float] = {}
    steps = []
    for match, time in zip(timed, times, strict=True):
        channel = match.groupdict().get("channel")
        if time and time != last.get(channel, time):
            steps.append(time - last[channel])
        last[channel] = time
    # Frames that are a little out of order fall too, but over many lines their clock still gains.
    half = len(times) // 2
    gains = half >= 5 and sorted(times[:half])[half * 3 // 4] < sorted(times[half:])[half // 4]
    falls = sum(step < 0 for step in steps)
    is_steady = times[0] == 0 and len(times) > 4 and len(set(times[1:])) == 1 and times[1] > 0
    return is_steady or (not gains and falls > 0 and 5 * falls >= len(steps))


class _Commands:
    """Follows the commands in a pasted session: each ``candump -t`` says how the times after it count."""

    def __init__(self, form: TextFormat, deltas: bool):
        self._plain = form
        self._form = replace(form, clock=Deltas()) if deltas else form

    def split(self, text: bytes) -> Iterator[tuple[bytes, TextFormat]]:
        text, start = as_plain_text(text), 0
        for command in _COMMAND.finditer(text) if b"p" in text else ():
            line_start = max(text.rfind(b"\n", start, command.start()) + 1, start)
            yield text[start:line_start], self._form
            start = line_start
            self._form = replace(self._plain, clock=Deltas()) if command["mode"] == b"d" else self._plain
        yield text[start:], self._form


def _parse(line: bytes, patterns: Sequence[re.Pattern[bytes]]) -> Line | None:
    if line.lstrip().startswith((b"#", b";", b"//")):
        return None
    for pattern in patterns:
        if match := pattern.match(line):
            return forms.read_match(match)
    if dropped := re.search(rb"DROPCOUNT: dropped (\d+)", line):
        raise BadLineError(f"candump lost {dropped[1].decode()} frames here")
    if is_no_output(line) or _REMARK.match(line):
        return None
    raise BadLineError("it is not of the form '(time) channel ID#data' or 'channel ID [length] data'")
