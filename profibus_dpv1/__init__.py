"""PROFIBUS DP-V0 and DP-V1: EA's IF-PB1 card in SI units, diagnosis in words, and a bench master."""

from typing import TYPE_CHECKING

from fieldbus.exports import lazy_exports

if TYPE_CHECKING:
    from profibus_dpv1.diagnosis_text import explain_diagnosis as explain_diagnosis
    from profibus_dpv1.dp.master import Master as Master
    from profibus_dpv1.ifpb1.image import IfPb1 as IfPb1
    from profibus_dpv1.ifpb1.image import RecordWrite as RecordWrite
    from profibus_dpv1.ifpb1.layout import Layout as Layout

_MODULES = {
    "profibus_dpv1.diagnosis_text": ["explain_diagnosis"],
    "profibus_dpv1.dp.master": ["Master"],
    "profibus_dpv1.ifpb1.image": ["IfPb1", "RecordWrite"],
    "profibus_dpv1.ifpb1.layout": ["Layout"],
}

__all__, __getattr__, __dir__ = lazy_exports(__name__, _MODULES)
