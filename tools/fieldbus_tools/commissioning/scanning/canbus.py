"""A CAN bus: listen first, and with ``active`` let each protocol ask on the IDs that are not in use."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Iterable, Mapping

from fieldbus.errors import LinkError
from fieldbus.links import can_adapter
from fieldbus.links.address import Address
from fieldbus.links.canbus import CanHub, acquire_hub, bus_settings, release_hub
from fieldbus.plant.scans import PassiveScan, ScannedPlace
from fieldbus_tools.commissioning.progress import Stopped
from fieldbus_tools.commissioning.scanning.search import DeviceSearch
from fieldbus_tools.traffic import can_scans

_SLOW_BITRATE = 100_000  # paces the probes where the bit rate is unknown
_BITS_A_PROBE = 400  # a frame and more than twice its length of room for others
_SHORTEST_PAUSE = 0.001


def check_bus(bus: Address) -> None:
    """Raise ``InputError`` if the address lacks the interface or the channel, or has a wrong bit rate."""
    bus_settings(bus)
    _bitrate_of(bus)


def _bitrate_of(bus: Address) -> int:
    return bus.integer("bitrate", 1, 1_000_000, _SLOW_BITRATE)


def scan_bus(bus: Address, search: DeviceSearch) -> ScannedPlace:
    """With several bit rates, listen at each before sending at any."""
    candidates = _at_each_rate(bus, search)
    if warning := can_adapter.why_not_silent(bus_settings(bus)):
        search.say(f"warning: {warning}")
    for candidate in candidates if len(candidates) > 1 else []:
        with _Scan(candidate, search) as scan:
            if scan.listen():
                return scan.finish()
    result = ScannedPlace(bus.target)
    for candidate in candidates if search.active or len(candidates) == 1 else []:
        try:
            with _Scan(candidate, search) as scan:
                scan.listen()
                result = scan.finish()
        except LinkError:  # at a wrong bit rate nobody acknowledges, and sending fails
            if candidate is candidates[-1]:
                raise
        if result.devices:
            break
    return result


def _at_each_rate(bus: Address, search: DeviceSearch) -> list[Address]:
    """The bus at each bit rate that is to be tried. SocketCAN has only the rate that the system gave it."""
    settings, rates = bus_settings(bus), search.bitrates
    present = can_adapter.bitrate_of(settings)
    if settings["interface"] == "socketcan":
        wanted = rates or (settings.get("bitrate"),)
        for warning in (
            can_adapter.setup_warnings({**settings, "bitrate": wanted[0]}) if present not in wanted else ()
        ):
            search.say(f"warning: {warning}")
        if len(rates) > 1:
            search.say(f"{bus.target}: SocketCAN cannot try several bit rates. It keeps the one that it has.")
        known = can_adapter.bitrate_of({**settings, "bitrate": rates[0] if len(rates) == 1 else None})
        rates = (known,) if known else ()
    # Bit timing keys would win over a bit rate that differs from theirs.
    untimed = {key: value for key, value in bus.options.items() if key not in can_adapter.TIMING_KEYS}
    return [
        dataclasses.replace(bus, options={**(bus.options if rate == present else untimed), "bitrate": rate})
        for rate in rates
    ] or [bus]


class _Scan(contextlib.ExitStack):
    """One bus at one bit rate. Closing it lets go of the adapter."""

    def __init__(self, bus: Address, search: DeviceSearch):
        super().__init__()
        self._bus, self._search = dataclasses.replace(bus, trace=search.trace), search
        self._settings = bus_settings(bus)
        self._bitrate = _bitrate_of(bus)
        self._passive = PassiveScan(can_scans(), self._bus, search)
        self._receive_errors = 0
        self._can_be_silent = can_adapter.has_silent_mode(self._settings)
        self._open({**self._settings, "listen_only": True} if self._can_be_silent else self._settings)

    def _open(self, settings: Mapping[str, object]) -> None:
        self._hub: CanHub = acquire_hub(settings)
        self.callback(self._release)
        self._hub.subscribe(None, self._passive.hear)

    def _release(self) -> None:
        self._receive_errors += self._hub.receive_errors.total
        self._hub.unsubscribe(None, self._passive.hear)
        release_hub(self._hub)

    def listen(self) -> bool:
        """Listen without sending. Returns whether any frame was heard."""
        rate = f" at {self._bitrate} bit/s" if "bitrate" in self._settings else ""
        self._search.say(f"{self._bus.target}: listening for {self._search.listen:g} s{rate}")
        end = time.perf_counter() + self._search.listen
        while (left := end - time.perf_counter()) > 0:
            time.sleep(min(left, 0.1))
            self._search.check_stop()
            self._hub.ensure_open()
        return bool(self._passive.heard)

    def finish(self) -> ScannedPlace:
        scans = self._passive.scans
        if self._search.active:
            if not self._search.confirm(self._plan()):
                raise Stopped
            if self._can_be_silent:
                self.close()
                self._open(self._settings)
        for scan in scans:
            scan.probe(self._send)
        self._hub.unsubscribe(None, self._passive.hear)
        with self._passive.lock:
            others = self._passive.heard.difference(*(scan.ids() for scan in scans))
        devices = [found for scan in reversed(scans) for found in scan.devices()]
        errors = self._receive_errors + self._hub.receive_errors.total
        keys = {"type": "can", **self._settings}
        return ScannedPlace(self._bus.target, keys, devices, sorted(others), receive_errors=errors)

    def _plan(self) -> str:
        scans = self._passive.scans
        return (
            f"{self._bus.target}: the scan will send these queries. It leaves out the "
            f"{len(self._passive.heard)} CAN IDs that are in use:\n"
            + "".join(f"  {line}\n" for scan in scans for line in scan.probes)
            + "  then queries for type, ratings and serial number, to those that answer.\n"
            + "".join(scan.spares for scan in scans)
            + "A silent node of another kind could take one of these frames for a command."
        )

    def _send(self, can_ids: Iterable[int], data: bytes) -> set[int]:
        passive, used = self._passive, set()
        for can_id in can_ids:
            self._search.check_stop()
            with passive.lock:
                if not passive.may_use(can_id) or can_id in passive.spared:
                    continue
                passive.note_sent(can_id, data)
            if self._search.trace:
                self._search.trace(f"> {can_id:03X}#{data.hex().upper()}  probe")
            self._hub.send(can_id, data)
            used.add(can_id)
            time.sleep(max(_BITS_A_PROBE / self._bitrate, _SHORTEST_PAUSE))
        time.sleep(self._search.timeout if self._search.active else 0)
        return used
