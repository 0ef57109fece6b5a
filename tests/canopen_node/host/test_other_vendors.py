"""Reading and writing a node that is known only by its file."""

import pytest

import fieldbus
from canopen_node import Node
from eds_dbc.dictionary.from_objects import dictionary_of
from eds_dbc.eds.writer import write_eds
from fieldbus.errors import InputError, NotSupportedError, SafetyError, UnconfirmedError
from tests.canopen_node.bench import wait_for
from tests.canopen_node.host.vendor import TYPES

CHANGES = {
    "set": lambda drive, **consent: drive.set(ramp=1, **consent),
    "write_object": lambda drive, **consent: drive.write_object(0x2000, b"\1\0", **consent),
    "unlisted object": lambda drive, **consent: drive.write_object(0x3000, b"\1\0", **consent),
    "reset": lambda drive, **consent: drive.reset(**consent),
    "rpdo": lambda drive, **consent: Node(drive).set(controlword=1, **consent),
    "remap": lambda drive, **consent: Node(drive).configure_pdo("TPDO1", mapping=["6064"], **consent),
}
# These calls are commands in themselves, so they need no further consent.
COMMANDS = {
    "start": lambda drive, **_: Node(drive).start(),
    "stop": lambda drive, **_: Node(drive).stop(),
    "pre-operational": lambda drive, **_: Node(drive).enter_pre_operational(),
    "heartbeat": lambda drive, **_: Node(drive).set_heartbeat(1),
    "pdo": lambda drive, **_: Node(drive).configure_pdo("TPDO1", enabled=False),
    "store": lambda drive, **_: Node(drive).store(),
    "defaults": lambda drive, **_: Node(drive).restore_defaults(),
    "download": lambda drive, **_: Node(drive).download("any.dcf"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_nothing_is_sent_without_consent(node, drive, change):
    with pytest.raises(SafetyError, match=r"consent=True \(--yes\)"):
        CHANGES[change](drive)
    assert node.traffic() == []


@pytest.mark.parametrize("change", CHANGES | COMMANDS)
def test_another_product_is_not_written_to(serve, change):
    node = serve([("0x77", "0x78")])
    with (
        node.connect() as drive,
        pytest.raises(SafetyError, match=r"product code 0x77, but the node has 0x78"),
    ):
        (CHANGES | COMMANDS)[change](drive, consent=True)
    assert node.writes() == []


@pytest.mark.parametrize(("old", "words"), [("0x99", "vendor ID 0x99"), ("0x20192", "device type 0x20192")])
def test_vendor_and_device_type_count_too_but_reading_goes_on(serve, cli, old, words):
    node = serve([(old, "0x1")])
    assert words in cli("set", node.url, "ramp=1", "--yes").err
    assert cli("get", node.url, "ramp", "--json").json == {"ramp": 77}
    assert node.writes() == []


def test_another_revision_is_one_warning(serve, caplog):
    with serve([("0x10002", "0x10003")]).connect() as drive:
        drive.set(ramp=1, consent=True), drive.reset(consent=True), drive.set(ramp=2, consent=True)
    assert caplog.text.count("is for revision 0x10002") == 1


def test_the_identity_is_read_once_and_again_after_a_restart(node, drive):
    drive.set(ramp=1, consent=True), node.traffic(), drive.set(ramp=2, consent=True)
    assert [frame[:10] for frame in node.traffic()] == [
        "605#2B0020",
        "585#600020",
        "605#400020",
        "585#4B0020",
    ]
    node.virtual.power_cycle()
    wait_for(lambda: drive.link.restarts)
    node.virtual.poke(product_code=1)
    with pytest.raises(SafetyError, match="product code"):
        drive.set(ramp=3, consent=True)
    assert node.writes() == []


def test_a_supply_that_we_know_is_not_written_to_through_an_eds(served, tmp_path):
    (eds := tmp_path / "psu.eds").write_bytes(write_eds(dictionary_of(served.virtual.model), "psu.eds"))
    with (
        served.connect(f"timeout=5&eds={eds.as_posix()}") as psu,
        pytest.raises(SafetyError, match="without 'eds'"),
    ):
        psu.set(consent=True, **{"2000sub1": 1})
    assert served.writes() == []


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("ramp=101", "outside its range, -100 to 100"),
        ("ramp=1.5", "whole number"),
        ("remote=256", "0 to 255"),  # the file's limit is wider than its type
        ("statusword=1", "read-only"),
        ("unsigned64=18446744073709551616", "0 to 18446744073709551615"),
        ("integer24=-8388609", "-8388608 to 8388607"),
        ("real32=-1e39", "outside its range"),
        ("speed=3276.8", "-3276.8 to 3276.7 1/min"),
        ("boolean=2", "on or off"),
        ("domain=xyz", "not a hex byte"),
        ("cob-id=1", "has no 'cob-id'"),  # two entries have this name
    ],
)
def test_a_wrong_value_stops_the_whole_request_before_any_byte(node, cli, assignment, message):
    result = cli("set", node.url, "gain=1", assignment, "--yes")
    assert (result.status, message in result.err, node.traffic()) == (2, True, [])


