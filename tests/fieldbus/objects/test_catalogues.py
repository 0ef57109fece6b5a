"""Another package's catalogue."""

import os
import subprocess
import sys

import pytest

import fieldbus
from fieldbus.objects.catalogue import fallback_series

CATALOGUE = """
makers = ["Acme"]
fallback_series = "DC 100"
series."DC 100" = { list = "list.toml" }
series."DC 200" = { list = "list.toml", pattern = 'DC2(\\d\\d)-' }
series."PS 8000" = { list = "list.toml" }
models."DC 160-10" = { series = "DC 100", voltage = 60, current = 10, power = 600 }
models."DC 230-5" = { power = 150 }
"""
LIST = """
series = "DC"
protocol = "dc"
family = "generic"
object = [
  { number = 1, access = "ro", length = 20, fields = [{ name = "device_type", type = "string" }] },
  { number = 2, access = "rw", length = 1, fields = [{ name = "output", type = "bool" }] },
]
"""
SCRIPT = """
import fieldbus
from fieldbus.objects.catalogue import fallback_series
for name in ("acme dc160-10", "DC 230-5", "PS 8065-10"):
    model = fieldbus.find_model(name)
    print(model.name_with_ratings, model.objects.protocol)
with fieldbus.connect("sim://DC 160-10") as psu:
    print(psu.model.name, psu.get("output"), fallback_series())
"""


def test_a_package_adds_models_and_a_broken_one_costs_only_its_own(tmp_path):
    files = {
        "catalogue.toml": CATALOGUE,
        "list.toml": LIST,
        "dc.py": "import fieldbus\nIT = fieldbus.Catalogue(__file__.replace('dc.py', 'catalogue.toml'))",
        "dc-1.dist-info/METADATA": "Name: dc\nVersion: 1\n",
        "dc-1.dist-info/entry_points.txt": "[fieldbus.catalogues]\ndc = dc:IT\nbroken = dc:MISSING\n",
    }
    (tmp_path / "dc-1.dist-info").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=env, capture_output=True, text=True, check=False
    )
    assert result.stdout.splitlines() == [
        "DC 160-10 (60 V, 10 A, 600 W) dc",
        "DC 230-5 (30 V, 5 A, 150 W) dc",
        "PS 8065-10 (65 V, 10 A, 650 W) ea",
        "DC 160-10 False PS 8000",
    ], result.stderr
    assert "the catalogue dc:MISSING is left out" in result.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("serie = 1", "unknown key 'serie'"),
        ('series.A = { lst = "a" }', "lst"),
        ('series.A = { list = "a", pattern = "(" }', "not a valid catalogue"),
        ('series.A.list = "a"\nmodels.B = { power = 1 }', "'B' needs a series: A"),
        ('series.A.list = "a"\nmodels.B = { series = "A", volts = 1 }', "volts"),
        ("protocols.a.max_len = 1", "max_len"),
    ],
)
def test_a_mistake_in_a_catalogue_names_the_file(tmp_path, text, message):
    (tmp_path / "catalogue.toml").write_text(text, encoding="utf-8")
    with pytest.raises(fieldbus.InputError, match=f"catalogue.toml.*{message}"):
        fieldbus.Catalogue(tmp_path / "catalogue.toml")


def test_what_the_released_lists_offered_is_still_there():
    assert fallback_series() == "PS 8000"
    assert fieldbus.find_model("PS 8000").series_list.id_systems["old"] == (0, 6.01)
    assert fieldbus.find_model("VE3PUID").series_list.id_systems == {}
