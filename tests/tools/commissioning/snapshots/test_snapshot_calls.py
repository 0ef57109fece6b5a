"""``snapshot``, ``diff`` and ``restore`` as Python calls."""

import threading

import pytest

import fieldbus
from fieldbus.device.settings import Settings
from fieldbus_tools.commissioning import Stopped, diff, read_snapshot, restore, snapshot


@pytest.fixture
def psu():
    with fieldbus.connect("sim://PSI 9080-100") as device:
        device.set(remote=True, voltage_set=12)
        yield device


def voltage_in(path):
    return next(iter(read_snapshot(path).values())).sections["settings"]["voltage_set"]


def test_the_calls_return_data_print_nothing_and_replace_no_file(psu, tmp_path, capsys):
    path, taken = tmp_path / "s.toml", tmp_path / "taken.toml"
    assert snapshot(psu, path).devices[psu.name].sections["settings"]["voltage_set"] == 12
    psu.set(voltage_set=20)
    assert [(d.place, d.first, d.second) for d in diff(path, psu).differences] == [("voltage_set", 12, 20)]
    taken.write_text("mine")
    result = restore(path, psu, backup=taken)
    assert (psu.get("voltage_set"), result.is_complete) == (pytest.approx(12, abs=0.01), True)
    assert (taken.read_text(), voltage_in(result.backup)) == ("mine", 20)
    assert len(diff(path, result.backup).differences) == 1
    psu.set(voltage_set=5)
    assert (voltage_in(snapshot(psu, path).replaced), voltage_in(path)) == (12, 5)
    assert capsys.readouterr() == ("", "")


def test_a_dry_run_and_a_no_write_nothing(psu, tmp_path):
    snapshot(psu, path := tmp_path / "s.toml")
    psu.set(voltage_set=20)
    assert len(restore(path, psu, dry_run=True).differences) == 1
    with pytest.raises(fieldbus.SafetyError, match="not confirmed"):
        restore(path, psu, confirm=lambda result: False)
    assert (psu.get("voltage_set"), list(tmp_path.iterdir())) == (20, [path])


def test_a_stopped_snapshot_puts_the_settings_back(psu, tmp_path):
    stop = threading.Event()

    def progress(text, share):
        if "profile 3" in text:
            stop.set()

    with pytest.raises(Stopped):
        snapshot(psu, tmp_path / "s.toml", everything=True, progress=progress, stop=stop)
    assert (psu.get("voltage_set"), list(tmp_path.iterdir())) == (pytest.approx(12, abs=0.01), [])


def test_the_generic_settings_need_no_family(tmp_path, monkeypatch):
    with fieldbus.connect("sim://PSI 9080-100") as psu:
        monkeypatch.setattr(type(psu.family), "settings", Settings)
        saved = snapshot(psu, tmp_path / "s.toml", everything=True).devices[psu.name].sections
        assert saved.keys() == {"settings"}
        assert {"output", "remote"}.isdisjoint(saved["settings"])
        psu.set(remote=True, voltage_set=20)
        restore(tmp_path / "s.toml", psu)
        assert psu.get("voltage_set") == 0
