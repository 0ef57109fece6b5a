"""What the line parsers share."""

from __future__ import annotations

import math
import re
from datetime import datetime
from itertools import islice

from fieldbus_tools.traces.read.lines import NOWHERE, BadLineError, Span

# The groups ``seconds`` and ``fraction``. Some tools write the decimal mark of their locale.
TIME = rb"(?P<seconds>\d{1,12})(?:[.,](?P<fraction>\d{1,18}))?"

_WORD = re.compile(rb"\S+")
_BYTE = {16: re.compile(rb"[0-9A-Fa-f]{2}"), 10: re.compile(rb"\d{1,3}")}
_SHORT_HEX_BYTE = re.compile(rb"[0-9A-Fa-f]")


def first_lines(head: str) -> list[bytes]:
    """The lines by which a format is recognised."""
    return head.encode().split(b"\n", 200)[:200]


def visible(line: bytes) -> bytes:
    """A line without spaces, and without the characters that depend on its encoding."""
    return re.sub(rb"[^!-~]", b"", line)


def time_of(match: re.Match[bytes], decimals: int = 0) -> float:
    """The time in the groups of ``TIME``, and in ``date``, ``hours`` and ``minutes`` if the pattern has them.

    It is NaN for a line without a time. A date is taken as this computer's local time. A fraction that is
    shorter than ``decimals`` has lost its leading zeros.
    """
    groups = match.groupdict()
    if not (seconds := groups["seconds"]):
        return math.nan
    whole, hours = int(seconds) + 60 * int(groups.get("minutes") or 0), int(groups.get("hours") or 0)
    if date := groups.get("date"):
        try:
            whole += int(datetime.fromisoformat(date.decode()).replace(hour=hours).timestamp())
        except (ValueError, OSError, OverflowError) as error:
            raise BadLineError(f"there is no hour {hours} on {date.decode()}") from error
    else:
        whole += hours * 3600
    return float(b"%d.%b" % (whole, (groups["fraction"] or b"").zfill(decimals)))


def time_places(match: re.Match[bytes]) -> tuple[Span, Span, Span]:
    """The places of the minutes, the seconds and the fraction."""
    groups, names = match.groupdict(), ("minutes", "seconds", "fraction")
    minutes, seconds, fraction = (match.span(name) if groups.get(name) else NOWHERE for name in names)
    return minutes, seconds, fraction


def wrong_length(stated: object, found: object) -> BadLineError:
    """The error for a line whose data do not have the length that it states."""
    return BadLineError(f"it announces {stated} data bytes and holds {found}")


def spaced_bytes(line: bytes, start: int, count: int, base: int = 16) -> tuple[bytes, int | None, int]:
    """Read ``count`` bytes. Returns them, their start if they are evenly spaced, and their end."""
    words = list(islice(_WORD.finditer(line, start), count))
    if len(words) < count:
        raise wrong_length(count, len(words))
    if not words:
        return b"", 0, start
    texts = [word[0] for word in words]
    # Some writers drop the leading zero of a hex byte. At the end of a line, that may be a cut instead.
    unpadded = base == 16 and (any(len(text) == 1 for text in texts[:-1]) or line[words[-1].end() :] != b"")
    for text in texts:
        if not (_BYTE[base].fullmatch(text) or (unpadded and _SHORT_HEX_BYTE.fullmatch(text))):
            raise BadLineError(f"{text[:20].decode(errors='replace')!r} is not a data byte")
    values = [int(text, base) for text in texts]
    if max(values) > 0xFF:
        raise BadLineError(f"{max(values)} is not a data byte")
    width, end = 2 if base == 16 else 3, words[-1].end()
    first = words[0].end() - width
    even = line[first - 1 : end] == b"".join(b" " + text.rjust(3 if base == 10 else 0) for text in texts)
    even = even and end - first == count * (width + 1) - 1 and first > start
    return bytes(values), first if even else None, end
