"""``fieldbus.Device``: the core's device, with the operations of its family."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from fieldbus import plugins
from fieldbus.device.device import BaseDevice
from fieldbus.device.family import Family, family_of

if TYPE_CHECKING:
    from fieldbus.ea.family.load_operations import BatteryTest, Levels
    from fieldbus.ea.family.psi_operations import FunctionManager, Presets, Profiles, SystemLink
    from fieldbus.kniel.operations import Banks, Sequencer


class Device(BaseDevice):
    """A connected device. Get one from ``connect``, and close it or use it in a ``with``.

    Values are in SI units. Each call is whole, so threads may share a device. Reading never takes control.

    Whole operations such as ``banks`` come from the device's family. Those of other families have
    ``available == False``, and their calls raise ``NotSupportedError``. Any call of an operation can also raise
    the errors of ``set``.
    """

    # These only tell editors the types.
    profiles: Profiles
    presets: Presets
    function: FunctionManager
    levels: Levels
    battery_test: BatteryTest
    banks: Banks
    sequence: Sequencer

    @property
    def family(self) -> Family:
        """The family that its object list names."""
        return family_of(self.model.objects)

    def system_link(self) -> SystemLink:
        """A PSI 9000's role in a System Link, and the size of that link.

        Raises:
            NotSupportedError: The series has no System Link.
        """
        from fieldbus.ea.family.psi_operations import read_system_link

        return read_system_link(self)

    def _operation(self, name: str) -> Any:
        if not name.startswith("_") and name not in dir(type(self)):
            if operation := self.family.operations.get(name):
                return operation(self)
            for family in plugins.names("families"):
                if operation := plugins.load("families", family).operations.get(name):
                    return operation(self, in_family=False)
        raise AttributeError(f"'Device' object has no attribute {name!r}")

    if not TYPE_CHECKING:  # a type checker should still find a misspelt name
        __getattr__ = _operation