@pytest.mark.parametrize(
    ("index", "data"), [(0x2000, b"\x65\0"), (0x2000, b"\1"), (0x6041, b"\1\0"), (0x2101, b"\2")]
)
def test_bytes_are_checked_too(node, drive, index, data):
    with pytest.raises(InputError):
        drive.write_object(index, data, consent=True)
    assert node.traffic() == []


def test_bytes_arrive_exactly_although_their_value_is_rounded(node, drive):
    for index, data in ((0x2108, bytes.fromhex("03007a44")), (0x2109, b"ab\0\0")):
        drive.write_object(index, data, consent=True)
        assert node.writes()[0].endswith(data.hex().upper())


def test_every_type_goes_both_ways_exactly(node, drive, cli):
    values = {
        "boolean": ("on", True, b"\1"),
        "real32": ("-1.5", -1.5, bytes.fromhex("0000c0bf")),
        "real64": ("0.1", 0.1, bytes.fromhex("9a9999999999b93f")),
        "visible_string": ("Axis 1 = left", "Axis 1 = left", b"Axis 1 = left"),
        "unicode_string": ("Größe", "Größe", "Größe".encode("utf-16-le")),
        "octet_string": ("0x01 ff", "01 FF", b"\1\xff"),
        "domain": ("AB" * 100, " ".join(["AB"] * 100), b"\xab" * 100),
    }
    for name, (_, kind) in TYPES.items():
        if name not in values:
            number = kind.bounds[0] + 1 if kind.kind == "signed" else kind.bounds[1] - 1
            values[name] = (number, number, number.to_bytes(kind.size, "little", signed=number < 0))
    expected = {name: value for name, (_, value, _) in values.items()}
    words = [f"{name}={text}" for name, (text, _, _) in values.items()]
    assert cli("set", node.url, *words, "--yes", "--json").json == expected
    assert cli("get", node.url, *values, "--json").json == expected
    assert {name: node.virtual.read(TYPES[name][0], 0) for name in values} == {
        name: data for name, (_, _, data) in values.items()
    }


def test_values_are_in_real_units_under_any_name(node, cli):
    assert cli("set", node.url, "2003=-12,3 1/min", "Current=20mA", "gain=50%", "-y").out.split() == [
        *("2003", "-12.3", "1/min", "current", "20", "mA", "gain", "50", "%")
    ]
    assert [frame[12:16] for frame in node.writes()] == ["85FF", "1400", "6400"]
    names = ("VendorID", "1018sub1", "0x1018:01", "Identity.VendorID", "vendor_id")
    assert list(cli("get", node.url, *names, "--json").json.values()) == [0x99] * 5


