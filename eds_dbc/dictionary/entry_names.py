"""Plain, unique snake_case names for the entries of anyone's dictionary."""

from __future__ import annotations

import functools
import re
from collections import Counter

from eds_dbc.dictionary.model import Dictionary
from eds_dbc.names import identifier

Place = tuple[int, int]

#: On every device, these names mean a value in this unit. An entry in another unit, or in none, gets another name.
COMMON_UNITS = {"voltage": "V", "current": "A", "power": "W"}


@functools.lru_cache(maxsize=1024)  # the sub-objects of different objects share most of their names
def snake_case(text: str) -> str:
    """``Vendor-ID`` and ``VendorID`` both give ``vendor_id``."""
    if not text.strip():
        return ""
    words = re.sub("(?<=[a-z])(?=[A-Z])", "_", identifier(text))
    return re.sub("_+", "_", words).strip("_").lower()


def entry_names(dictionary: Dictionary) -> dict[Place, str]:
    """A unique name for each entry.

    It is the entry's own name. If another entry has that too, its object's name is added, and then its address.
    """
    entries = {(entry.index, entry.subindex): entry for entry in dictionary.entries()}
    names = {place: snake_case(entry.denotation or entry.name) for place, entry in entries.items()}
    for place, name in names.items():
        if COMMON_UNITS.get(name.removesuffix("_set"), entries[place].unit) != entries[place].unit:
            names[place] = f"{name}_raw"
    uses = Counter(names.values())
    for place, name in names.items():
        obj = dictionary.objects[place[0]]
        if obj.type.has_subindices and (uses[name] > 1 or not name):
            names[place] = f"{snake_case(obj.name)}_{name or place[1]}".strip("_")
    while len(uses := Counter(names.values())) < len(names) or "" in uses:
        for (index, subindex), name in names.items():
            if uses[name] > 1 or not name:
                names[index, subindex] = f"{name or 'entry'}_{index:04x}_{subindex}"
    return names
