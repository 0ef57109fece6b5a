"""No snapshot or restore loses a setting, and whatever snapshot wrote, restore takes."""

import logging

import pytest

import fieldbus
from fieldbus_tools.commissioning.snapshots import backup
from fieldbus_tools.commissioning.snapshots.file import read_snapshot, write_snapshot
from fieldbus_tools.commissioning.snapshots.keeping import settings_kept
from fieldbus_tools.commissioning.snapshots.restore_plan import RestorePlan
from fieldbus_tools.commissioning.snapshots.taking import take
from tests.tools.commissioning.rack import bench, writes_of
from tests.tools.commissioning.snapshots.test_snapshot import FORMAT_1, simulated

QUICK = "timeout=0.2&retries=0"


def drop_link_at(virtual, **step):
    """The device takes that write, and answers no more."""
    apply = virtual._apply

    def dropping(values):
        apply(values)
        if step.items() <= values.items():
            virtual._apply, virtual.faults.offline = apply, True

    virtual._apply = dropping


def quick(url):
    return url + ("&" if "?" in url else "?") + QUICK


@pytest.fixture
def link_returns(monkeypatch):
    """Has a device answer again once the command has said that it waits."""

    def arrange(virtual):
        def notice(record):
            virtual.faults.offline &= "Waiting up to" not in record.getMessage()
            return True

        monkeypatch.setattr(logging.getLogger("fieldbus"), "filters", [notice])

    return arrange


@pytest.mark.parametrize(
    ("series", "settings", "step"),
    [
        ("PSI 9000", {"voltage_set": 40, "ovp_threshold": 44, "profile": 1}, {"profile": 3}),
        ("VE3PUID", {"bank": 7, "operation_mode": "CONFIG"}, {"bank": 12}),
    ],
)
def test_settings_are_put_back_when_the_link_returns(
    cli, fieldbus_sim, tmp_path, link_returns, series, settings, step
):
    device = bench(fieldbus_sim, series)
    device.virtual.poke(**settings)
    before = {name: device.virtual.get(name) for name in (*settings, "remote")}
    drop_link_at(device.virtual, **step)
    link_returns(device.virtual)
    result = cli("snapshot", quick(device.url), "--all", "-o", tmp_path / "s.toml")
    assert (result.status, "have been put back" in result.err, list(tmp_path.iterdir())) == (3, True, [])
    assert {name: device.virtual.get(name) for name in before} == before


def test_putting_back_outlasts_a_lost_write(fieldbus_sim, tmp_path):
    psu = bench(fieldbus_sim)
    psu.virtual.poke(ovp_threshold=44)

    def lose_the_next_write(text, share):
        if text.endswith("profile 4"):
            psu.virtual.faults.inject("drop_request", writing="ovp_threshold")

    with fieldbus.connect(psu.url) as device:
        take(device, everything=True, progress=lose_the_next_write, beside=tmp_path / "s.toml")
    assert psu.virtual.faults.counts["drop_request"] == 1
    assert (psu.virtual.get("ovp_threshold"), list(tmp_path.iterdir())) == (pytest.approx(44, abs=0.01), [])


def test_the_file_is_named_if_the_link_stays_away(cli, fieldbus_sim, tmp_path, monkeypatch):
    monkeypatch.setattr(backup, "PATIENCE", 0)
    psu = bench(fieldbus_sim)
    psu.virtual.poke(ovp_threshold=44)
    drop_link_at(psu.virtual, profile=3)
    result = cli("snapshot", quick(psu.url), "--all", "-o", tmp_path / "s.toml")
    (kept,) = tmp_path.iterdir()
    assert (result.status, str(kept) in result.err, psu.virtual.get("ovp_threshold") > 50) == (3, True, True)
    psu.virtual.faults.offline = False
    assert cli("restore", kept, psu.url, "--yes").status == 0
    assert psu.virtual.get("ovp_threshold") == pytest.approx(44, abs=0.01)


def test_the_file_is_there_before_the_first_write_and_gone_afterwards(cli, fieldbus_sim, tmp_path):
    psu, counts = bench(fieldbus_sim), []
    apply = psu.virtual._apply
    psu.virtual._apply = lambda values: (
        counts.append(len(list(tmp_path.glob("s.present-*")))),
        apply(values),
    )
    assert cli("snapshot", psu.url, "--all", "-o", tmp_path / "s.toml").status == 0
    assert (set(counts), [path.name for path in tmp_path.iterdir()]) == ({1}, ["s.toml"])


