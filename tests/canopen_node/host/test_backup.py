"""snapshot, diff, restore and the DCF download for a node that is known only by its file."""

import canopen
import pytest

from canopen_node import Node
from fieldbus.errors import InputError, SafetyError
from fieldbus_tools.commissioning import restore, snapshot

SETTINGS = {
    "ramp": -100,
    "gain": 7.5,
    "real32": 1000.00018,
    "unsigned64": 2**64 - 1,
    "integer40": -(2**39),
    "visible_string": "Axis 1",
    "domain": "AB" * 300,
    "heartbeat_time": 60000,
}
#: Process data by its mapping, by its profile and by its flag, and two commands.
ACTING = {"controlword": 15, "speed": 5.0, "sollwert_2": 9, "program_1": 0, "save_settings": 1}
NEVER = {"4060", "0320", "FF68", "511F", "0620", "1010", "0520"}


def indices(writes):
    return {frame[6:10] for frame in writes}


@pytest.fixture(params=["drive.dcf", "drive.toml"])
def saved(request, node, drive, tmp_path, cli):
    """A backup with other values than the defaults, which the node has again."""
    drive.set(consent=True, **SETTINGS, **ACTING)
    Node(drive).configure_pdo("TPDO1", mapping=["6064", "6041"], can_id=0x190, consent=True)
    node.traffic()
    assert cli("snapshot", node.url, "-o", tmp_path / request.param).status == 0
    assert node.writes() == []
    assert cli("diff", tmp_path / request.param, node.url).status == 0
    drive.reset(consent=True), node.traffic()
    return tmp_path / request.param


def test_a_restore_brings_back_the_settings_and_no_process_data(node, drive, saved, cli):
    compared = cli("diff", saved, node.url, "--json")
    assert compared.status == 1 and "controlword (15 to 0)" in compared.err
    assert {"ramp", "tpdo1_cob_id"} < {each["name"] for each in compared.json["differences"]}
    assert cli("restore", saved, node.url).status == 2
    with pytest.raises(SafetyError, match="consent=True"):
        restore(saved, drive)
    assert cli("restore", saved, node.url, "--dry-run").status == 0 and node.writes() == []

    result = cli("restore", saved, node.url, "--yes")
    assert result.status == 0 and not indices(node.writes()) & NEVER
    assert all(f"({name}), since it is" in result.err for name in ACTING)
    assert drive.read(*SETTINGS) == {
        name: drive.field(name).quantise(drive.field(name).check(value)) for name, value in SETTINGS.items()
    }
    pdo = Node(drive).pdos()["TPDO1"]
    assert (pdo.enabled, pdo.can_id, [slot.index for slot in pdo.slots]) == (True, 0x190, [0x6064, 0x6041])
    assert cli("diff", saved, node.url).status == 0

    [before] = saved.parent.glob("*.before-*.toml")
    assert cli("restore", before, node.url, "--yes").status == 0 and drive.get("ramp") == 77


def test_canopen_loads_the_dcf_with_every_readable_value(node, drive, tmp_path):
    drive.set(consent=True, **SETTINGS, **ACTING)
    snapshot(drive, tmp_path / "drive.dcf")
    loaded = canopen.import_od(str(tmp_path / "drive.dcf"))
    assert loaded.node_id == 5
    for item in drive.model.objects:
        if item.readable and item.number not in (0x210C, 0x210D):  # canopen has no types for times
            variable = loaded.get_variable(item.number, item.subindex)
            assert variable.encode_raw(variable.value) == drive.read_object(item.number, item.subindex), item


def test_a_download_leaves_process_data_and_commands_alone(node, drive, tmp_path):
    drive.set(consent=True, **SETTINGS, **ACTING)
    snapshot(drive, tmp_path / "drive.dcf"), drive.reset(consent=True), node.traffic()
    done = Node(drive).download(tmp_path / "drive.dcf", consent=True)
    assert done.skipped["6040h sub 0 (controlword)"] == "it is process data"
    assert drive.get("ramp") == -100 and not indices(node.writes()) & NEVER


