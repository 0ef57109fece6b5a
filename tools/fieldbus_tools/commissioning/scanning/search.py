"""Reading the identity of a device that a protocol's scan has found."""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Callable
from dataclasses import dataclass

from fieldbus import Device
from fieldbus.connecting import Connector, connect
from fieldbus.errors import FieldbusError
from fieldbus.links.address import Address
from fieldbus.links.link import Link
from fieldbus.plant.addresses import expectation_of
from fieldbus.plant.scans import FoundDevice, Keys, Search
from fieldbus_tools.commissioning.progress import Stopped


@dataclass(frozen=True, kw_only=True)
class DeviceSearch(Search):
    """``confirm`` is shown what is about to be sent on CAN, and may refuse it."""

    confirm: Callable[[str], bool]
    stop: threading.Event | None = None

    def check_stop(self) -> None:
        """Raise ``Stopped`` if the caller has asked for that."""
        if self.stop and self.stop.is_set():
            raise Stopped

    def identify(
        self, address: Address, keys: Keys, open_link: Callable[[Address], Link] | None = None
    ) -> FoundDevice:
        self.check_stop()
        try:
            if open_link is None:
                return identified(connect(address.url, trace=self.trace), keys)
            connector = Connector(*expectation_of(dataclasses.replace(address, trace=self.trace), None))
            return identified(connector.connect(open_link(connector.address)), keys)
        except FieldbusError as error:
            return unidentified(address, keys, error)


def identified(device: Device, keys: Keys) -> FoundDevice:
    """What a connected device says about itself. It is closed afterwards."""
    with device:
        model, link = device.model, device.link
        if units := device.family.linked_units(device.read_available):
            model = model.linked(1 / units[0], 1 / units[1])  # type: ignore[arg-type]
        found = FoundDevice(keys, model, device.identity(), units)
        return found.doubled(
            bool(link.address_conflict or (link.double_answers and link.probe_double_answers()))
        )


def unidentified(address: Address, keys: Keys, error: FieldbusError) -> FoundDevice:
    """A device that has answered, with the reason why its model is unknown."""
    return FoundDevice(keys, note=str(error).removeprefix(address.label).lstrip(": "))
