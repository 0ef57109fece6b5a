"""Asking a device who it is, on behalf of the protocols' scans."""

from __future__ import annotations

import dataclasses
import threading
from collections.abc import Callable
from dataclasses import dataclass

from fieldbus import Device
from fieldbus.connecting import connect
from fieldbus.errors import FieldbusError
from fieldbus.links.address import Address
from fieldbus.links.link import Link
from fieldbus.plant.addresses import expectation_of
from fieldbus.plant.scans import FoundDevice, Keys, Search
from fieldbus_tools.commissioning.progress import Stopped

OpenLink = Callable[[Address], Link]


@dataclass(frozen=True, kw_only=True)
class DeviceSearch(Search):
    """``confirm`` is shown what is about to be sent on CAN, and may refuse it."""

    confirm: Callable[[str], bool]
    stop: threading.Event | None = None

    def announce(self, plan: str) -> None:
        """Go on only if the caller agrees to these frames."""
        if not self.confirm(plan):
            raise Stopped

    def check_stop(self) -> None:
        """Raise ``Stopped`` if the caller has asked for that."""
        if self.stop and self.stop.is_set():
            raise Stopped

    def identify(self, address: Address, keys: Keys, open_link: OpenLink | None = None) -> FoundDevice:
        self.check_stop()
        try:
            return identify(dataclasses.replace(address, trace=self.trace), keys, open_link)
        except FieldbusError as error:
            return unidentified(address, keys, error)


def identify(address: Address, keys: Keys, open_link: OpenLink | None = None) -> FoundDevice:
    """Who is at an address."""
    with _connect(address, open_link) as device:
        model, link = device.model, device.link
        if units := device.family.linked_units(device.read_available):
            model = model.linked(1 / units[0], 1 / units[1])  # type: ignore[arg-type]
        found = FoundDevice(keys, model, device.identity(), units)
        return found.doubled(
            bool(link.address_conflict or (link.double_answers and link.probe_double_answers()))
        )


def _connect(address: Address, open_link: OpenLink | None) -> Device:
    if open_link is None:
        return connect(address.url, trace=address.trace)
    address, expected = expectation_of(address, None)
    link = open_link(address)
    try:
        return Device(link, expected)
    except BaseException:
        link.close()
        raise


def unidentified(address: Address, keys: Keys, error: FieldbusError) -> FoundDevice:
    """A device that has answered, with the reason why its model is unknown."""
    return FoundDevice(keys, note=str(error).removeprefix(address.label).lstrip(": "))
