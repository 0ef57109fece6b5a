"""Devices with the plant key ``dbc``."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from fieldbus.errors import InputError
from fieldbus.findings import Finding
from fieldbus.links.address import Address
from fieldbus.links.same_device import Endpoint, can_endpoint
from fieldbus.plant.model import Bus, PlantDevice, PlantFile, files_key
from fieldbus.plant.protocol import Claim, Protocol
from fieldbus.tomlfile import Table

if TYPE_CHECKING:
    from eds_dbc.dbc.importer import DbcModel

#: Stands between the files in the option ``dbc`` of a URL. Windows allows it in no file's name.
SEPARATOR = "|"
HIGHEST_SOURCE = 253


def source_address(address: Address) -> int | None:
    """The J1939 sender that a URL names, if it names one."""
    return (
        address.integer("source_address", 0, HIGHEST_SOURCE) if "source_address" in address.options else None
    )


class DbcDeviceProtocol(Protocol):
    """The scheme ``dbc+can``, with the keys ``dbc`` and ``source_address``."""

    bus_type = "can"
    description_key = "dbc"

    def read_device(self, table: Table) -> dict[str, Any]:
        paths = files_key(table, "dbc")
        if table.any("dbc") == []:
            table.report("dbc", "'dbc' is an empty list. Name at least one file.")
        source = table.integer("source_address", 0, HIGHEST_SOURCE)
        return {"dbc": paths[0] if paths else None, "dbcs": paths, "source_address": source}

    def check_device(self, device: PlantDevice) -> None:
        if device.source_address is not None and not device.dbcs:
            message = "'source_address' is the J1939 address of a device with 'dbc'. Remove it."
            device.source.report("source_address", f"{device.name}: {message}")
        if device.dbcs and device.url is not None:
            message = "a device with 'dbc' needs a bus. In a url, name the file with ?dbc=FILE."
            device.source.report("url", f"{device.name}: {message}")

    def described_model(self, device: PlantDevice) -> DbcModel:
        from eds_dbc.dbc.importer import import_dbcs

        return import_dbcs(tuple(device._existing("dbc", path) for path in device.dbcs))

    def link_options(self, device: PlantDevice, bus: Bus) -> dict[str, Any]:
        source = {} if device.source_address is None else {"source_address": device.source_address}
        return {"dbc": SEPARATOR.join(map(str, device.dbcs)), **source}

    def describe_address(self, device: PlantDevice) -> str:
        source = "" if device.source_address is None else f", source address {device.source_address}"
        return f"only listened to{source}"

    def endpoint(self, address: Address) -> Endpoint:
        return can_endpoint(address, "dbc", "source_address")

    def simulated_address(self, address: Address, bus: Bus | None) -> Address:
        options = {key: value for key, value in address.options.items() if key == "source_address"}
        return Address(self.scheme, "", options)

    def file_claims(self, plant: PlantFile, bus: Bus) -> Iterator[Claim]:
        """A file of the bus claims its IDs itself. Devices that name one file share its IDs, and ``check`` warns."""
        of_bus = {path.resolve() for path in bus.dbcs}
        for device in self._own(plant.devices_on(bus)):
            for info in self.described_model(device).messages.values():
                if info.number <= 0x7FF and (path := info.path.resolve()) not in of_bus:
                    yield Claim(info.number, device.name, f"message {info.name}", str(path), "dbc")

    def frame_rates(self, devices: Sequence[PlantDevice], bus: Bus) -> Iterator[tuple[float, int]]:
        from eds_dbc.listening.checks import frame_rates

        for _, model in self._models(devices):
            yield from frame_rates(model)

    def check(self, plant: PlantFile) -> Iterator[Finding]:
        for bus in plant.buses.values():
            if models := self._models(plant.devices_on(bus)):
                from eds_dbc.listening.checks import check_bus

                yield from check_bus(bus, models)

    def _own(self, devices: Iterable[PlantDevice]) -> list[PlantDevice]:
        return [device for device in devices if device.scheme == self.scheme and device.dbcs]

    def _models(self, devices: Iterable[PlantDevice]) -> list[tuple[PlantDevice, DbcModel]]:
        try:
            return [(device, self.described_model(device)) for device in self._own(devices)]
        except InputError:  # the check of the claims reports it
            return []