def test_a_domain_comes_from_a_file(node, cli, tmp_path):
    (tmp_path / "table.bin").write_bytes(bytes(range(200)))
    assert cli("set", node.url, f"domain=@{tmp_path / 'table.bin'}", "-y").status == 0
    assert node.virtual.read(0x210F, 0) == bytes(range(200))


def test_a_bare_get_gives_what_the_pdos_can_map_and_changes_nothing(node, cli):
    mapped = {"statusword": 0x237, "controlword": 0, "speed": 0.0}
    assert cli("get", node.url, "--json").json == mapped | {"position_actual_value": -5}
    assert node.writes() == []


def test_a_bare_get_works_with_no_pdos(serve, cli):
    changes = [("PDOMapping=1", "")] * 4 + [("rw\nDefaultValue=2\n", "rw\nDefaultValue=0\n")]
    changes += [(f"={0x60410010}", "=0")]
    assert cli("get", serve(changes, changes).url, "--json").json == {"error_register": 0}


def test_common_names_are_ordinary_entries_and_go_in_the_given_order(node, drive, cli):
    refused = cli("set", node.url, "output=0")
    assert "--yes" in refused.err and "MAY STILL BE ON" not in refused.err and node.traffic() == []
    words = ("output=7", "ramp=1", "remote=1", "alarms=2", "consent=3")
    assert list(cli("set", node.url, *words, "-y", "--json").json.values()) == [7, 1, 1, 2, 3]
    assert [frame[6:8] for frame in node.writes()] == ["01", "00", "02", "07", "08"]
    assert cli("set", node.url, "output=0", "-y", "--json").json == {"output": 0}
    assert drive.read("output", "alarms") == {"output": 0, "alarms": 2}
    with pytest.raises(NotSupportedError):
        drive.switch_off()
    assert len(node.writes()) == 1 and not drive.has_output


def test_a_command_is_sent_once_and_is_unconfirmed(node, drive, cli):
    assert drive.set(trigger=1, consent=True).unconfirmed == ("trigger",)
    assert cli("set", node.url, "1010sub1=save", "-y").status == 0
    assert node.writes() == ["605#2F05200001000000", "605#2310100173617665"]


def test_a_lost_write_is_not_repeated(node):
    with node.connect(timeout=0.3) as drive:
        drive.set(ramp=1, consent=True), node.traffic()
        node.virtual.faults.inject("drop_request", writing="ramp")
        with pytest.raises(fieldbus.NoAnswerError):
            drive.set(ramp=2, consent=True)
    assert (len(node.writes()), node.virtual.get("ramp")) == (1, 1)


def test_one_rpdo_carries_the_whole_request(node, drive):
    with pytest.raises(UnconfirmedError):
        Node(drive).set(speed=1, consent=True)
    Node(drive).start(), node.traffic()
    Node(drive).set(controlword=15, speed=-0.1, consent=True)
    Node(drive).set(controlword=7, consent=True)
    assert node.writes() == ["205#0F00FFFF", "205#0700FFFF"]


def test_a_pdo_is_mapped_in_the_order_of_cia_301(node, drive):
    with pytest.raises(InputError, match="cannot carry ramp"):
        Node(drive).configure_pdo("TPDO1", mapping=["ramp"], consent=True)
    Node(drive).configure_pdo("TPDO1", mapping=["6064", "statusword"], consent=True)
    assert [frame[6:] for frame in node.writes()] == [
        *("00180185010080", "001A0000000000", "001A0120006460", "001A0210004160"),
        *("001A0002000000", "00180185010000"),
    ]


def test_a_profile_needs_consent_and_claims_no_output_to_be_off(node, cli, tmp_path):
    (profile := tmp_path / "gain.csv").write_text("time,gain\n0,5\n0.05,6\n")
    assert cli("run", profile, node.url).status == 2 and node.writes() == []
    result = cli("run", profile, node.url, "--yes")
    assert (result.status, node.virtual.get("gain")) == (0, 6)
    assert "keeps its last values" in result.err and "output is off" not in result.err
