"""Recording and sweeping other vendors' devices."""

import csv

import pyarrow.parquet
import pytest

from fieldbus import InputError, load_plant
from fieldbus_tools.commissioning import record
from tests.tools.described import PLANT, with_chance_names


@pytest.fixture
def simulate(fieldbus_sim, tmp_path):
    def serve(text=PLANT):
        (tmp_path / "real.toml").write_text(text)
        plant = fieldbus_sim.serve_plant(load_plant(tmp_path / "real.toml"), tmp_path / "plant.toml")
        fieldbus_sim.devices["node"].poke(temperature=21.5)
        fieldbus_sim.devices["io"].poke(level=-1200)
        return plant

    return serve


def test_a_whole_plant_is_recorded_and_no_column_mixes_units(simulate, tmp_path, fieldbus_sim):
    plant = simulate(with_chance_names(tmp_path))
    fieldbus_sim.devices["odd"].poke(temperature=-12.5, time=7.5)
    fieldbus_sim.devices["bms"].stop("Cells")
    result = record(plant=plant, output=tmp_path / "log.parquet", duration=0)
    rows = {row["device"]: row for row in pyarrow.parquet.read_table(tmp_path / "log.parquet").to_pylist()}
    assert rows["node"]["temperature"] == 21.5
    assert [rows["odd"][column] for column in ("odd.temperature", "temperature", "odd.time")] == [
        -12.5,
        None,
        7.5,
    ]
    assert rows["io"]["level"] == -1200
    assert rows["psu1"]["ovp_threshold"] == pytest.approx(fieldbus_sim.devices["psu1"].get("ovp_threshold"))
    assert (rows["bms"]["Pack.Voltage"], rows["bms"]["Cells.Cell1"]) == (13.2, None)
    assert rows["bms"]["gap"].startswith("no Cells.Group, Cells.Cell1")
    assert result["odd"].units["odd.temperature"] == "degF"


def test_names_are_taken_in_any_spelling(simulate, tmp_path, cli):
    plant = simulate(PLANT.replace("node_id = 5", 'node_id = 5\nvalues = ["2000", "Temperature"]'))
    options = ["-p", plant.path, "-o", tmp_path / "log.csv", "--duration", "0", "--overwrite"]
    for arguments, columns in [
        (["node"], ["filter_time", "temperature"]),
        (["node", "bms", "-n", "pack.voltage,1018sub1"], ["Pack.Voltage", "1018sub1"]),
    ]:
        assert cli("record", *arguments, *options).status == 0
        rows = list(csv.DictReader((tmp_path / "log.csv").read_text().splitlines()))
        assert list(rows[0])[3:-3] == columns
        assert all(any(row[column] for row in rows) for column in columns)


def test_an_unknown_name_in_values_stops_the_start(simulate, tmp_path):
    plant = simulate(PLANT.replace("node_id = 5", 'node_id = 5\nvalues = ["temprature"]'))
    with pytest.raises(InputError, match=r"node: it has no value 'temprature'\. Did you mean 'temperature'"):
        record("node", plant=plant, output=tmp_path / "log.csv", duration=0)


def test_a_rig_sweeps_them_and_names_what_it_cannot_switch(simulate, caplog):
    with simulate().open() as rig:
        readings = rig.sweep()
        assert readings["node"].values["temperature"] == 21.5
        assert readings["bms"].samples["Pack.Voltage"].value == 13.2
        assert rig.switch_off() == {"psu1": None}
        assert rig.unswitchable == ["node", "bms", "io"]
    assert "Not switched off: node, bms, io." in caplog.text
