"""The Python call behind ``fieldbus scan``."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fieldbus.errors import InputError
from fieldbus.files import StrPath, exists, write_text
from fieldbus.links.address import Trace
from fieldbus.plant.model import PlantFile
from fieldbus.plant.reader import read_plant
from fieldbus.plant.scans import ScannedPlace
from fieldbus.tomlfile import to_toml
from fieldbus_tools.commissioning.progress import Progress, part_of, quiet, stoppable
from fieldbus_tools.commissioning.scanning.places import CAN, distinct, place_named, places_of, scan_place
from fieldbus_tools.commissioning.scanning.plant_text import Inventory
from fieldbus_tools.commissioning.scanning.search import DeviceSearch

if TYPE_CHECKING:
    from fieldbus_tools.commissioning.scanning.existing_plant import ExistingPlant


class ScanResult:
    """What ``scan`` has found.

    Args:
        places: What was found at each place.
        existing: The plant file to update, or None.
        only_listened: As the attribute.

    Attributes:
        devices: Each device, with its ``name``, its ``bus`` and what was ``found``.
        buses: The plant keys of each bus that has devices, by name.
        places: Each port, bus or resource, with its ``error`` if it could not be scanned.
        plant_text: The plant file for these devices.
        changes: With ``update``, one sentence for each change to that file.
        only_listened: Whether a CAN bus was scanned without sending, so that silent devices were missed.
    """

    def __init__(self, places: list[ScannedPlace], existing: ExistingPlant | None, only_listened: bool):
        self.places, self._existing, self.only_listened = places, existing, only_listened
        found = Inventory.of(places)
        found, self.plant_text, self.changes = (
            existing.updated(found) if existing else (found, found.plant_text(), [])
        )
        self.buses, self.devices = found.buses, found.entries

    def as_dict(self) -> dict[str, Any]:
        """Give the result as plain data.

        Returns:
            What ``fieldbus scan --json`` prints.
        """
        places = [
            {
                "where": place.where,
                "devices": len(place.devices),
                "other_ids": place.other_ids,
                "error": place.error and str(place.error),
                "receive_errors": place.receive_errors,
            }
            for place in self.places
        ]
        return {"buses": self.buses, "devices": [each.as_dict() for each in self.devices], "places": places}

    def write(self, path: StrPath) -> Path | None:
        """Write the plant file.

        Args:
            path: A new file, or the one that was given as ``update``.

        Returns:
            The name under which the old file was saved, if there was one.

        Raises:
            InputError: Another file exists there, the file was changed during the scan, or it cannot be written.
        """
        text, folder = self.plant_text, Path(path).resolve().parent
        for value in (value for each in self.devices for value in each.found.description.values()):
            if isinstance(value, Path) and value.is_relative_to(folder):  # so that both can move together
                text = text.replace(to_toml(value.as_posix()), to_toml(value.relative_to(folder).as_posix()))
        if self._existing and Path(path).resolve() == self._existing.path.resolve():
            return self._existing.replace(text)
        if exists(path):
            raise InputError("this file exists. Give another name, or scan again to update it.", path)
        write_text(path, text)
        return None


def scan(
    ports: str | Iterable[str] = (),
    *,
    can: str | Iterable[str] = (),
    dp: str | Iterable[str] = (),
    visa: str | Iterable[str] = (),
    eds: StrPath | None = None,
    gsd: StrPath | None = None,
    plant: PlantFile | StrPath | None = None,
    update: StrPath | None = None,
    active: bool = False,
    confirm: Callable[[str], bool] = lambda plan: True,
    listen: float = 2.0,
    timeout: float = 0.3,
    bitrates: Iterable[int] = (),
    baudrates: Iterable[int] = (),
    trace: Trace | None = None,
    progress: Progress = quiet,
    stop: threading.Event | None = None,
) -> ScanResult:
    """Find the devices on the named ports and buses. This changes no device and writes no file.

    Args:
        ports: Serial ports or URLs. A URL stands for its whole port or bus, if its protocol has a scan.
        can: CAN buses as ``INTERFACE/CHANNEL``, such as ``vector/0``.
        dp: The ports of PROFIBUS lines that have no other master.
        visa: VISA resources.
        eds: A folder of EDS, DCF and XDD files. Another vendor's CANopen node gets the one with its identity.
        gsd: A folder of GSD files. Another vendor's PROFIBUS slave gets the one with its ident number.
        plant: A plant or its file, whose buses and ports are scanned too.
        update: A plant file whose names, limits and comments the result keeps.
        active: On CAN, send queries on the IDs that were not heard. A silent node could take one for a command.
        confirm: Gets a description of these queries before they are sent. If it returns False, the scan stops.
        listen: How long to listen on CAN, in seconds.
        timeout: How long to wait for answers to a probe, in seconds.
        bitrates: The CAN bit rates to try.
        baudrates: The only baud rates to try on serial ports and PROFIBUS.
        trace: Called with one line for each telegram.
        progress: Called with each step and each warning, and with the share of the places that are done.
        stop: Set it from another thread to end the scan.

    Returns:
        The devices, and a plant file for them. A port or bus that fails is listed with its error.

    Raises:
        InputError: No place is named, an address or a rate is wrong, or a plant file cannot be read.
        Stopped: ``stop`` was set, or ``confirm`` has refused.
    """
    places = [
        place_named(name, scheme)
        for scheme, names in (("", ports), ("canopen://", can), ("dp://", dp), ("scpi+visa://", visa))
        for name in ([names] if isinstance(names, str) else names)
    ]
    if plant is not None:
        places += places_of(plant if isinstance(plant, PlantFile) else read_plant(plant)[0])
    if not (places := distinct(places)):
        raise InputError(
            "there is nothing to scan. Name a serial port, a CAN bus, a PROFIBUS line or a VISA resource."
        )
    folders = {key: Path(folder) for key, folder in {"eds": eds, "gsd": gsd}.items() if folder is not None}
    for folder in folders.values():
        if not exists(folder):
            raise InputError("there is no such folder.", folder)
    existing = None
    if update is not None:
        from fieldbus_tools.commissioning.scanning.existing_plant import ExistingPlant

        existing = ExistingPlant(Path(update))
    results: list[ScannedPlace] = []

    def say(text: str) -> None:
        part_of(stoppable(progress, stop), len(results), len(places))(text, None)

    rates = tuple(baudrates), tuple(bitrates)
    search = DeviceSearch(say, active, listen, timeout, *rates, trace, folders, confirm=confirm, stop=stop)
    for place in places:
        results.append(scan_place(place, search))
    return ScanResult(results, existing, not active and any(place.scheme == CAN for place in places))
