import random
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldbus
from fieldbus_tools.commissioning.snapshots.file import read_snapshot, write_snapshot
from fieldbus_tools.commissioning.snapshots.model import DeviceSnapshot
from fieldbus_tools.commissioning.snapshots.restore_plan import RestorePlan
from fieldbus_tools.commissioning.snapshots.taking import take
from tests.fieldbus.links import MODELS
from tests.tools.commissioning.rack import STORED, bench, plant_of, writes_of

FORMAT_1 = """\
format = 1
kind = "snapshot"
taken = 2026-01-05T09:30:00+01:00

[device.psu]
model = "PSI 9080-100"
series = "PSI 9000"
nominal = { voltage = 80.0, current = 100.0, power = 3000.0 }

[device.psu.settings]
voltage_set = 24.0 # V
current_set = 5
"""


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "saved.toml"
    path.write_text(FORMAT_1)
    return path


def simulated(series):
    nominal = MODELS[series].nominal
    device = fieldbus.connect(f"sim://{MODELS[series].name}?nominal_power={nominal.power}")
    return device, device.link.virtual


def test_format_1_is_restored_after_a_backup_which_undoes_it(cli, fieldbus_sim, saved):
    psu = bench(fieldbus_sim)
    psu.virtual.poke(voltage_set=3)
    result = cli("restore", saved, psu.url, "--yes")
    assert (result.status, psu.virtual.get("voltage_set"), psu.virtual.get("current_set")) == (0, 24, 5)
    assert result.out.splitlines()[1].split()[1:] == ["voltage_set", "3.0", "V", "24.0", "V"]
    (backup,) = saved.parent.glob("saved.before-*.toml")
    assert cli("restore", backup, psu.url, "--yes").status == 0
    assert (psu.virtual.get("voltage_set"), psu.virtual.get("remote")) == (3, False)


@pytest.mark.parametrize(("options", "status"), [(["--dry-run"], 0), (["--dry-run", "--yes"], 0), ([], 2)])
def test_a_dry_run_and_a_question_with_no_terminal_write_nothing(cli, fieldbus_sim, saved, options, status):
    psu = bench(fieldbus_sim)
    writes = writes_of(psu.virtual)
    result = cli("restore", saved, psu.url, *options)
    assert (result.status, writes, list(saved.parent.iterdir())) == (status, [], [saved])
    assert "voltage_set" in result.out


def test_no_write_without_a_backup(cli, fieldbus_sim, saved):
    psu = bench(fieldbus_sim)
    writes = writes_of(psu.virtual)
    assert (cli("restore", saved, psu.url, "-y", "--backup", saved / "x.toml").status, writes) == (2, [])
    assert (cli("restore", saved, psu.url, "-y", "--backup", saved).status, writes) == (2, [])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("output = true", "'output' is not a setting"),
        ("function_command = 'run'", "is not a setting"),
        ("power_sett = 1", "Did you mean 'power_set'?"),
        ("power_set = 3001", "outside its range"),
        ("power_set = nan", "must be a number"),
        ("power_set = [1]", "must be a number"),
        ("power_set = true", "takes a number"),
        ("operation_mode = 'fast'", "one of UIP, UIR"),
        ("[device.psu.profile.0]", "has no profile 0"),
        ("[device.psu.bank.first]", "has a number"),
        ("[device.psu.setings]", "unknown key"),
    ],
)
def test_a_bad_line_is_named_before_anything_is_written(cli, fieldbus_sim, saved, line, words):
    psu = bench(fieldbus_sim)
    writes = writes_of(psu.virtual)
    saved.write_text(FORMAT_1 + line + "\n")
    result = cli("restore", saved, psu.url, "--yes")
    assert (result.status, writes) == (2, [])
    assert "saved.toml:13: " in result.err
    assert words in result.err


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "not a snapshot"),
        ("[device.a]\nurl = 'x'", "not a snapshot"),
        (FORMAT_1.replace("= 1\n", "= 2\n"), "Update"),
    ],
)
def test_other_files_are_refused(cli, saved, text, words):
    saved.write_text(text)
    result = cli("diff", saved, saved)
    assert (result.status, words in result.err) == (2, True)


