"""The sections and keys of an EDS or DCF that a ``Dictionary`` has no place for, such as those of modules."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from eds_dbc.eds.ini import Section

_OBJECT_OR_DEVICE = re.compile("[0-9a-f]{4}(sub[0-9a-f]+)?|device(info|comissioning)")
# The writer makes these anew.
_REWRITTEN = re.compile(
    "fileinfo|comments|dummyusage|(mandatory|optional|manufacturer)objects|[0-9a-f]{4}(name|value|denotation)"
)
_READ_KEYS = re.compile(
    "parametername|objecttype|subnumber|compactsubobj|datatype|accesstype|(low|high)limit|(default|parameter)value"
    "|pdomapping|objflags|denotation|description|unit|factor|(vendor|product)(name|number)|revisionnumber|ordercode"
    "|baudrate(_[0-9]+)?|simplebootup(master|slave)|granularity|lss_supported|nrof[rt]xpdo|compactpdo"
    "|nodeid|nodename|networkname"
)
_VERSION_KEYS = ("fileversion", "filerevision")
_DCF_ONLY = ("devicecomissioning", "connectedmodules", "uploadfile", "downloadfile", "paramrefd")


@dataclass(slots=True)
class Unread:
    """Texts by the names of their keys, as the file spells both."""

    #: The further keys of sections that are read, by the section's name in lower case.
    keys: dict[str, dict[str, str]] = field(default_factory=dict)
    #: Whole sections, by their names.
    sections: dict[str, dict[str, str]] = field(default_factory=dict)


def unread_of(sections: dict[str, Section], *, for_eds: bool = False) -> Unread:
    """What the reader passes over in the sections of a file. ``for_eds`` leaves out what only a DCF may have."""
    unread, left_out = Unread(), _DCF_ONLY if for_eds else ()
    for name, section in sections.items():
        name = name.replace("commissioning", "comissioning")
        if name in left_out:
            continue
        keys = {lower: key for lower, key in section.keys.items() if lower and lower not in left_out}
        if _OBJECT_OR_DEVICE.fullmatch(name):
            unread.keys[name] = {
                k.name: k.text for lower, k in keys.items() if k.text and not _READ_KEYS.fullmatch(lower)
            }
        elif name == "fileinfo":
            unread.keys[name] = {k.name: k.text for lower, k in keys.items() if lower in _VERSION_KEYS}
        elif not _REWRITTEN.fullmatch(name) and section.name:
            unread.sections[section.name] = {key.name: key.text for key in keys.values()}
    return unread
