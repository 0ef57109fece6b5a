"""PROFIBUS DP-V0 and DP-V1: EA's IF-PB1 card in SI units, diagnosis in words, and a bench master."""

from typing import TYPE_CHECKING

from fieldbus.plugins import lazy_exports

if TYPE_CHECKING:
    from profibus_dpv1.diagnosis_text import explain_diagnosis
    from profibus_dpv1.dp.master import Master
    from profibus_dpv1.ifpb1.image import IfPb1, RecordWrite
    from profibus_dpv1.ifpb1.layout import Layout

__all__ = ["IfPb1", "Layout", "Master", "RecordWrite", "explain_diagnosis"]

__getattr__ = lazy_exports(
    __name__,
    {
        "IfPb1": "ifpb1.image",
        "Layout": "ifpb1.layout",
        "Master": "dp.master",
        "RecordWrite": "ifpb1.image",
        "explain_diagnosis": "diagnosis_text",
    },
)
