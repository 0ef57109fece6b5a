"""What the line parsers share."""

from __future__ import annotations

import re
from itertools import islice

from fieldbus_tools.traces.read.lines import BadLineError, Span

# The groups ``seconds`` and ``fraction``. Some tools write the decimal mark of their locale.
TIME = rb"(?P<seconds>\d{1,12})(?:[.,](?P<fraction>\d{1,18}))?"

_WORD = re.compile(rb"\S+")
_BYTE = {16: re.compile(rb"[0-9A-Fa-f]{2}"), 10: re.compile(rb"\d{1,3}")}
_SHORT_HEX_BYTE = re.compile(rb"[0-9A-Fa-f]")


def time_of(match: re.Match[bytes]) -> float:
    """The time that ``TIME`` matched."""
    return float(match["seconds"] + b"." + (match["fraction"] or b""))


def time_places(match: re.Match[bytes]) -> tuple[Span, Span] | None:
    """The places of seconds and fraction, if their digits together fit a 64-bit number."""
    fraction = match["fraction"] or b""
    if len(fraction) > 9 or int(match["seconds"]) * 10 ** len(fraction) >= 2**62:
        return None
    return match.span("seconds"), match.span("fraction") if fraction else (0, 0)


def spaced_bytes(line: bytes, start: int, count: int, base: int = 16) -> tuple[bytes, int | None, int]:
    """``count`` bytes from ``start`` on; where the first begins if they are evenly spaced; and their end."""
    words = list(islice(_WORD.finditer(line, start), count))
    if len(words) < count:
        raise BadLineError(f"it announces {count} data bytes and holds {len(words)}")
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
