"""``check`` and ``export`` as Python calls."""

from pathlib import Path

import pytest

from fieldbus import InputError, load_plant
from fieldbus_tools import check, export

TESTS = Path(__file__).parent.parent
LINE = '[bus.dp]\ntype = "profibus"\n[device.a]\nmodel = "PSI 9080-100"\nbus = "dp"\naddress = 8\n'
SECOND = '[device.b]\nmodel = "PSI 9080-100"\nbus = "dp"\naddress = 9\n'


@pytest.mark.parametrize(
    "name", ["gsd/coupler.gsd", "stored/plant-1.toml", "stored/object-list-1.toml", "eds_dbc/**/*.xdd"]
)
def test_check_opens_a_file_once_and_prints_nothing(name, monkeypatch, capsys):
    path, opened, real_open = next(TESTS.glob(name)), [], Path.open
    monkeypatch.setattr(Path, "open", lambda self, *a, **k: opened.append(self) or real_open(self, *a, **k))
    check(path)
    assert opened.count(path) == 1
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("name", ["plant.toml", "card.gsd"])
def test_a_broken_file_is_a_finding_and_a_missing_one_an_error(tmp_path, name):
    with pytest.raises(InputError, match="no such plant file" if name == "plant.toml" else "cannot read"):
        check(tmp_path / name)
    (tmp_path / name).write_bytes(b"\0\1\2 = [")
    assert check(tmp_path / name)[0].severity == "error"


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (LINE + 'plc_name = "no good!"', 7),
        (LINE.replace("[device", 'plc_name = "_x"\n[device'), 3),
        (LINE + f'plc_name = "x"\n{SECOND}plc_name = "X"', 12),
        (LINE + f"io_address = 256\n{SECOND}io_address = 258", 12),
        (LINE + f"output_address = 4\n{SECOND}output_address = 4", 12),
    ],
)
def test_check_refuses_what_export_refuses(tmp_path, text, line):
    (path := tmp_path / "plant.toml").write_text(text)
    (finding,) = (each for each in check(path) if each.severity == "error")
    with pytest.raises(InputError) as caught:
        export(path, tmp_path / "out")
    assert (finding.line, finding.message) == (line, caught.value.message)


def test_export_takes_a_loaded_plant_and_returns_what_it_wrote(tmp_path, capsys):
    (tmp_path / "plant.toml").write_text(LINE)
    written = export(load_plant(tmp_path / "plant.toml"), str(tmp_path / "out"))
    assert tmp_path / "out" / "a.dp.json" in written
    assert sorted(written) == sorted((tmp_path / "out").iterdir())
    assert capsys.readouterr() == ("", "")
