"""Units, factors and offsets in XDD and EDS files."""

import datetime
from pathlib import Path

import pytest

from canopen_node.description import Description
from eds_dbc import check_file, read_dictionary
from eds_dbc.conversion import convert_file
from eds_dbc.dictionary.importer import model_of
from eds_dbc.export import plant_files
from eds_dbc.xdd.writer import XddWriter
from tests.conftest import missing
from tests.eds_dbc.plants import decode, plant_of, strict

SCALED = Path(__file__).with_name("canopen_scaled.xdd")
SCALE = 'offset="-400" multiplier="0.1"'


def changed(tmp_path, *pairs):
    text = SCALED.read_text()
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    (tmp_path / "t.xdd").write_text(text)
    return tmp_path / "t.xdd"


def temperature(path):
    return Description(model_of(read_dictionary(path, strict=True)).objects).values(
        (0x2000, 0), bytes.fromhex("8A02")
    )["temperature"]


def test_the_dbc_agrees_with_the_decoder():
    database = strict(convert_file(SCALED, "dbc", 5)[0]["canopen_scaled.dbc"])
    assert temperature(SCALED) == 25
    for frame in ("185#8A02", "585#4B0020008A020000"):
        assert decode(database, frame)["temperature"] == pytest.approx(25)
    (signal,) = database.get_message_by_frame_id(0x185).signals
    assert (signal.minimum, signal.maximum, signal.unit) == (-40, 125, "degC")


@pytest.mark.parametrize("factor", ["0.1", "1"])
def test_explain_and_decode_give_the_scaled_value(cli, tmp_path, factor):
    changed(tmp_path, ('multiplier="0.1"', f'multiplier="{factor}"'))
    plant, value = plant_of(tmp_path, {"t": 'eds = "t.xdd"\nnode_id = 5'}).path, 250 * float(factor)
    assert f"{value:g} degC" in cli("explain", "can", "185#8A02", "-p", plant).out
    (tmp_path / "t.log").write_text("(1.0) can0 185#8A02\n" * 50)
    known = cli("decode", tmp_path / "t.log", "-p", plant, "--json").json["devices"]["t"]["values"][
        "temperature"
    ]
    assert (known["min"], known["max"], known["unit"]) == (value, value, "degC")


def test_the_scale_may_come_from_a_template_and_from_the_unit(tmp_path):
    template = f'<c:parameterTemplate uniqueID="P" {SCALE}/></c:templateList>'
    assert temperature(changed(tmp_path, (SCALE, 'templateIDRef="P"'), ("</c:templateList>", template))) == 25
    own = (SCALE, 'templateIDRef="P" offset="0"')
    assert temperature(changed(tmp_path, own, ("</c:templateList>", template))) == 65
    assert temperature(changed(tmp_path, ('unit multiplier="1"', 'unit multiplier="1e3"'))) == 25000


def test_a_unit_in_two_languages_is_taken_once(tmp_path):
    path = changed(tmp_path, ('<label lang="en">degC', '<label lang="de">Grad</label><label lang="en">degC'))
    assert read_dictionary(path).entry(0x2000).unit == "degC"


@pytest.mark.parametrize(
    "change", [('"0.1"', '"0"'), ('"0.1"', '"tenth"'), ('"-400"', '"1e99"'), ('Ref="AV"', 'Ref="none"')]
)
def test_an_unusable_scale_or_template_is_an_error(tmp_path, change):
    assert len([each for each in check_file(changed(tmp_path, change)) if each.severity == "error"]) == 1


def test_the_writer_keeps_scale_and_range(tmp_path):
    (tmp_path / "copy.xdd").write_bytes(XddWriter(read_dictionary(SCALED)).write("copy.xdd"))
    entry = read_dictionary(tmp_path / "copy.xdd").entry(0x2000)
    assert (entry.factor, entry.offset, entry.unit, entry.low, entry.high) == (0.1, -400, "degC", 0, 1650)


@pytest.fixture
def exported(tmp_path):
    for name, data in plant_files(plant_of(tmp_path, {"k": 'model = "VE3PUID 30.125"\nnode_id = 5'})).items():
        (tmp_path / name).write_bytes(data)
    return tmp_path


def test_our_xdd_gives_volts(exported):
    description = Description(model_of(read_dictionary(exported / "k.xdd")).objects)
    assert description.values((0x2202, 1), (24000).to_bytes(4, "little")) == {"voltage_set": 24.0}


@pytest.mark.parametrize("name", ["k.eds", "k.dcf"])
def test_canopen_monitor_decodes_with_our_file_which_keeps_units_and_codes(exported, name):
    try:
        from canopen_monitor.can import Message
        from canopen_monitor.parse import CANOpenParser, load_eds_file
    except ImportError:
        missing("canopen-monitor")
    parser = CANOpenParser({5: load_eds_file(str(exported / name))})
    data = list(bytes.fromhex("C05D0000 30750000"))
    text, error = parser.parse(Message(0x285, data=data, timestamp=datetime.datetime.now(), interface="can0"))
    assert (text, error) == ("voltage voltage - 24000 voltage_set voltage_set - 30000", "")
    sections = {part.partition("]")[0]: part for part in (exported / name).read_text().split("\n[")}
    assert "1 = 0.001 V." in sections["2202sub1"]
    assert "0 = CONFIG, 1 = STANDARD" in sections["2010sub1"]


@pytest.mark.parametrize(
    ("good", "bad"),
    [('multiplier="0.1"', 'multiplier="1/10"'), ('"-400"', '"minus"'), ('multiplier="1"', 'multiplier="x"')],
)
def test_a_scale_that_cannot_be_read_leaves_raw_counts_with_no_unit(tmp_path, good, bad):
    entries = read_dictionary(changed(tmp_path, (good, bad))).entries()
    assert {(entry.factor, entry.offset, entry.unit) for entry in entries} == {(1, 0, "")}
