"""The PROFIBUS lines of a plant, with our own master or behind a PLC."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fieldbus.errors import InputError
from fieldbus.files import decode_text
from fieldbus.findings import Finding
from fieldbus.links.address import Address, parse_url
from fieldbus.links.same_device import Endpoint, host_and_port, selectors_of
from fieldbus.objects.catalogue import Model
from fieldbus.plant.model import Bus, PlantDevice, PlantFile, file_key
from fieldbus.plant.protocol import Addressing, Listing, Protocol
from fieldbus.tomlfile import Table

if TYPE_CHECKING:
    from fieldbus.plant.decoders import LineDecoder
    from fieldbus.plant.scans import LineScan

_S7_PORT = 102


class DpProtocol(Protocol):
    """The scheme ``dp``. On a bus that has a ``plc``, its devices are reached by ``s7``."""

    bus_type = "profibus"
    addressings = (Addressing("IF-PB1 card", {"address": range(1, 126)}),)
    description_key = "gsd"
    hardware_keys = ("plc", "gsd")
    takes_watchdog = True
    file_formats = ("GSD",)

    def read_device(self, table: Table) -> dict[str, Any]:
        return super().read_device(table) | {
            "segment": table.integer("segment", 1, 125) or 1,
            "modules": tuple(table.items("modules", str)),
            "io_address": table.integer("io_address", 0, 65535),
            "output_address": table.integer("output_address", 0, 32767),
            "plc_name": table.get("plc_name", str),
            "gsd": file_key(table, "gsd"),
            "parameters": table.get("parameters", dict) or {},
            "fields": table.get("fields", dict) or {},
        }

    def read_bus(self, name: str, table: Table) -> dict[str, Any]:
        plc = table.get("plc", str)
        if plc and "watchdog" in table:
            message = (
                f"{name} has a plc, so this watchdog of the toolkit's DP master has no effect. The bridge's "
                "watchdog belongs in the table of each device."
            )
            table.report("watchdog", message, "warning")
        return {
            "gsd": file_key(table, "gsd"),
            "length": table.positive("length"),
            "plc": plc,
            "plc_name": table.get("plc_name", str),
            "options": {
                "master": table.integer("master", 0, 125),
                "slot_time": table.positive("slot_time"),
                "watchdog": table.positive("watchdog", zero=True),
                "cycle": table.positive("cycle"),
            },
        }

    def check_device(self, device: PlantDevice) -> None:
        table = device.source
        for key in ("plc_name", "output_address"):
            if key in table and "address" not in table:
                table.report(key, f"{device.name}: '{key}' is for devices on PROFIBUS only. Remove it.")
        for key in ("parameters", "fields"):
            if key in table and "gsd" not in table:
                table.report(
                    key, f"{device.name}: '{key}' is for a PROFIBUS slave that has a 'gsd'. Remove it."
                )
        if "gsd" in table and "url" in table:
            table.report(
                "gsd",
                f"{device.name} has a url, so gsd and modules belong in the url. Or give it a bus in "
                "place of the url.",
            )

    def described_model(self, device: PlantDevice) -> Model:
        from profibus_dpv1.generic.importer import slave_model

        return slave_model(device)

    def addressings_of(self, device: PlantDevice) -> Sequence[Addressing]:
        return self.addressings if device.gsd else super().addressings_of(device)

    def is_described(self, address: Address) -> bool:
        """``gsd`` may also name EA's file for an IF-PB1, to which the plant's limits apply."""
        from profibus_dpv1.link import other_slaves_file

        try:
            return other_slaves_file(address) is not None
        except InputError:  # opening the link reports it
            return "fields" in address.options

    def bus_address(self, bus: Bus) -> Address:
        if bus.plc is not None:
            return parse_url(bus.plc)
        address = super().bus_address(bus)
        gsd = {"gsd": str(bus.gsd)} if bus.gsd else {}
        return dataclasses.replace(address, options={**address.options, **gsd})

    def link_options(self, device: PlantDevice, bus: Bus) -> dict[str, Any]:
        if device.gsd:
            described = {key: device.keys[key] for key in ("modules", "parameters", "fields")}
            return super().link_options(device, bus) | {"gsd": str(device.gsd), **described}
        modules = {"modules": ",".join(device.modules)} if device.modules and not bus.plc else {}
        return super().link_options(device, bus) | modules

    def check(self, plant: PlantFile) -> Iterable[Finding]:
        if not _has_line(plant):
            return ()
        from profibus_dpv1.plant_check import check_plant

        return check_plant(plant)

    def export(self, plant: PlantFile, folder: Path) -> dict[str, bytes]:
        if not _has_line(plant):
            return {}
        from profibus_dpv1.generic import export as images
        from profibus_dpv1.ifpb1 import export as sheets
        from profibus_dpv1.plc import export as sources
        from profibus_dpv1.plc.moves import warn_of_moves

        files = images.plant_files(plant) | sheets.plant_files(plant) | sources.plant_files(plant)
        warn_of_moves(folder, files)
        return files

    def recognizes(self, path: Path, data: bytes) -> int:
        """The suffix of a GSD decides. Its first keyword counts only in a file of no other kind."""
        if re.fullmatch(r"\.gs.", path.suffix.lower()):
            return 3
        try:
            return int("#profibus_dp" in decode_text(data, path).lower())
        except InputError:
            return 0

    def check_file(self, path: Path, data: bytes) -> list[Finding]:
        from gsd.check import check_content

        return check_content(path, data)

    def list_file(self, path: Path, data: bytes, node_id: int | None) -> Listing:
        from gsd import load, summary

        file = load(path)
        return summary.as_json(file), summary.as_lines(file)

    def export_file(self, path: Path, node_id: int | None) -> Mapping[str, bytes]:
        from profibus_dpv1.generic.export import default_files

        return default_files(path)

    def simulated_address(self, address: Address, bus: Bus | None) -> Address:
        options = dict(super().simulated_address(address, bus).options)
        if "fields" in address.options or (bus is None and self.is_described(address)):
            if bus and bus.plc:  # the simulated PLC has only the block for the IF-PB1
                return Address("", "")
            described = ("gsd", "modules", "parameters", "fields")
            options |= {key: address.options[key] for key in described if key in address.options}
            return Address(self.scheme, "", options)
        if bus and "cycle" in bus.options:
            options["cycle"] = bus.options["cycle"]
        return Address("s7" if bus and bus.plc else self.scheme, "", options)

    def simulated_bus(self, address: Address) -> dict[str, Any]:
        timing = {key: address.options[key] for key in ("slot_time", "cycle") if key in address.options}
        return super().simulated_bus(address) | timing

    def line_decoder(self) -> type[LineDecoder]:
        from profibus_dpv1.decoder import Decoder

        return Decoder

    def line_scan(self) -> LineScan:
        from profibus_dpv1.scan import scan_line

        return scan_line


class S7Protocol(Protocol):
    """The scheme ``s7``: devices behind our function block in a Siemens PLC."""

    def endpoint(self, address: Address) -> Endpoint:
        host, port = host_and_port(address.target.strip(), _S7_PORT)
        return Endpoint((self.scheme, port), host, selectors_of(address))

    def simulated_bus(self, address: Address) -> dict[str, Any]:
        return {"plc": address.url}


def _has_line(plant: PlantFile) -> bool:
    return any(bus.type == DpProtocol.bus_type for bus in plant.buses.values())
