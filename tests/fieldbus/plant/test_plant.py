import pytest
from hypothesis import given
from hypothesis import strategies as st

import fieldbus
from fieldbus.files import decode_text, write_files
from fieldbus.tomlfile import TomlFile, to_key, to_toml

BUS = '[bus.can0]\ntype = "can"\nbitrate = 500000\n'
PSI, LOAD, VE3 = 'model = "PSI 9080-100"\n', 'model = "EL 9080-200"\n', 'model = "VE3PUID 30.125"\n'

OWN_LIST = """
series = "BCI 800 R"
include = ["ea-base", "ea-supply", "ea-alarms-kept"]

[[object]]
number = 54
access = "rw"
length = 2
masked = true
fields = [{ name = "output", type = "bool", bit = 0 }, { name = "remote", type = "bool", bit = 4 }]

[[object]]
number = 70
access = "ro"
length = 2
fields = [{ name = "output_state", type = "bool", byte = 1, bit = 0, also = "output" }]

[[object]]
number = 100
repeat = { n = 2 }
access = "rw"
length = 2
fields = [
  { name = "phase{n}_current", type = "percent", of = "current" },
]
"""


def device(name, model, keys):
    return f'[device.{name}]\n{model}bus = "can0"\n' + keys.replace("; ", "\n") + "\n"


@pytest.fixture
def check(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(text):
        (tmp_path / "plant.toml").write_text(text)
        result = cli("check")
        errors = [line for line in result.out.splitlines() if ": error: " in line]
        assert result.status == bool(errors)
        return errors

    return run


def test_the_collision_names_both_devices_and_the_next_free_id(check):
    assert check(BUS + device("load1", LOAD, "base_id = 0x200") + device("kniel1", VE3, "node_id = 1")) == [
        "plant.toml:7: error: load1 uses CAN ID 0x201, which is kniel1's RPDO1. The next free base_id is 0x204."
    ]
    with pytest.raises(fieldbus.InputError, match=r"plant.toml:7: load1 uses"):
        fieldbus.load_plant("plant.toml")


@pytest.mark.parametrize(("rid", "met"), [(0, "NMT"), (2, "SYNC")])
def test_rid_0_and_2_meet_canopen_only_where_it_is(check, rid, met):
    supply = device("psu", PSI, f"rid = {rid}; node = 9")
    assert check(BUS + supply) == []
    (error,) = check(BUS + supply + device("k", VE3, "node_id = 100"))
    assert f"CANopen's {met}. The next free rid is" in error


def test_shared_broadcast_ids_are_legal(check):
    old = device("a", PSI, "rid = 3; node = 1") + device("b", LOAD, "rid = 3; node = 2")
    new = "".join(device(f"n{n}", LOAD, f"base_id = {0x680 + 4 * n}; broadcast_id = 0x6D0") for n in range(2))
    assert check(BUS + old + new) == []


@pytest.mark.parametrize(
    ("devices", "line", "words"),
    [
        (
            device("a", PSI, "rid = 3; node = 1") + device("b", PSI, "rid = 3; node = 1"),
            13,
            "next free node is 2",
        ),
        (device("a", PSI, "rid = 3; node = 2") + device("b", LOAD, "base_id = 0xC4"), 12, "a's set ID"),
        (device("a", LOAD, "base_id = 0x100; broadcast_id = 0x102"), 8, "free broadcast_id is 0x103"),
        (device("a", VE3, "node_id = 5") + device("b", VE3, "node_id = 5"), 11, "next free node_id is 6"),
        (device("a", PSI, "base_id = 0x100"), 7, "no new CAN ID system. Give rid and node"),
        (device("a", LOAD, 'base_id = 0x100; firmware = "4.09"'), 7, "with this firmware"),
        (device("a", PSI, "node_id = 1"), 7, "has no CANopen"),
        (device("a", VE3, "rid = 1; node = 1"), 7, "Give node_id"),
        (device("a", LOAD, "base_id = 0x101"), 7, "Use 0x100 or 0x104"),
        (device("a", PSI, "rid = 32; node = 1"), 7, "Use 0 to 31"),
        (device("a", PSI, "rid = 1; node = 31"), 8, "Use 1 to 30"),
        (device("a", PSI, 'rid = "3"; node = 1'), 7, "whole number"),
        (device("a", PSI, "rid = 3"), 7, "needs 'node'"),
        (device("a", VE3, "node_id = 128"), 7, "Use 1 to 127"),
        (device("a", VE3, "node_id = 1; analog = true"), 8, "no IF-A1"),
        (device("a", LOAD, 'base_id = 4; card = "IF-PB1"'), 8, "no IF-PB1 card"),
        (device("a", VE3, "node_id = 1; limit = { current_set = 5 }"), 8, "Did you mean 'limits'"),
        (device("a", VE3, "node_id = 1; limits = { curent_set = 5 }"), 8, "Did you mean 'current_set'"),
        (device("a", VE3, "node_id = 1; limits = { current_set = nan }"), 8, "must be a number"),
        (device("a", VE3, "node_id = 1; limits = { power_set = 5 }"), 8, "would have no effect"),
        (device("a", 'model = "PSI 9360-30"\n', "rid = 3; node = 1"), 5, "never guess"),
        (device("a", PSI, "rid = 3; node = 1; nominal = { voltage = 8 }"), 9, "rated 80 V, not 8"),
        (device("a", LOAD, "rid = 3; node = 1; system_link = { series = 2 }"), 9, "no System Link"),
        ('[device.a]\nurl = "ea+seriel://COM3"\n', 5, "Did you mean 'ea+serial'"),
        ('[device.a]\nurl = "ea+serial://COM3"\n' + VE3, 5, "no ea+serial link"),
        ('[device.a]\nobject_list = "C:\\lists\\a.toml"\n', 5, "single quotes"),
    ],
)
def test_each_finding_has_its_line_and_a_way_out(check, devices, line, words):
    (error,) = check(BUS + devices)
    assert error.startswith(f"plant.toml:{line}: ")
    assert words in error


def test_bit_rates_differ_by_maker(check):
    assert check(BUS.replace("500000", "100000") + device("a", PSI, "rid = 3; node = 1")) == []
    assert (
        "does not support the bit rate 100000"
        in check(BUS.replace("500000", "100000") + device("a", VE3, "node_id = 1"))[0]
    )
    assert (
        "does not support the bit rate 800000"
        in check(BUS.replace("500000", "800000") + device("a", PSI, "rid = 3; node = 1"))[0]
    )
    assert (
        "Did you mean 'bitrate'"
        in check(BUS.replace("bitrate", "bitrat") + device("a", VE3, "node_id = 1"))[0]
    )


def test_bus_load_is_a_query_and_a_reply_ten_times_a_second(check, cli):
    check(BUS.replace("500000", "10000") + device("a", PSI, "rid = 3; node = 1"))
    assert "bus load 19.0 %" in cli("check").out  # (65 + 125 bits) * 10 / 10000


def test_system_link_multiplies_as_in_the_manuals_section_6(check):
    check(BUS + device("a", PSI, "rid = 3; node = 1; system_link = { series = 2, parallel = 2 }"))
    assert fieldbus.load_plant().devices["a"].model.nominal == fieldbus.Nominal(160, 200, 12000)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp850"]
)
def test_a_plant_as_windows_saves_it(tmp_path, encoding):
    text = BUS + device('"Prüfling"', 'Model = " ea-psi 9080-100"\n', "RID = 3; node = 15")
    path = tmp_path / "Prüfstand 2" / "plant.toml"
    write_files({path: text.replace("\n", " \r\n").encode(encoding)})
    entry = fieldbus.load_plant(path).devices["Prüfling"]
    assert (entry.model.name, entry.rid, entry.node) == ("PSI 9080-100", 3, 15)


