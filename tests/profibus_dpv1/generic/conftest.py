import shutil
from pathlib import Path

import pytest

IO_GSD = Path(__file__).parents[3] / "examples" / "io.gsd"

DEVICE = """
[device.io]
gsd = "io.gsd"
bus = "dp"
address = 8
modules = ["2 AI", "8 DO", "2 AO"]
parameters = { "Diagnostic alarm" = "enabled", slot1 = { "Measuring range" = "Pt100" } }

[device.io.fields]
temperature = { at = "slot1_in0", signed = true, scale = 0.1, unit = "°C" }
lamp = { at = "slot2_out0", bit = 0 }
horn = { at = "slot2_out0", bit = 7 }
valve = { at = "slot3_out1", signed = true, scale = 0.01, unit = "V", min = -10, max = 10 }
"""


@pytest.fixture
def write_plant(tmp_path):
    """Write a plant beside the example GSD. Its bus has the lines 1 to 3, and more if ``bus`` has several."""
    shutil.copy(IO_GSD, tmp_path)

    def write(devices=DEVICE, bus="baudrate = 19200"):
        path = tmp_path / "plant.toml"
        path.write_text(f'[bus.dp]\ntype = "profibus"\n{bus}\n{devices}', "utf-8")
        return path

    return write
