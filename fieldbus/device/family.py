"""A family: the behaviour that an object list cannot express. The list names its family."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, cast

from fieldbus.device.device import BaseDevice
from fieldbus.device.operation import Operation
from fieldbus.device.playback import Playback
from fieldbus.device.rules import Rules, Values, rules_named
from fieldbus.device.settings import Settings
from fieldbus.errors import NotSupportedError
from fieldbus.objects.catalogue import Model
from fieldbus.objects.model import ObjectList
from fieldbus.virtual.base import Clock, VirtualDevice
from fieldbus.virtual.supply import GenericSupply


class Family(Rules):
    """The generic family. Register a subclass in the entry point group ``fieldbus.families``."""

    #: Whole operations, by the name under which a ``Device`` offers each.
    operations: ClassVar[Mapping[str, type[Operation]]] = {}
    #: How ``snapshot``, ``diff`` and ``restore`` read and write a device's settings.
    settings: ClassVar[type[Settings]] = Settings
    #: The link on which a simulated plant serves a ``sim://`` device. By default it is the list's first link.
    default_link: ClassVar[str | None] = None
    #: What ``run``, ``verify`` and ``set`` need to know of a device's own limits, modes and programs.
    playback: ClassVar[type[Playback]] = Playback
    #: The CANopen emergency code of each bit of ``alarms`` that has its own. The other bits share 1000h.
    emergency_codes: ClassVar[Mapping[str, int]] = {}

    def write_settings(self, device: BaseDevice, values: Values, consent: bool) -> None:
        """Write many settings at once, such as those of a DCF, in an order in which none blocks another.

        Args:
            device: The device.
            values: The settings, by field name.
            consent: As for ``Device.set``, whose errors this raises.
        """
        device.set(consent=consent, **values)

    def virtual_device(
        self, model: Model, clock: Clock, serial_number: int, system_link: tuple[int, int] | None
    ) -> VirtualDevice:
        """A simulated device of this family. By default, a supply with an ``output`` gets a ``GenericSupply``.

        Args:
            model: Its model, with all ratings.
            clock: Gives its time in seconds.
            serial_number: The serial number that it reports.
            system_link: The units in series and in parallel that it controls, if any.

        Raises:
            NotSupportedError: The family has no virtual device.
        """
        if model.series_list.kind == "supply" and "output" in model.series_list:
            return GenericSupply(model, clock, serial_number)
        raise NotSupportedError(f"the {model.name} cannot be simulated: its family has no virtual device.")

    def linked_units(self, read: Callable[..., Mapping[str, Any]]) -> tuple[int, int] | None:
        """The units in series and in parallel, if a device controls several. ``read`` is its ``read_available``."""
        return None


def family_of(objects: ObjectList) -> Family:
    """The family that a list names. Raises ``InputError`` if no installed package offers it."""
    return cast(Family, rules_named(objects.family))