def test_a_backup_is_never_replaced(cli, fieldbus_sim, tmp_path):
    psu, saved, old = bench(fieldbus_sim), tmp_path / "saved.toml", tmp_path / "old.toml"
    saved.write_text(FORMAT_1)
    for volts in (5, 10, 15):
        psu.virtual.poke(voltage_set=volts)
        assert cli("restore", saved, psu.url, "--yes", "--backup", old).status == 0

    def volts_in(path):
        return next(iter(read_snapshot(path).values())).sections["settings"]["voltage_set"]

    assert (volts_in(old), sorted(map(volts_in, tmp_path.glob("old.before-*")))) == (5, [10, 15])


@pytest.mark.parametrize(
    ("name", "value", "written"),
    [
        ("overvoltage_delay", 0.0, 0.002),
        ("preset1_voltage", 81.0, 80.0),
        ("overvoltage_delay", "invalid time (0x1234)", None),
        ("user_text", "Prüfstand", None),
    ],
)
def test_a_value_that_a_device_only_reports_is_no_error(tmp_path, monkeypatch, name, value, written):
    (old, _), (new, virtual) = simulated("PSI 9000"), simulated("PSI 9000")
    virtual.poke(overvoltage_delay=5, voltage_set=9)
    read = old.read
    monkeypatch.setattr(old, "read", lambda *names: read(*names) | ({name: value} if name in names else {}))
    write_snapshot(tmp_path / "s.toml", [take(old)])
    (snapshot,) = read_snapshot(tmp_path / "s.toml").values()
    before, plan = virtual.get(name), RestorePlan(snapshot, new)
    plan.write()
    assert (virtual.get(name), virtual.get("voltage_set")) == (written or before, 0)
    assert [line.split()[0] for line in (plan.adjusted if written else plan.held_back)] == [name]
    assert not RestorePlan(snapshot, new).has_work


@pytest.mark.parametrize("series", ["PSI 9000", "PS 8000"])
def test_a_model_with_no_power_adjustment(cli, fieldbus_sim, tmp_path, series):
    psu, saved = bench(fieldbus_sim, series), tmp_path / "s.toml"
    psu.virtual.power_adjustment = False
    psu.virtual.poke(voltage_set=13)
    assert cli("snapshot", psu.url, "--all", "-o", saved).status == 0
    psu.virtual.poke(voltage_set=5)
    assert cli("restore", saved, psu.url, "--yes").status == 0
    assert psu.virtual.get("voltage_set") == pytest.approx(13, abs=0.01)


@pytest.mark.parametrize(("high", "low"), [(100, 80), (10, 5), (0, 0), (20, 20)])
def test_high_stays_above_low_at_every_step_and_pulse_values_go_in_ab_mode(high, low):
    (old, old_virtual), (new, virtual) = simulated("EL 9000"), simulated("EL 9000")
    old_virtual.poke(pulse_a_current=high, pulse_b_current=low, rise_time=0.01)
    virtual.poke(pulse_a_current=50, pulse_b_current=40)
    state, writes = {"pulse_a_current": 50, "pulse_b_current": 40, "level_mode": "A"}, writes_of(virtual)
    RestorePlan(take(old), new).write()
    for values in writes:
        state |= values
        assert state["pulse_a_current"] > state["pulse_b_current"]
        assert state["level_mode"] == "AB" or "rise_time" not in values
    names = ("pulse_a_current", "pulse_b_current", "rise_time")
    assert [virtual.get(name) for name in names] == pytest.approx([high, low, 0.01], abs=0.009)
    assert virtual.get("level_mode") == "A"


def test_banks_that_other_work_overwrites_come_back(tmp_path):
    kniel, virtual = simulated("VE3PUID")
    before = take(kniel, everything=True).sections

    def work():
        with settings_kept(kniel, ["bank.2", "step"], beside=tmp_path / "p.csv") as path:
            assert "bank.2" in next(iter(read_snapshot(path).values())).sections
            kniel.set(remote=True)
            kniel.banks.write(2, voltage_set=3)
            kniel.set(sequence_steps=4, step_time=9)
            raise fieldbus.DeviceError("a trip")

    with pytest.raises(fieldbus.DeviceError, match="a trip"):
        work()
    assert (virtual.get("remote"), list(tmp_path.iterdir())) == (False, [])
    assert take(kniel, everything=True).sections == before
