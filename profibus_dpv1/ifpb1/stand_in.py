"""A GSD file for the simulated IF-PB1, made from the object lists. It is not EA's file."""

from __future__ import annotations

from fieldbus.ea import codes
from gsd.model import BAUD_RATES
from profibus_dpv1.dp.services import MAX_CABLE_METRES
from profibus_dpv1.ifpb1.image import IfPb1, series_with_card
from profibus_dpv1.ifpb1.layout import CYCLE, DPV1_ON, IDENT

STAND_IN_NAME = "IF-PB1-reconstruction-not-for-real-cards.gsd"
_MAX_TSDR = {500_000: 100, 1_500_000: 150, 3_000_000: 250, 6_000_000: 450, 12_000_000: 800}
_TEXT_LENGTH = 32

_HEAD = """\
; RECONSTRUCTION, NOT FOR REAL CARDS
;
; This file describes the IF-PB1 that fieldbus-toolkit simulates. It is not EA's.
; Its identifier bytes, parameters and timing are our own choice, and a real card
; may refuse them. For a real card, use EA's PBPSA000.GSD or PBPSA000.GSE.

#Profibus_DP
GSD_Revision = 3
Vendor_Name = "fieldbus-toolkit"
Model_Name = "IF-PB1 RECONSTRUCTION, SIM ONLY"
Info_Text = "A reconstruction for the simulator, not for real cards"
Revision = "1"
Protocol_Ident = 0
Station_Type = 0
FMS_supp = 0
Hardware_Release = "none"
Software_Release = "1"
Slave_Family = 9
Auto_Baud_supp = 1
Freeze_Mode_supp = 1
Sync_Mode_supp = 1
Set_Slave_Add_supp = 0
Fail_Safe = 1
Min_Slave_Intervall = 10
Modular_Station = 1
Modul_Offset = 1
Max_Diag_Data_Len = 11
DPV1_Slave = 1
C1_Read_Write_supp = 1"""


def stand_in_gsd() -> bytes:
    """The content of the file, which belongs under ``STAND_IN_NAME``."""
    card = IfPb1(series_with_card()[0])
    layout = card.layout
    lines = [
        *_HEAD.splitlines(),
        f"C1_Max_Data_Len = {max(record.length for record in card.records)}",
        f"C1_Response_Timeout = {round(3 * CYCLE * 100)}",
        f"Ident_Number = 0x{IDENT:04X}",
        f"Max_Module = {len(layout.modules)}",
        f"Max_Input_Len = {layout.inputs}",
        f"Max_Output_Len = {layout.outputs}",
        f"Max_Data_Len = {layout.inputs + layout.outputs}",
        f"Max_User_Prm_Data_Len = {len(DPV1_ON)}",
        f"User_Prm_Data_Len = {len(DPV1_ON)}",
        f"User_Prm_Data = {_octets(DPV1_ON)}",
        "",
    ]
    for name, rate in BAUD_RATES.items():
        if rate in MAX_CABLE_METRES:
            lines += [f"{name}_supp = 1", f"MaxTsdr_{name} = {_MAX_TSDR.get(rate, 60)}"]
    lines += [
        "",
        "; The last byte of the status block: an alarm, or a communication error",
        "Unit_Diag_Area = 24-31",
    ]
    lines += [f'Value({code}) = "{text}"' for code, text in _code_texts().items()]
    lines += ["Unit_Diag_Area_End", "", "; slot, index, bytes, access, object"]
    lines += [
        f"; {each.slot} {each.index:>2} {each.length:>2} {each.access:<5} {each.object.name}"
        for each in card.records
    ]
    for module in layout.modules:
        lines += ["", f'Module = "{module.name}" {_octets(module.config)}', str(module.slot), "EndModule"]
    return "".join(f"{line}\r\n" for line in lines).encode("ascii")


def _octets(data: bytes) -> str:
    return ",".join(f"0x{byte:02X}" for byte in data)


def _code_texts() -> dict[int, str]:
    alarms, errors = codes.alarm_names(), codes.error_codes()
    texts = {}
    for code in sorted({*alarms, *errors} - {0}):
        alarm = f"alarm {alarms[code]}" if code in alarms else ""
        error = f"error 0x{code:02X}" if code in errors else ""
        meaning = "" if alarm and error else errors.get(code) or codes.alarm(code).meaning
        fits = meaning and len(f"{alarm}{error}: {meaning}") <= _TEXT_LENGTH
        texts[code] = " or ".join(filter(None, [alarm, error])) + (f": {meaning}" if fits else "")
    return texts