@pytest.mark.parametrize("how", ["restore", "download"])
def test_what_only_the_live_node_maps_is_process_data_too(serve, tmp_path, how):
    node = serve([("LowLimit=-100", "PDOMapping=1")])
    with node.connect() as drive:
        snapshot(drive, path := tmp_path / "drive.dcf")
        drive.set(ramp=5, consent=True)
        drive.set(consent=True, **{"1400sub1": 0x80000205, "1600sub0": 0, "1600sub2": 0x20000010})
        drive.set(consent=True, **{"1600sub0": 2})
        restore(path, drive, consent=True) if how == "restore" else Node(drive).download(path, consent=True)
        assert drive.read("ramp", "1600sub2") == {"ramp": 5, "1600sub2": 0x20030010}


def test_a_refused_entry_is_listed_and_stops_nothing(serve, tmp_path, cli):
    node = serve(
        [
            ("Current\nDataType=6\nAccessType=rw", "Current\nDataType=6\nAccessType=wo"),
            ("HighLimit=100", "HighLimit=80"),
        ]
    )
    taken = cli("snapshot", node.url, "-o", path := tmp_path / "drive.dcf")
    assert taken.status == 0 and "write-only): 2004h sub 0" in taken.err
    text = path.read_text().replace("ParameterValue=77", "ParameterValue=90")
    path.write_text(text.replace("ParameterValue=10\n", "ParameterValue=11\n"))
    result = cli("restore", path, node.url, "--yes")
    assert result.status == 1 and "refuses it: 2000h sub 0 (ramp): value too high" in result.err
    assert node.virtual.get("gain") == 5.5


def test_a_value_outside_the_limits_or_another_product_gets_nothing(node, drive, tmp_path):
    snapshot(drive, path := tmp_path / "drive.dcf")
    text = path.read_text().replace("ParameterValue=10\n", "ParameterValue=11\n")
    path.write_text(text.replace("HighLimit=100\n", "").replace("ParameterValue=77", "ParameterValue=101"))
    with pytest.raises(InputError, match=r"drive.dcf:\d+: .*101 is above the high limit"):
        restore(path, drive, consent=True)
    path.write_text(text.replace("ParameterValue=0x00000077", "ParameterValue=0x78"))
    with pytest.raises(SafetyError, match="product code 0x78"):
        restore(path, drive, consent=True)
    assert node.writes() == []


def test_a_spare_with_another_node_id_keeps_its_own_can_ids(serve, drive, tmp_path):
    drive.set(ramp=1, consent=True), snapshot(drive, tmp_path / "drive.dcf")
    with serve(node_id=6).connect() as spare:
        restore(tmp_path / "drive.dcf", spare, consent=True)
        assert spare.read("ramp", "1800sub1") == {"ramp": 1, "1800sub1": 0x186}


def test_a_plants_snapshot_holds_its_nodes(node, served, tmp_path, cli):
    (plant := tmp_path / "plant.toml").write_text(
        f'bus.b = {{ type = "can", interface = "virtual", channel = "{node.settings["channel"]}" }}\n'
        'device.drive = { eds = "drive.eds", bus = "b", node_id = 5, timeout = 5 }\n'
        'device.psu = { model = "VE3PUID 30.125", bus = "b", node_id = 1, timeout = 5 }\n'
    )
    assert cli("snapshot", "-p", plant, "-o", tmp_path / "all.dcf").status == 2
    assert set(snapshot(output=tmp_path / "all.toml", plant=plant).devices) == {"drive", "psu"}
    node.virtual.poke(ramp=3, statusword=1)
    assert cli("restore", tmp_path / "all.toml", "-p", plant, "--yes").status == 0
    assert node.virtual.get("ramp") == 77


def test_a_supply_that_we_know_has_a_dcf_too_and_keeps_its_rules(served, psu, tmp_path, cli):
    psu.set(remote=True, voltage_set=12, output=True)
    snapshot(psu, path := tmp_path / "psu.dcf")
    psu.set(voltage_set=5)
    with pytest.raises(SafetyError, match="output off"):
        restore(path, psu)
    psu.switch_off()
    assert [change.name for change in restore(path, psu).differences] == ["voltage_set"]
    assert psu.read("voltage_set", "output") == {"voltage_set": 12, "output": False}
