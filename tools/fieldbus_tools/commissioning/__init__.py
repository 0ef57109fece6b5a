"""Find, back up, exercise and sign off a rack. Each command is one call that returns data and prints nothing."""

from typing import TYPE_CHECKING

from fieldbus.plugins import lazy_exports

if TYPE_CHECKING:
    from fieldbus_tools.commissioning.progress import Progress as Progress
    from fieldbus_tools.commissioning.progress import Stopped as Stopped

_HOMES = {
    "Progress": "progress",
    "Stopped": "progress",
}

__all__ = sorted(_HOMES)
__getattr__ = lazy_exports(__name__, _HOMES)
