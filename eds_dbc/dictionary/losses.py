"""What a converted file lacks of its source, found by reading it back."""

from __future__ import annotations

import dataclasses
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from eds_dbc.dictionary.model import Dictionary, Entry, address
from eds_dbc.names import ascii_line

_MOST_NAMED = 8
_ENTRY_FACTS = {
    "name": "the exact name",
    "type": "the data type",
    "access": "the access type",
    "default": "the default",
    "value": "the configured value (ParameterValue)",
    "low": "the lower limit",
    "high": "the upper limit",
    "mappable": "the PDO mapping flag",
    "flags": "the object flags",
    "denotation": "the denotation",
    "description": "the description",
    "unit": "the unit",
    "factor": "the factor",
    "offset": "the offset",
}


def some_of(names: Sequence[str]) -> str:
    """The first few names, and the number of the others."""
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def losses(source: Dictionary, copy: Dictionary, *, has_remarks: bool) -> Iterator[str]:
    """Each kind of fact that ``copy`` lacks, with where it is in ``source``.

    A file that ``has_remarks`` gives descriptions and scales in comments, which a person can read, but no tool.
    """
    places: dict[str, list[str]] = defaultdict(list)
    for index, holder in sorted(source.objects.items()):
        other = copy.objects.get(index)
        if other is None or other.type != holder.type:
            places["the object type" if other else "the whole"].append(address(index))
        elif holder.type.has_subindices:
            if other.name != holder.name:
                places[_ENTRY_FACTS["name"]].append(address(index))
            if not _contains(other.description, holder.description):
                places[_ENTRY_FACTS["description"]].append(address(index))
    for entry in source.entries():
        twin = copy.entry(entry.index, entry.subindex)
        facts = [what for name, what in _ENTRY_FACTS.items() if twin and not _is_kept(name, entry, twin)]
        for what in facts if twin or entry.index not in copy.objects else ["the whole"]:
            places[what].append(address(entry.index, entry.subindex))
    remarked = [_ENTRY_FACTS[name] for name in ("description", "unit", "factor", "offset") if has_remarks]
    for what, where in places.items():
        yield f"{what} of {some_of(where)}" + (", except as a comment" if what in remarked else "")
    for field in dataclasses.fields(source.device):
        value = getattr(source.device, field.name)
        if field.compare and value != getattr(copy.device, field.name):
            yield f"the device's {field.name.replace('_', ' ')}, {value}"
    if source.commissioning and not copy.commissioning:
        yield "the node's ID, name and bit rate"
    if dummies := sorted(source.dummies - copy.dummies):
        yield f"the dummy entries {some_of([address(code) for code in dummies])}"


def _contains(text: str, part: str) -> bool:
    return " ".join(ascii_line(part).split()) in " ".join(ascii_line(text).split())


def _is_kept(name: str, entry: Entry, twin: Entry) -> bool:
    before, after = getattr(entry, name), getattr(twin, name)
    if name == "description":
        return _contains(after, before)
    if isinstance(before, float) and isinstance(after, float):
        is_single = entry.type.name == "REAL32" and name not in ("factor", "offset")
        both_nan = math.isnan(before) and math.isnan(after)
        return both_nan or math.isclose(before, after, rel_tol=2**-23 if is_single else 1e-14)
    return bool(before == after or before in (None, b""))
