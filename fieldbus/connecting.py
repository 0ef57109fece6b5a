"""From a URL or a plant's entry to a connected device."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from fieldbus import plugins
from fieldbus.device.identify import Expectation
from fieldbus.device.switching_off import PATIENCE, given_up, uninterrupted
from fieldbus.device.unidentified import switch_off_unidentified
from fieldbus.errors import InputError, LinkError
from fieldbus.links.address import COMMON_OPTIONS, Address, Trace, parse_url
from fieldbus.links.link import Link
from fieldbus.links.priority import switching_off
from fieldbus.plant.addresses import address_of, entries_at, expectation_of
from fieldbus.plant.model import LIMITS, PlantDevice, PlantFile
from fieldbus.plant.protocol import protocol_of
from fieldbus.plant.twins import lowest_limits
from fieldbus.public_device import Device

_OPEN_PAUSE = 0.2


def connect(url: str, *, trace: Trace | None = None) -> Device:
    """Connect to the device at a URL. This changes nothing on it.

    Args:
        url: Such as ``ea+serial://COM3``. ``docs/devices.md`` lists the links and their options.
        trace: Called with one line for each telegram.

    Returns:
        The device. It has no limits of a plant. Close it, or use it in a ``with``.

    Raises:
        InputError: The URL has an unknown scheme, model or option.
        LinkError: The link cannot be opened, or the device does not answer.
    """
    return Connector.of_url(url, trace).connect()


def switch_off_entry(
    plant: PlantFile, entry: PlantDevice, trace: Trace | None = None, patience: float | None = None
) -> None:
    """As ``Device.switch_off``, for a plant's device. It need not be connected, and is not identified first."""
    Connector.of_entry(plant, entry, trace).switch_off(patience).close()


def named_trace(name: str, trace: Trace | None) -> Trace | None:
    """A trace whose lines start with a device's name, for work on several devices."""
    return trace and (lambda line: trace(f"{name} {line}"))


@dataclass(frozen=True)
class Connector:
    """All that is known about a device before its link is opened."""

    address: Address
    expected: Expectation
    limits: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of_url(cls, url: str, trace: Trace | None = None) -> Connector:
        return cls(*expectation_of(dataclasses.replace(parse_url(url), trace=trace), None))

    @classmethod
    def of_entry(cls, plant: PlantFile, entry: PlantDevice, trace: Trace | None = None) -> Connector:
        address = dataclasses.replace(
            address_of(plant, entry), name=entry.name, model=entry.model, trace=trace
        )
        address, expected = expectation_of(address, entry.system_link)
        return cls(address, dataclasses.replace(expected, write_block=entry.write_block), entry.limits)

    def within(self, plant: PlantFile) -> Connector:
        """This connector, with the limits and the write block of the plant's device at the same address.

        Where the address leaves open which of several devices it reaches, the lowest limits apply.
        """
        entries = entries_at(plant, self.address)
        is_described = protocol_of(self.address.scheme).is_described(self.address)
        limits = lowest_limits([self.limits, *(entry.limits for entry in entries if not is_described)])
        reason = next((entry.write_block for entry in entries if entry.write_block), None)
        return dataclasses.replace(self, limits=limits).blocked(reason)

    def blocked(self, reason: str | None) -> Connector:
        """This connector, for a device that takes no write but a switch-off if there is a ``reason``."""
        expected = dataclasses.replace(self.expected, write_block=self.expected.write_block or reason)
        return dataclasses.replace(self, expected=expected)

    def _mistakes(self) -> dict[str, InputError]:
        """The wrong options that have no bearing on which device is reached, and so must not stop a switch-off."""
        address, mistakes = self.address, {}
        takes_watchdog = protocol_of(address.scheme).takes_watchdog
        for key in address.options:
            try:
                if key == "retries":
                    address.integer(key, 0, 100)
                elif key in COMMON_OPTIONS:
                    address.number(key, 0)
                elif key in ("limits", "writable", *LIMITS) or (key == "watchdog" and not takes_watchdog):
                    raise InputError(
                        f"{address.label}: {key} has no effect in a URL. Give it in the device's table of a plant file."
                    )
            except InputError as error:
                mistakes[key] = error
        return mistakes

    def check_options(self) -> None:
        for mistake in self._mistakes().values():
            raise mistake

    def open_link(self) -> Link:
        self.check_options()
        link: Link = plugins.load("links", self.address.scheme)(self.address)
        return link

    def connect(self, link: Link | None = None) -> Device:
        """Identify the device, on ``link`` or on a new link. If that fails, the link is closed."""
        link = link or self.open_link()
        try:
            self.check_options()
            return Device(link, self.expected, self.limits)
        except BaseException:
            link.close()
            raise

    def switch_off(self, patience: float | None = None) -> Link:
        """Open the link and switch off, before anything else is asked. The caller closes the link."""
        deadline = time.perf_counter() + (PATIENCE if patience is None else patience)
        opened: list[Link] = []

        def work() -> None:
            if not opened:
                opened.append(self._open_link_by(deadline))
            switch_off_unidentified(opened[0], self.expected, patience)

        try:
            uninterrupted(work)
        except BaseException:
            for link in opened:
                link.close()
            raise
        finally:
            self.address.flush_trace()
        return opened[0]

    def _open_link_by(self, deadline: float) -> Link:
        mistakes = self._mistakes()
        options = {key: value for key, value in self.address.options.items() if key not in mistakes}
        lenient = dataclasses.replace(self, address=dataclasses.replace(self.address, options=options))
        while True:
            try:
                with switching_off():
                    return lenient.open_link()
            except LinkError as error:
                if time.perf_counter() > deadline:
                    raise given_up(self.address.label, error) from None
            time.sleep(_OPEN_PAUSE)
