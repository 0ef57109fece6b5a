"""PROFIBUS DP-V0 and DP-V1: EA's IF-PB1 card in SI units, diagnosis in words, and a bench master."""

from profibus_dpv1.decoder import Decoder, DpEvent
from profibus_dpv1.diagnosis import Diagnosis
from profibus_dpv1.diagnosis_text import explain_diagnosis
from profibus_dpv1.ifpb1 import IfPb1, Record, RecordWrite
from profibus_dpv1.layout import Layout
from profibus_dpv1.master import Master
from profibus_dpv1.stand_in import stand_in_gsd
from profibus_dpv1.station import Station

__all__ = [
    "Decoder",
    "Diagnosis",
    "DpEvent",
    "IfPb1",
    "Layout",
    "Master",
    "Record",
    "RecordWrite",
    "Station",
    "explain_diagnosis",
    "stand_in_gsd",
]
