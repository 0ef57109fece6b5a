"""Find, back up, exercise and sign off a rack. Each command is one call that returns data and prints nothing."""

from typing import TYPE_CHECKING

from fieldbus.plugins import lazy_exports

if TYPE_CHECKING:
    from fieldbus_tools.commissioning.progress import Progress as Progress
    from fieldbus_tools.commissioning.progress import Stopped as Stopped
    from fieldbus_tools.commissioning.scanning.api import ScanResult as ScanResult
    from fieldbus_tools.commissioning.scanning.api import scan as scan
    from fieldbus_tools.commissioning.scanning.plant_text import NamedDevice as NamedDevice

_HOMES = {
    "NamedDevice": "scanning.plant_text",
    "ScanResult": "scanning.api",
    "scan": "scanning.api",
    "Progress": "progress",
    "Stopped": "progress",
}

__all__ = sorted(_HOMES)
__getattr__ = lazy_exports(__name__, _HOMES)
