"""Plants for the export tests, and their DBC as other people's programs read it."""

import io
import random

import canmatrix.formats
import cantools

from eds_dbc.export import plant_files
from fieldbus import load_plant

BUS = '[bus.can0]\ntype = "can"\nbitrate = 500000\n'

# Every EA series, in both ID systems, with ratings that make no round factors.
EA_DEVICES = {
    "psi9000": 'model = "PSI 9080-100"\nnominal = { resistance = 16 }\nrid = 3\nnode = 15',
    "psi8000": 'model = "PSI 8360-15"\nnominal = { power = 1500 }\nbase_id = 0x440\nbroadcast_id = 0x6D0',
    "ps8000": 'model = "PS 8065-10"\nbase_id = 0x444\nbroadcast_id = 0x6D0',
    "psi800r": 'series = "PSI 800 R"\nnominal = { voltage = 7, current = 9, power = 63 }\nrid = 4\nnode = 1',
    "el3000": 'model = "EL 3160-060"\nnominal = { resistance = 10, resistance_2 = 400 }\nbase_id = 0x448',
    "el9000": 'model = "EL 9080-200"\nrid = 8\nnode = 5',
}


def plant_of(folder, devices, bus=BUS):
    tables = "".join(f'[device.{name}]\nbus = "can0"\n{keys}\n' for name, keys in devices.items())
    (folder / "plant.toml").write_text(bus + tables, encoding="utf-8")
    return load_plant(folder / "plant.toml")


def strict(dbc):
    return cantools.database.load(io.StringIO(dbc.decode("cp1252"), newline=None), "dbc", strict=True)


def matrix(dbc):
    return canmatrix.formats.load_flat(io.BytesIO(dbc), "dbc", dbcImportEncoding="cp1252")


def database_of(folder, devices):
    return strict(plant_files(plant_of(folder, devices))["can0.dbc"])


def decode(database, frame, names=False):
    """Signal name to value, for a frame such as ``20B#47``."""
    can_id, data = frame.split("#")
    values = database.decode_message(int(can_id, 16), bytes.fromhex(data), names, allow_truncated=True)
    return {name: getattr(value, "name", value) for name, value in values.items()}


def some_value(field, chance: random.Random):
    """A value that a field takes."""
    if field.type == "string":
        return "".join(chance.choices("ABCxyz 019.-", k=chance.randrange(field.size)))
    if field.type in ("bool", "action"):
        return field.type == "action" or chance.random() < 0.5
    if field.type == "enum":
        return chance.choice(list(field.codes.values()))
    if field.type == "time":
        span = chance.choice(field.times)
        return chance.randint(span.first, span.last) / 1e6
    low, high = field.minimum or 0, 1000 if field.maximum is None else field.maximum
    if field.type == "uint" and not field.unit:
        return chance.randint(int(low), int(high))
    return chance.choice([low, high, chance.uniform(low, high), chance.uniform(low, high)])
