"""Read and check any vendor's GSD file, and build a slave's configuration and parameter bytes from it."""

from gsd.check import check_file
from gsd.configuration import Choice, Configuration, Placement, configure
from gsd.identifiers import Identifier, parse_identifiers
from gsd.model import DiagnosisTexts, Gsd, Module, Parameter
from gsd.parser import load, loads
from gsd.set_prm import SetPrm

__all__ = [
    "Choice",
    "Configuration",
    "DiagnosisTexts",
    "Gsd",
    "Identifier",
    "Module",
    "Parameter",
    "Placement",
    "SetPrm",
    "check_file",
    "configure",
    "load",
    "loads",
    "parse_identifiers",
]
