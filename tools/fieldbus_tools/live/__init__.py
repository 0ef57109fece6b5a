"""A live view of a plant, for servers: each device is polled, and commanded, on a thread of its own."""

from fieldbus.objects.field import SET_VALUES
from fieldbus_tools.live.device import LiveDevice, only_switches_off
from fieldbus_tools.live.plant import LivePlant, require_all_off
from fieldbus_tools.live.state import State
from fieldbus_tools.live.worker import RETRY
from fieldbus_tools.served import ServedValues

__all__ = [
    "RETRY",
    "SET_VALUES",
    "LiveDevice",
    "LivePlant",
    "ServedValues",
    "State",
    "only_switches_off",
    "require_all_off",
]
