"""PROFIBUS DP-V0 and DP-V1: EA's IF-PB1 card in SI units, diagnosis in words, and a bench master."""

from profibus_dpv1.diagnosis_text import explain_diagnosis
from profibus_dpv1.dp.master import Master
from profibus_dpv1.ifpb1.image import IfPb1, RecordWrite
from profibus_dpv1.ifpb1.layout import Layout

__all__ = ["IfPb1", "Layout", "Master", "RecordWrite", "explain_diagnosis"]
