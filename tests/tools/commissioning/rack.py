"""What the commissioning tests share."""

from pathlib import Path

import fieldbus
from tests.fieldbus.links import MODELS, serve

STORED = Path(__file__).parents[2] / "stored"
ENERGIZE = ("--energize", "--max-voltage", "20", "--max-current", "5", "--dwell", "0", "--yes")


def bench(simulation, series="PSI 9000"):
    """A device on its quickest link."""
    return serve(simulation, series, "canopen" if series == "VE3PUID" else "tcp")


def writes_of(virtual):
    """A list that grows by the values of each write that the device takes from now on."""
    seen, apply = [], virtual._apply

    def noting(values):
        apply(values)
        seen.append(dict(values))

    virtual._apply = noting
    return seen


def plant_of(simulation, folder, extra="", **series):
    """A plant file with a device of each series, by name, and their virtual devices."""
    benches = {name: bench(simulation, kind) for name, kind in series.items()}
    path = folder / "plant.toml"
    path.write_text(
        "".join(
            f'[device.{name}]\nmodel = "{MODELS[kind].name}"\nurl = "{benches[name].url}"\n{extra}\n'
            for name, kind in series.items()
        )
    )
    assert fieldbus.load_plant(path).devices.keys() == series.keys()
    return path, *(found.virtual for found in benches.values())