def test_plant_limits_another_model_and_a_live_output_stop_a_restore(cli, fieldbus_sim, saved, tmp_path):
    plant, psu, other = plant_of(
        fieldbus_sim, tmp_path, "limits = { current_set = 4 }", psu="PSI 9000", b="PS 8000"
    )
    writes = writes_of(psu), writes_of(other)
    assert "above the plant's limit" in cli("restore", saved, "-p", plant, "-y").err
    assert "only to the same model" in cli("restore", saved, "b", "-p", plant, "-y").err
    saved.write_text(FORMAT_1.replace("= 5", "= 4"))
    psu.poke(output=True)
    assert "needs the output off" in cli("restore", saved, "-p", plant, "-y").err
    assert writes == ([], [])


def test_diff_of_files_and_of_the_live_plant(cli, fieldbus_sim, tmp_path):
    plant, psu, kniel = plant_of(fieldbus_sim, tmp_path, psu="PS 8000", kniel="VE3PUID")
    first, second = tmp_path / "a.toml", tmp_path / "b.toml"
    psu.poke(voltage_set=12)
    cli("snapshot", "-p", plant, "-o", first)
    assert tomllib.loads(first.read_text())["device"]["psu"]["settings"]["voltage_set"] == 12
    psu.poke(output=True, serial_number="99")
    assert cli("diff", first, "-p", plant).status == 0
    kniel.poke(voltage_set=7)
    cli("snapshot", "-p", plant, "-o", second)
    expected = [{"device": "kniel", "section": "bank.0", "name": "voltage_set", "first": 30, "second": 7}]
    for other in ([second], ["kniel"], []):
        result = cli("diff", first, *other, "-p", plant, "--json")
        assert (result.status, result.json["differences"]) == (1, expected)
    assert cli("diff", first, "psu", "-p", plant).status == 0
    assert cli("snapshot", "-p", plant, "-o", plant).status == 2


def test_a_snapshot_leaves_the_alarm_buffer_alone():
    load, virtual = simulated("EL 9000")
    virtual.raise_alarm("OV")
    take(load)
    assert (load.alarm_history, len(load.alarms())) == ([], 1)


def test_auto_on_is_enabled_only_on_request():
    (old, old_virtual), (new, virtual) = simulated("PSI 9000"), simulated("PSI 9000")
    old_virtual.put(remote=True, auto_on_after_power_on=True, ovp_threshold=30, profile=2, profile_save=True)
    snapshot = take(old, everything=True)
    plan = RestorePlan(snapshot, new)
    plan.write()
    assert [reason.split(",")[0] for reason in plan.held_back] == [
        "auto_on_after_power_on",
        "profile.2.auto_on_after_power_on",
    ]
    assert not any(
        part.get("auto_on_after_power_on") for part in take(new, everything=True).sections.values()
    )
    assert virtual.get("ovp_threshold") == 30
    RestorePlan(snapshot, new, auto_on=True).write()
    assert take(new, everything=True).sections == snapshot.sections


def test_reading_profiles_puts_unsaved_settings_back():
    psu, virtual = simulated("PSI 9000")
    virtual.put(remote=True, voltage_limit_high=10, profile=3, profile_save=True)
    virtual.put(voltage_limit_high=50, voltage_set=40, ovp_threshold=45, profile=1, remote=False)
    before = take(psu).sections
    sections = take(psu, everything=True).sections
    assert [sections[f"profile.{number}"]["voltage_limit_high"] for number in (1, 2, 3, 4)] == [
        80,
        80,
        10,
        80,
    ]
    assert (take(psu).sections, virtual.get("profile"), virtual.get("remote")) == (before, 1, False)


def test_banks_are_read_only_on_request_with_the_output_off_and_the_selection_returns():
    kniel, virtual = simulated("VE3PUID")
    virtual.put(remote=True, bank=7, voltage_set=7, sequence_steps=3, sequence_step=1, output=True)
    assert [name for name in take(kniel).sections if "." in name] == ["bank.7"]
    with pytest.raises(fieldbus.SafetyError, match="output off"):
        take(kniel, everything=True)
    virtual.put(output=False, operation_mode="CONFIG", remote=False)
    assert len([name for name in take(kniel, everything=True).sections if "." in name]) == 33

    def interrupt(text, share):
        if "bank 20" in text:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        take(kniel, everything=True, progress=interrupt)
    names = ("bank", "sequence_step", "operation_mode", "remote")
    assert ([virtual.get(name) for name in names], virtual.times_switched_on) == ([7, 1, "CONFIG", False], 1)


