"""The public ``Plant``: what a plant file says, and the ways to go online with it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from fieldbus.files import StrPath
from fieldbus.plant.model import PlantFile
from fieldbus.plant.reader import load_plant_file

if TYPE_CHECKING:
    from fieldbus.links.address import Trace
    from fieldbus.public_device import Device
    from fieldbus.rig import Rig


class Plant(PlantFile):
    """Buses with their devices, as ``load_plant`` returns them.

    Attributes:
        path: The plant file.
        buses: Each bus by its name, in the file's order.
        devices: Each device by its name, in the file's order.
    """

    def connect(self, name: str, *, trace: Trace | None = None) -> Device:
        """Connect to one device. This changes nothing on it.

        Args:
            name: The device's name in the plant.
            trace: Called with one line for each telegram.

        Returns:
            The device, with the plant's limits. Close it, or use it in a ``with``.

        Raises:
            InputError: The plant has no such device, or does not say how to reach it.
            LinkError: The link cannot be opened, or the device does not answer.
        """
        from fieldbus.connecting import Connector

        return Connector.of_entry(self, self.device(name), trace).connect()

    def open(self, *names: str, trace: Trace | None = None) -> Rig:
        """Use several devices at once. Each one is connected on first use.

        Args:
            *names: The devices. By default, all that have a bus address or a URL.
            trace: Called with one line for each telegram. The line starts with the device's name.

        Returns:
            The rig. Close it, or use it in a ``with``.

        Raises:
            InputError: The plant has no device of such a name.
        """
        from fieldbus.rig import Rig

        return Rig(self, names, trace)


def load_plant(path: StrPath = "plant.toml") -> Plant:
    """Read a plant file. Nothing is connected yet.

    A device's key in the table of a bus only logs a warning. The devices on that bus can then be read and
    switched off, and refuse every other write.

    Args:
        path: The plant file. ``docs/plant-file.md`` gives its format.

    Returns:
        The plant.

    Raises:
        InputError: The file cannot be read or has an error, such as colliding CAN IDs. It names the line.
    """
    return load_plant_file(path, Plant)
