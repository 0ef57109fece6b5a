"""``fieldbus.Device``: the core's device, with the operations of its family."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from fieldbus import plugins
from fieldbus.device.device import BaseDevice
from fieldbus.device.family import Family, family_of
from fieldbus.device.operation import Operation

if TYPE_CHECKING:
    from fieldbus.ea.family.load_operations import BatteryTest, Levels
    from fieldbus.ea.family.psi_operations import FunctionManager, Presets, Profiles, SystemLink
    from fieldbus.kniel.operations import Banks, Sequencer


class Device(BaseDevice):
    """A connected device. Get one from ``connect``, and close it or use it in a ``with``.

    Values are in SI units. Threads may share a device, since each call holds its lock. Reading never takes control.

    Whole operations such as ``banks`` come from the device's family. Those of other families have
    ``available == False``, and their calls raise ``NotSupportedError``. Any call of an operation can also raise
    the errors of ``set``.

    Args:
        link: An open link to the device. Making a ``Device`` identifies it.
        expected: The model and the ratings that the device must have, or it is not written to.
        limits: The highest set values that may be written, such as ``{"current_set": 50.0}``.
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

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_all_operations()})

    def _operation(self, name: str) -> Any:
        if not name.startswith("_") and name not in dir(type(self)):
            own = self.family.operations.get(name)
            if kind := own or _all_operations().get(name):
                # Kept by family, since another device may be at the end of the link after a drop.
                made = vars(self).setdefault("_operations", {})
                operation = kind(self) if own else kind(self, in_family=False)
                return made.setdefault((type(self.family), name), operation)
        raise AttributeError(f"'Device' object has no attribute {name!r}")

    if not TYPE_CHECKING:  # a type checker should still find a misspelt name
        __getattr__ = _operation


def _all_operations() -> dict[str, type[Operation]]:
    families = (plugins.load("families", name) for name in plugins.names("families"))
    return {name: kind for family in families for name, kind in family.operations.items()}
