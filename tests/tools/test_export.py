"""``fieldbus export`` as a user runs it."""

import os
from pathlib import Path

import pytest

from tests.eds_dbc.plants import BUS, decode, strict

EXAMPLE = Path(__file__).parents[2] / "examples" / "plant.toml"
KNIEL = 'model = "VE3PUID 30.125"\nbus = "can0"\nnode_id = {}\n'
PSU = '[device.psu]\nmodel = "PSI 9080-100"\nbus = "can0"\nrid = {}\nnode = 1\n'


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_example_plant(cli, tmp_path):
    result = cli("export", "-p", EXAMPLE, "-o", tmp_path / "out", "--json")
    files = contents(tmp_path / "out")
    assert (result.status, {Path(path).name for path in result.json["files"]}) == (0, set(files))
    assert {"can0.dbc", "can0.cin", "can0.ids.md", "kniel1.eds", "kniel1.dcf", "kniel1.xdd"} < set(files)
    assert {"psu2.dp.md", "dp.plc.scl", "dp.tags.csv"} < set(files)
    assert decode(strict(files["can0.dbc"]), "20B#4764000A0042AA")["current"] == 20


def test_the_same_input_gives_the_same_bytes(spawn, tmp_path):
    for seed, zone in (("1", "UTC-14"), ("2", "UTC+12")):
        (tmp_path / seed).mkdir()
        (tmp_path / seed / "plant.toml").write_bytes(EXAMPLE.read_bytes())
        process = spawn("export", cwd=tmp_path / seed, env={**os.environ, "PYTHONHASHSEED": seed, "TZ": zone})
        assert (process.communicate()[1], process.returncode) == ("", 0)
    assert contents(tmp_path / "1" / "out") == contents(tmp_path / "2" / "out")


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        (BUS + PSU.format(0) + "[device.k]\n" + KNIEL.format(1), "which is CANopen's NMT"),
        (BUS + PSU.format(32), "plant.toml:7:"),
        (BUS + PSU.format(1).replace("9080-100", "9360-15"), "never guess"),
        (BUS + '[device.d]\nbus = "can0"\nnode_id = 1\neds = "gone.eds"\n', "gone.eds"),
        ('[device.d]\nurl = "canopen://virtual/a?node_id=1&eds=gone.eds"\n', "nothing to export"),
        ("[bus", "plant.toml:1:"),
    ],
)
def test_a_bad_plant_is_refused_and_nothing_is_written(cli, tmp_path, plant, message):
    (tmp_path / "plant.toml").write_text(plant)
    result = cli("export", "-p", tmp_path / "plant.toml", "-o", tmp_path / "out")
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err
    assert not (tmp_path / "out").exists()


def test_one_file_that_cannot_be_written_leaves_the_others_as_they_were(cli, tmp_path):
    (tmp_path / "kniel1.xdd").mkdir()
    (tmp_path / "can0.dbc").write_text("old")
    assert cli("export", EXAMPLE, "-o", tmp_path).status == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["can0.dbc", "kniel1.xdd"]
    assert (tmp_path / "can0.dbc").read_text() == "old"
    assert "Give a folder" in cli("export", EXAMPLE, "-o", tmp_path / "can0.dbc").err


def test_the_user_s_own_dbc_is_never_replaced(cli, tmp_path):
    own = 'VERSION ""\nBS_:\nBU_: ECU\nBO_ 256 Speed: 8 ECU\n'
    (tmp_path / "can0.dbc").write_text(own)
    (tmp_path / "plant.toml").write_text(BUS + 'dbc = "can0.dbc"\n' + PSU.format(1))
    result = cli("export", "-p", tmp_path / "plant.toml", "-o", tmp_path)
    assert (result.status, (tmp_path / "can0.dbc").read_text()) == (2, own)


def test_any_device_name_gives_files_of_its_own_inside_the_folder(cli, tmp_path):
    names = ["../up", "a/b", "a_b", "a:b", "COM1", "Prüfstand 1", "Host", "x" * 100]
    devices = "".join(f'[device."{name}"]\n' + KNIEL.format(n) for n, name in enumerate(names, 1))
    (tmp_path / "plant.toml").write_text(BUS + devices, encoding="utf-8")
    assert cli("export", tmp_path / "plant.toml", "-o", tmp_path / "out").status == 0
    stems = {path.stem for path in tmp_path.glob("out/*.eds")}
    assert stems == {
        "_._up",
        "a_b_wc14cd",
        "a_b_x648fa",
        "a_b_v6783a",
        "_COM1",
        "Prüfstand 1",
        "Host",
        "x" * 100,
    }
    assert len(strict((tmp_path / "out" / "can0.dbc").read_bytes()).nodes) == len(names) + 1


def test_one_eds_or_dcf_becomes_a_dbc(cli, tmp_path):
    cli("export", EXAMPLE, "-o", tmp_path)
    eds, dcf, dbc = (tmp_path / f"kniel1.{suffix}" for suffix in ("eds", "dcf", "dbc"))
    assert "--node-id" in cli("export", eds, "-o", tmp_path).err
    assert cli("export", eds, "--node-id", 9, "-o", tmp_path).out == f"{dbc}\n"
    assert decode(strict(dbc.read_bytes()), "309#10270000") == {"voltage_set_raw": 10000}
    assert cli("export", dcf, "-o", tmp_path).status == 0
    assert decode(strict(dbc.read_bytes()), "582#4F0120011D000000")["bank"] == 29
    assert cli("export", dcf, "--node-id", 9, "-o", tmp_path).status == 2
    assert cli("export", dbc, "--node-id", 9, "-o", tmp_path).status == 2
    assert cli("export", eds, "-p", EXAMPLE, "-o", tmp_path).status == 2


def test_a_file_that_is_open_elsewhere_stops_the_export_before_any_is_replaced(cli, tmp_path, monkeypatch):
    for name in ("can0.dbc", "dp.tags.csv"):
        (tmp_path / name).write_text("old")
    really_open = Path.open

    def as_on_windows(path, mode="r", *arguments, **options):
        if path.name == "dp.tags.csv" and "+" in mode:
            raise PermissionError
        return really_open(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", as_on_windows)
    result = cli("export", "-p", EXAMPLE, "-o", tmp_path)
    assert result.status == 2 and "dp.tags.csv: cannot write the file: it is read-only, or open" in result.err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old", "old"]
