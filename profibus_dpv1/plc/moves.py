"""Compares an export with the one that it replaces, for names and addresses that a user's program relies on."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

_log = logging.getLogger("fieldbus")
_SUFFIXES = (".plc.awl", ".tags.csv", ".tags.sdf", ".symbols.asc")
_ADVICE = {
    "PLC name": "Check each use of the name in your program. plc_name in the plant file fixes a name.",
    "place in the data block": "Import the new .tags.csv into each HMI that uses absolute addresses.",
    "input address": "Compare it with the hardware configuration, and give io_address in the plant file.",
    "block number": "Check each use of the number in your program, your HMI and your s7:// URLs.",
}
_LARGEST_FILE = 20_000_000

#: For each kind in ``_ADVICE``, what each device or block has.
_Places = dict[str, dict[str, str]]


def _places(source: str, addresses: str, tags: str, symbols: str) -> _Places:
    devices = dict(re.findall(r"(?m)^ +dev_(\w+) : STRUCT // ([^,\r\n]*),", source))

    def by_device(pattern: str, text: str) -> dict[str, str]:
        return {devices[name] or name: at for name, at in re.findall(pattern, text) if name in devices}

    blocks = re.findall(r"(?m)^126,(EA_\w+?) *([DF]B) +(\d+) ", symbols)
    return {
        "PLC name": {device or name: name for name, device in devices.items()},
        "place in the data block": by_device(r'(?m)^"dev_(\w+)\.remote","DB\d+\.([\w.]+)"', addresses),
        "input address": by_device(r'(?m)^"I_(\w+)_voltage","(%IW\d+)"', tags),
        "block number": {name: area + number for name, area, number in blocks},
    }


def _changes(old: Mapping[str, str], new: Mapping[str, str]) -> Iterator[str]:
    earlier_owners = {place.lower(): owner for owner, place in old.items()}
    for owner, place in new.items():
        before = f" instead of {old[owner]}" if old.get(owner, place) != place else ""
        other = earlier_owners.get(place.lower(), owner)
        if before or other != owner:
            yield f"{owner} now has {place}{before}" + (f" ({place} was {other}'s)" if other != owner else "")


def _earlier(path: Path) -> str:
    try:
        if not path.is_file():
            return ""
        with path.open("rb") as file:
            return file.read(_LARGEST_FILE).decode("ascii", "replace")
    except OSError:
        return ""  # writing the export reports a file that cannot be opened


def warn_of_moves(folder: Path, files: Mapping[str, bytes]) -> None:
    """Log a warning for the PLC names, addresses and block numbers that differ from the last export's.

    ``files`` is the new export by file name, and ``folder`` holds the last one, if there was one.
    """
    for stem in (name.removesuffix(_SUFFIXES[0]) for name in files if name.endswith(_SUFFIXES[0])):
        old = _places(*(_earlier(folder / (stem + suffix)) for suffix in _SUFFIXES))
        new = _places(*(files[stem + suffix].decode("ascii") for suffix in _SUFFIXES))
        for kind, advice in _ADVICE.items():
            if changes := "; ".join(_changes(old[kind], new[kind])):
                _log.warning("%s: the %s differs from the last export: %s. %s", stem, kind, changes, advice)
