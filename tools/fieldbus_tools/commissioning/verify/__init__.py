"""The acceptance test of a device or a plant."""

from fieldbus_tools.commissioning.verify.checks import Options, verify
from fieldbus_tools.commissioning.verify.energize import Energize
from fieldbus_tools.commissioning.verify.reports import write_html, write_junit
from fieldbus_tools.commissioning.verify.results import Verdict

__all__ = ["Energize", "Options", "Verdict", "verify", "write_html", "write_junit"]
