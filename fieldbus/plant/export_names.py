"""Names in exported files that never pass from one device to another."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from collections.abc import Iterable, Mapping

TAG_LENGTH = 6

_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|(com|lpt)\d)", re.IGNORECASE)
_LONGEST_STEM = 150  # bytes, without a tag


def tagged(name: str, spelling: str, longest: int) -> str:
    """The spelling, cut to fit ``longest``, and a tag that is computed from the whole name alone."""
    number = int.from_bytes(hashlib.sha256(name.encode(errors="replace")).digest()[:8])
    # A letter comes first, so a tag never equals a counter such as _2 or _0001 of an earlier version.
    tag = "ghjkmnpqrstuvwxy"[number % 16] + f"{number:016x}"[: TAG_LENGTH - 1]
    return f"{spelling[: longest - TAG_LENGTH - 1].rstrip('_')}_{tag}"


def distinct_names(spellings: Mapping[str, str], longest: int, retired: Iterable[str] = ()) -> dict[str, str]:
    """For each name the one to export, distinct in any letter case.

    ``spellings`` maps each name to the form that the file format allows, of at most ``longest`` characters.
    A spelling that only one name has is kept. One that several share goes to none of them: each gets its own
    tag. So does a name whose spelling is in ``retired``. Neither the order of the names nor a counter has any
    effect, so adding or removing a device never hands a name to another device.
    """
    users = Counter(spelling.casefold() for spelling in spellings.values())
    refused = {spelling.casefold() for spelling in retired} | {key for key in users if users[key] > 1}
    result = dict(spellings)
    while clashing := [name for name in result if result[name].casefold() in refused]:
        for name in clashing:
            # A second round is needed only where a user's name equals a tagged one, or two tags are equal.
            seed = name if result[name] == spellings[name] else name + result[name]
            result[name] = tagged(seed, spellings[name], longest)
        users = Counter(exported.casefold() for exported in result.values())
        refused |= {key for key in users if users[key] > 1}
    return result


def file_stem(name: str) -> str:
    """The nearest start of a file name that every system takes."""
    stem = re.sub(r"^[.\s-]|[^\w .+()-]|[.\s]$", "_", name).encode()[:_LONGEST_STEM].decode(errors="ignore")
    return f"_{stem}" if _WINDOWS_DEVICES.fullmatch(stem.partition(".")[0].rstrip()) else stem


def file_stems(names: Iterable[str]) -> dict[str, str]:
    """For each name the start of a file name, distinct in any letter case, that never passes to another name."""
    stems = {name: file_stem(name) for name in names}
    # Earlier versions numbered the names that share a stem, so those numbers may stand for other devices.
    users = Counter(stem.casefold() for stem in stems.values())
    numbered = {f"{stem}_{number}" for stem, count in users.items() for number in range(2, count + 1)}
    retired = numbered - {name.casefold() for name in stems}
    return distinct_names(stems, _LONGEST_STEM + 2 + TAG_LENGTH, retired)
