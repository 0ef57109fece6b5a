"""Recognises the keywords that we use when a vendor has misspelt them."""

from __future__ import annotations

import re
from functools import lru_cache
from itertools import groupby

from gsd.model import BAUD_RATES

#: The plain keywords that stand outside the modules.
_STATION_KEYWORDS = (
    *("GSD_Revision", "Vendor_Name", "Model_Name", "Revision"),
    *("Ident_Number", "Protocol_Ident", "Station_Type"),
    *("Hardware_Release", "Software_Release", "OrderNumber", "24V_Pins", "Min_Slave_Intervall", "Fail_Safe"),
    *("Sync_Mode_supp", "Freeze_Mode_supp", "Modular_Station", "Modul_Offset", "Max_Module", "DPV1_Slave"),
    *("Max_Input_Len", "Max_Output_Len", "Max_Data_Len", "Max_Diag_Data_Len", "Max_User_Prm_Data_Len"),
    *("User_Prm_Data", "User_Prm_Data_Len"),
    *(f"C{n}_{name}" for n in (1, 2) for name in ("Read_Write_supp", "Max_Data_Len", "Response_Timeout")),
    *(f"{rate}_supp" for rate in BAUD_RATES),
    *(f"MaxTsdr_{rate}" for rate in BAUD_RATES),
)
STATION_KEYS = frozenset(name.lower() for name in _STATION_KEYWORDS)
_KEYWORDS = (
    *_STATION_KEYWORDS,
    *("Module", "EndModule", "Preset", "Info_Text", "Ext_Module_Prm_Data_Len", "Channel_Diag"),
    *("Ext_User_Prm_Data_Const", "Ext_User_Prm_Data_Ref", "ExtUserPrmData", "EndExtUserPrmData", "BitArea"),
    *("PrmText", "EndPrmText", "Prm_Text_Ref", "SlotDefinition", "EndSlotDefinition"),
    *("UnitDiagType", "EndUnitDiagType"),
    *(f"{x}Unit_Diag_{name}" for x in ("", "X_") for name in ("Bit", "Not_Bit", "Area", "Area_End")),
    *(f"{sign}{bits}" for sign in ("Unsigned", "Signed") for bits in (8, 16, 32)),
)
_SEPARATORS = re.compile(r"[\s_,.-]")
_SHORTEST_GUESS = 8  # letters; a shorter word is one slip away from too many others


def _letters(name: str) -> str:
    return _SEPARATORS.sub("", name.lower()).replace("!", "not")


_KNOWN = {_letters(name): name for name in _KEYWORDS} | {
    "modul": "Module",
    "endunitdiagarea": "Unit_Diag_Area_End",
    "moduleend": "EndModule",
}


def _group(letters: str) -> str:
    """The first letter and all digits. They must be right, since they tell keywords apart: ``F_``, ``X_``, ``C1_``."""
    return letters[0] + "".join(filter(str.isdecimal, letters))


_GROUPS = {group: list(members) for group, members in groupby(sorted(_KNOWN, key=_group), _group)}


def _one_slip_apart(first: str, second: str) -> bool:
    """Whether one letter is missing, added or wrong, or two neighbours are swapped."""
    same = next((n for n, (a, b) in enumerate(zip(first, second, strict=False)) if a != b), None)
    if same is None:
        return abs(len(first) - len(second)) == 1
    a, b = first[same:], second[same:]
    return a[1:] in (b, b[1:]) or a == b[1:] or a[1::-1] + a[2:] == b


@lru_cache(maxsize=1024)
def meant_keyword(name: str) -> str | None:
    """The keyword that a word is, or stands for. None if it is none that we use."""
    letters = _letters(name)
    if letters in _KNOWN or not _SHORTEST_GUESS <= len(letters) < 40:
        return _KNOWN.get(letters)
    near = {_KNOWN[known] for known in _GROUPS.get(_group(letters), ()) if _one_slip_apart(known, letters)}
    return near.pop() if len(near) == 1 else None
