"""All settings of devices in a file: taking, comparing and restoring them."""

from fieldbus_tools.commissioning.snapshot.compare import Comparison, compare, compare_live
from fieldbus_tools.commissioning.snapshot.file import read_snapshot, write_snapshot
from fieldbus_tools.commissioning.snapshot.model import DeviceSnapshot
from fieldbus_tools.commissioning.snapshot.restoring import Restore
from fieldbus_tools.commissioning.snapshot.taking import take

__all__ = [
    "Comparison",
    "DeviceSnapshot",
    "Restore",
    "compare",
    "compare_live",
    "read_snapshot",
    "take",
    "write_snapshot",
]
