"""The DBC of a plant's CAN bus: the one that the plant names, and the one that is exported."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fieldbus.findings import Finding
from fieldbus.plant.model import Bus, PlantFile, files_key
from fieldbus.plant.protocol import Claim, Listing, Protocol
from fieldbus.tomlfile import Table


class DbcProtocol(Protocol):
    """The key ``dbc`` of a bus, and the exported files of CAN buses, CANopen nodes and analogue cards."""

    bus_type = "can"
    file_formats = ("EDS", "DCF", "XDD", "DBC")

    def read_bus(self, name: str, table: Table) -> dict[str, Any]:
        paths = files_key(table, "dbc")
        return {"dbc": paths[0] if paths else None, "dbcs": paths}

    def file_claims(self, plant: PlantFile, bus: Bus) -> list[Claim]:
        if not bus.dbcs:
            return []
        from eds_dbc.reading import read_dbc

        return [
            Claim(message.can_id, path.name, f"message {message.name}")
            for path in bus.dbcs
            for message in read_dbc(bus._existing("dbc", path)).messages
            if not message.extended
        ]

    def check(self, plant: PlantFile) -> Iterable[Finding]:
        from eds_dbc.omissions import check_omissions
        from eds_dbc.plant_names import check_names

        return [*check_names(plant), *check_omissions(plant)]

    def export(self, plant: PlantFile, folder: Path) -> dict[str, bytes]:
        from eds_dbc.export import plant_files

        return plant_files(plant)

    def recognizes(self, path: Path, data: bytes) -> int:
        from eds_dbc.reading import file_format

        return 2 if file_format(path, data) else 0

    def check_file(self, path: Path, data: bytes) -> list[Finding]:
        from eds_dbc.reading import check_content

        return check_content(path, data)

    def list_file(self, path: Path, data: bytes, node_id: int | None) -> Listing:
        from eds_dbc import listing, listing_text, reading

        if reading.file_format(path, data) == "dbc":
            messages = listing.dbc_listing(reading.read_dbc(path))
            return messages, listing_text.dbc_text(messages)
        entries = listing.dictionary_listing(reading.read_dictionary(path), node_id)
        return entries, listing_text.dictionary_text(entries)

    def export_file(self, path: Path, node_id: int | None) -> dict[str, bytes]:
        return self.convert_file(path, "dbc", node_id)[0]

    def convert_file(self, path: Path, to: str, node_id: int | None) -> tuple[dict[str, bytes], list[str]]:
        from eds_dbc.conversion import convert_file

        return convert_file(path, to, node_id)