def test_a_ve3puid_is_cloned_to_another_node_id_and_2000h_is_never_written(cli, fieldbus_sim, tmp_path):
    old, new = (fieldbus.virtual_device(MODELS["VE3PUID"]) for _ in range(2))
    urls = [fieldbus_sim.serve(device, "canopen", node_id=n) for n, device in enumerate((old, new), 3)]
    old.put(remote=True, bank=4, voltage_set=12, voltage_limit_high=13, voltage_limit_mode="high")
    old.put(sequence_steps=2, sequence_step=1, step_bank=4, step_time=2.5, operation_mode="SEQUENCE")
    new.poke(operation_mode="CONFIG")
    cli("set", urls[0], "heartbeat_time=0.5", "tpdo2_event_time=0.2", "tpdo1_cob_id=0x80000183")
    saved, writes, boots = tmp_path / "saved.toml", writes_of(new), []
    new.listeners.append(boots.append)
    assert cli("snapshot", urls[0], "--all", "-o", saved).status == 0
    result = cli("restore", saved, urls[1], "--yes")
    assert result.status == 0
    assert "tpdo1_cob_id, since it belongs to node 3" in result.err
    left = cli("diff", saved, urls[1], "--all", "--json").json["differences"]
    assert [difference["name"] for difference in left] == ["tpdo1_cob_id"]
    assert cli("get", urls[1], "tpdo2_cob_id", "--json").json["tpdo2_cob_id"] & 0x7FF == 0x284
    assert not any({"output", "save", "recall"} & write.keys() for write in writes)
    assert (new.times_switched_on, boots) == (0, [])


def test_save_survives_a_power_cut(cli, fieldbus_sim, tmp_path, monkeypatch):
    monkeypatch.setattr("fieldbus.kniel.operations.SAVE_TIME", 0)
    kniel, saved = bench(fieldbus_sim, "VE3PUID"), tmp_path / "saved.toml"
    kniel.virtual.poke(voltage_set=5)
    cli("snapshot", kniel.url, "-o", saved)
    kniel.virtual.poke(voltage_set=6)
    assert cli("restore", saved, kniel.url, "--yes", "--save").status == 0
    kniel.virtual.power_cycle()
    assert kniel.virtual.get("voltage_set") == 5


def test_what_a_link_cannot_reach_is_named(cli, fieldbus_sim, saved):
    url = fieldbus_sim.serve("PSI 9080-100", "dp", cycle=0.01)
    saved.write_text(FORMAT_1 + "ovp_threshold = 30\n")
    result = cli("restore", saved, url, "--yes")
    assert (result.status, "cannot reach it: ovp_threshold" in result.err) == (1, True)


def test_a_value_that_a_later_write_moves_is_caught_by_the_read_back(saved):
    psu, virtual = simulated("PSI 9000")
    virtual.poke(voltage_set=24)
    saved.write_text(FORMAT_1 + "voltage_limit_high = 20\n")
    with pytest.raises(fieldbus.UnconfirmedError, match=r"voltage_set = 20\.0, not 24\.0"):
        RestorePlan(read_snapshot(saved)["psu"], psu).write()


def shuffle(virtual, dice):
    """Give every setting a random value, with each set value inside its limits."""
    for item in virtual.objects:
        for field in item.fields:
            is_setting = field.readable and field.writable and not field.volatile and field.name != "bank"
            if (
                not is_setting
                or field.guard == "auto_on"
                or field.type == "string"
                or 255 < item.number < 0x2000
            ):
                continue
            if field.type in ("bool", "enum"):
                value = dice.choice([*field.codes.values()] or [True, False])
            else:
                value = dice.uniform(field.minimum or 0, field.maximum)
            virtual.poke(**{field.name: value})
    for quantity in ("voltage", "current", "power", "resistance"):
        ends = ("limit_low", "set", "limit_high"), ("protection_low", "protection_high")
        for names in (
            [f"{quantity}_{end}" for end in group if f"{quantity}_{end}" in virtual.objects] for group in ends
        ):
            virtual.poke(**dict(zip(names, sorted(map(virtual.get, names)), strict=True)))
    for low in (
        name for name in virtual.objects.names if name.startswith("pulse_b_") and "width" not in name
    ):
        pair = low, low.replace("_b_", "_a_")
        virtual.poke(**dict(zip(pair, sorted(map(virtual.get, pair)), strict=True)))


