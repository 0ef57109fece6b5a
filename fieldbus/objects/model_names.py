"""Model names as type plates and orders spell them: series, volts, amps, then housing and options."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from fieldbus.objects.vendors import Catalogue

_LONGEST_NAME = 100
_AMPS = re.compile(r"\d{1,4}(\.\d+)?", re.ASCII)
_SEPARATORS = re.compile(r"[ /()+,-]+")
# What may follow the amps after a space, though the catalogue does not list it.
_OTHER_WORD = re.compile(r"\d{1,2}(U|HE)|(?!U|HE)[A-Z]{1,3}", re.ASCII)


@dataclass(frozen=True)
class Reading:
    """One way to read a name. ``suffixes`` are its housing and options, such as ``("3U", "HS")``."""

    series: str
    voltage: float
    current: float
    suffixes: tuple[str, ...]


def normalised(name: str, catalogue: Catalogue) -> str:
    """The name in capitals, without its maker, with plain hyphens and decimal points, and single spaces."""
    text = re.sub("[\u2010-\u2015\u2212]", "-", " ".join(name.upper().replace("_", " ").split()))
    makers = "|".join(re.escape(maker.upper()) for maker in catalogue.makers)
    return re.sub(f"^({makers}) ?-? ?", "", re.sub(r"(?<=\d),(?=\d)", ".", text))


def readings(name: str, catalogue: Catalogue) -> list[Reading]:
    """Every reading of a name, by the patterns and suffixes of one catalogue."""
    if len(name) > _LONGEST_NAME:
        return []
    text = normalised(name, catalogue)
    squeezed = text.replace(" ", "")
    for series, entry in catalogue.series.items():
        head = re.match(entry.pattern, squeezed, re.ASCII) if entry.pattern else None
        if head is None or not float(head[1]):
            continue
        # Spaces mean nothing up to the amps. From there on, a space ends a number.
        tail = re.sub(rf"^(?: ?[^ ]){{{head.end()}}} ?", "", text)
        found = [
            Reading(series, float(head[1]), current, suffixes)
            for current, suffixes in _splits(tail, catalogue.suffixes)
            if entry.needs is None or entry.needs in suffixes
        ]
        if found:
            return found
    return []


def _splits(tail: str, known: Sequence[str]) -> Iterator[tuple[float, tuple[str, ...]]]:
    """Each place where the amps can end, with the suffixes after it."""
    for end in range(1, len(tail) + 1):
        amps, rest = tail[:end], re.sub(r"(?<=\d) (?=(U|HE)\b)", "", tail[end:])
        if not _AMPS.fullmatch(amps) or not float(amps):
            continue
        attached, *spaced = _SEPARATORS.split(rest)
        words = [_suffixes(attached, known, attached.isalpha()), *(_suffixes(w, known, True) for w in spaced)]
        if None not in words:
            yield float(amps), tuple(suffix for word in words for suffix in word or ())


def _suffixes(word: str, known: Sequence[str], may_be_unlisted: bool) -> list[str] | None:
    """The suffixes that are written together in one word, or None if it is something else."""
    suffixes = re.findall("|".join(map(re.escape, sorted(known, key=len, reverse=True))) or "(?!)", word)
    if "".join(suffixes) == word:
        return suffixes
    return [word] if may_be_unlisted and _OTHER_WORD.fullmatch(word) else None