def test_a_users_own_list_works_where_ours_do(check, cli, tmp_path, fieldbus_sim):
    (tmp_path / "bci.toml").write_text(OWN_LIST)
    own = 'object_list = "bci.toml"\nnominal = { voltage = 12, current = 20, power = 320 }\n'
    assert check(BUS + device("charger", own, "rid = 3; node = 1; limits = { current_set = 15 }")) == []
    assert cli("explain", "can", "0C2#653200", "--json").json["values"] == {"phase2_current": 10}
    assert cli("export", "-o", "out").status == 0
    assert "phase2_current" in (tmp_path / "out" / "can0.dbc").read_text("cp1252")
    with fieldbus_sim.serve_plant(fieldbus.load_plant(), tmp_path / "sim" / "p.toml").connect(
        "charger"
    ) as charger:
        assert charger.set(remote=True, phase2_current=10).values["phase2_current"] == 10
        with pytest.raises(fieldbus.InputError, match="plant's limit"):
            charger.set(phase1_current=16)


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ('of = "current"', 'of = "curent"', 24, "Did you mean 'current'"),
        ('type = "percent"', 'type = "percent", byte = 1', 24, "past the end"),
        ("phase{n}", "phase", 23, "is used twice"),
        ("bit = 4", "bit = 0", 10, "overlaps"),
        ("number = 100", "number = 50", 18, "object 50 is defined twice"),
        ("masked", "maskd", 9, "Did you mean 'masked'"),
        ("series", "format = 2\nseries", 2, "reads format 1"),
    ],
)
def test_a_fault_in_a_users_list_has_its_line(tmp_path, cli, old, new, line, words):
    (path := tmp_path / "bci.toml").write_text(OWN_LIST.replace(old, new))
    result = cli("check", path)
    assert (result.status, result.out.split(": ")[0]) == (1, f"{path}:{line}")
    assert words in result.out


def test_no_file_is_replaced_unless_all_can_be(tmp_path):
    (tmp_path / "a").write_text("old")
    (tmp_path / "b").mkdir()
    with pytest.raises(fieldbus.InputError, match="folder"):
        write_files({tmp_path / "a": b"new", tmp_path / "b": b"new"})
    assert ((tmp_path / "a").read_text(), len(list(tmp_path.iterdir()))) == ("old", 2)


def test_one_stray_byte_does_not_garble_a_utf_8_file():
    assert decode_text("Prüfstand für ".encode() + "5 µs".encode("cp1252")) == "Prüfstand für 5 µs"
    assert decode_text('model = "\ufffd"'.encode()) == 'model = "\ufffd"'


def test_binary_data_is_not_text():
    with pytest.raises(fieldbus.InputError, match="not a text file"):
        decode_text(b"PK\3\4\0\0abcdefgh")


@given(st.text(), st.text())
def test_any_text_survives_toml(tmp_path_factory, key, value):
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_bytes(f"first = [\n1]\n[table]\n{to_key(key)} = {to_toml(value)}\n".encode())
    file = TomlFile(path)
    assert (file.data["table"], file.line_of(("table",))) == ({key: value}, 3)


def test_reading_gives_up_after_many_errors_and_names_the_first(tmp_path):
    (path := tmp_path / "plant.toml").write_text("".join(f"wrong{n} = 1\n" for n in range(1000)))
    with pytest.raises(fieldbus.InputError, match=r"plant.toml:1: .*wrong0.*Gave up after 200 errors"):
        fieldbus.load_plant(path)