@pytest.mark.parametrize("series", MODELS)
@pytest.mark.parametrize("seed", range(3))
def test_any_state_is_restored_from_any_other(series, seed, tmp_path):
    (old, old_virtual), (new, virtual) = simulated(series), simulated(series)
    shuffle(old_virtual, random.Random(seed))
    shuffle(virtual, random.Random(seed + 100))
    write_snapshot(tmp_path / "s.toml", [take(old)])
    (snapshot,) = read_snapshot(tmp_path / "s.toml").values()
    RestorePlan(snapshot, new).write()
    for item in virtual.objects:
        if item.writable and item.readable and item.scope != "step":
            assert virtual.read(item.number, item.subindex) == old_virtual.read(item.number, item.subindex)
    assert virtual.times_switched_on == 0


_TEXT = st.text(st.characters(codec="utf-8"), max_size=20)


@given(_TEXT, _TEXT | st.booleans() | st.integers(0, 2**32) | st.floats(0, 1e9))
def test_any_name_and_value_survive_the_file(tmp_path, name, value):
    snapshot = DeviceSnapshot(name, "m", "s", {"voltage": 1.0}, sections={"bank.3": {"a": value}})
    write_snapshot(tmp_path / "s.toml", [snapshot])
    assert read_snapshot(tmp_path / "s.toml")[name].sections == snapshot.sections


def test_the_stored_snapshot_is_restored_whole(cli, fieldbus_sim, tmp_path):
    psu, stored = bench(fieldbus_sim), STORED / "snapshot-1.toml"
    assert cli("restore", stored, psu.url, "--yes", "--backup", tmp_path / "before.toml").status == 0
    assert (psu.virtual.get("preset2_voltage"), cli("diff", stored, psu.url, "--all").status) == (12, 0)


def test_the_backup_is_on_the_disk_before_a_profile_is_loaded(cli, fieldbus_sim, saved, tmp_path):
    psu, backup, existed = bench(fieldbus_sim), tmp_path / "before.toml", []
    apply = psu.virtual._apply
    psu.virtual._apply = lambda values: (existed.append(backup.exists()), apply(values))
    saved.write_text(FORMAT_1 + "[device.psu.profile.2]\novp_threshold = 30\n")
    assert (cli("restore", saved, psu.url, "--yes", "--backup", backup).status, set(existed)) == (0, {True})
    assert "profile.2" in next(iter(read_snapshot(backup).values())).sections


def test_save_needs_the_output_off_even_if_nothing_differs(cli, fieldbus_sim, tmp_path):
    kniel, saved = bench(fieldbus_sim, "VE3PUID"), tmp_path / "saved.toml"
    kniel.virtual.put(remote=True, output=True)
    cli("snapshot", kniel.url, "-o", saved)
    writes = writes_of(kniel.virtual)
    assert (cli("restore", saved, kniel.url, "--yes", "--save").status, writes) == (1, [])


def test_values_as_people_type_them_are_restored_and_then_do_not_differ(cli, fieldbus_sim, saved):
    psu = bench(fieldbus_sim)
    saved.write_text(FORMAT_1 + 'Operation_Mode = "uir"\npreset1_enabled = 1\n', "utf-16")
    assert (cli("restore", saved, psu.url, "--yes").status, cli("diff", saved, psu.url).status) == (0, 0)
    assert (psu.virtual.get("operation_mode"), psu.virtual.get("preset1_enabled")) == ("UIR", True)


def test_the_examples_of_the_formats_page_are_sound(cli, tmp_path):
    page = (STORED.parents[1] / "docs/snapshots-and-profiles.md").read_text("utf-8")
    for language, command in (("toml", "restore"), ("csv", "run")):
        (path := tmp_path / f"example.{language}").write_text(
            page.split(f"```{language}\n")[1].split("```")[0]
        )
        assert cli(command, path, "sim://PSI 9080-100", "--dry-run").status == 0
