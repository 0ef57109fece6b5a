"""The files of a plant's CAN buses and analogue cards, built in memory."""

from __future__ import annotations

from collections.abc import Iterator

from eds_dbc.dbc.bus import bus_database
from eds_dbc.dbc.capl import write_capl
from eds_dbc.dbc.sheets import analog_sheet, id_map
from eds_dbc.dbc.writer import write_dbc
from eds_dbc.dictionary.from_objects import commissioned, dictionary_of
from eds_dbc.dictionary.model import Commissioning, Dictionary
from eds_dbc.eds.writer import write_eds
from eds_dbc.reading import read_dbc
from eds_dbc.xdd.writer import XddWriter
from fieldbus.findings import raise_first_error
from fieldbus.objects.catalogue import Model
from fieldbus.plant.can_check import check_can_ids, file_claims
from fieldbus.plant.export_names import file_stems
from fieldbus.plant.model import Bus, PlantFile


def plant_files(plant: PlantFile) -> dict[str, bytes]:
    """File name to content: for each CAN bus, CANopen device and analogue card of a plant."""
    files: dict[str, bytes] = {}
    stems = file_stems(plant.buses)
    for bus in plant.buses.values():
        if bus.type == "can" and plant.devices_on(bus):
            files.update(_bus_files(plant, bus, stems[bus.name]))
    files.update(_device_files(plant))
    return files


def _bus_files(plant: PlantFile, bus: Bus, stem: str) -> Iterator[tuple[str, bytes]]:
    raise_first_error(check_can_ids(plant, bus, file_claims(plant, bus)))
    database = bus_database(plant, bus)
    yield f"{stem}.dbc", write_dbc(database)
    others = (message for path in bus.dbcs for message in read_dbc(path).messages)
    yield f"{stem}.ids.md", id_map(plant, bus, database.messages, others)
    if capl := write_capl(plant, bus):
        yield f"{stem}.cin", capl


def _device_files(plant: PlantFile) -> Iterator[tuple[str, bytes]]:
    stems = file_stems(plant.devices)
    known: dict[Model, tuple[Dictionary, XddWriter]] = {}
    for device in plant.devices.values():
        stem, model = stems[device.name], device.model
        if device.analog is not None:
            yield f"{stem}.analog.md", analog_sheet(device)
        if model is None or device.node_id is None or device.bus is None:
            continue
        if model not in known:
            dictionary = dictionary_of(model)
            known[model] = dictionary, XddWriter(dictionary)
        dictionary, xdd = known[model]
        node = Commissioning(device.node_id, device.name, plant.buses[device.bus].bitrate, device.bus)
        yield f"{stem}.eds", write_eds(dictionary, f"{stem}.eds")
        yield f"{stem}.dcf", write_eds(commissioned(dictionary, node), f"{stem}.dcf")
        yield f"{stem}.xdd", xdd.write(f"{stem}.xdd")
