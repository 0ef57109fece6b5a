"""Our DBC, read by cantools and canmatrix, against the manuals' frames and our own codec."""

import random

import pytest
from canmatrix import ArbitrationId

from eds_dbc import check_file, read_dictionary
from eds_dbc.conversion import convert_file
from eds_dbc.export import plant_files
from fieldbus.ea.can.codec import encode_frames
from fieldbus.ea.can.groups import ea_ids
from fieldbus.ea.messages import Message
from fieldbus.errors import InputError
from fieldbus.objects.catalogue import series_names
from tests.eds_dbc.plants import EA_DEVICES, database_of, decode, matrix, plant_of, some_value, strict

KNIEL = 'model = "VE3PUID 30.125"\nnode_id = 1'
LOAD = 'model = "EL 9080-200"\nrid = 9\nnode = 5'  # the guide's RID 8 would meet node 1's RPDO1
SECONDS = {"µs": 1e-6, "ms": 1e-3, "s": 1, "min": 60}


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    return plant_of(tmp_path_factory.mktemp("plant"), EA_DEVICES | {"el9000": LOAD, "kniel": KNIEL})


@pytest.fixture(scope="module")
def dbc(plant):
    return plant_files(plant)["can0.dbc"]


@pytest.fixture(scope="module")
def database(dbc):
    return strict(dbc)


@pytest.fixture(scope="module", params=["cantools", "canmatrix"])
def peer(request, dbc, database):
    """Decodes a frame to ``{signal: (value, its name in the value table)}``."""

    def by_cantools(can_id, data):
        frame = f"{can_id:X}#{data.hex()}"
        names = decode(database, frame, names=True)
        return {name: (value, names[name]) for name, value in decode(database, frame).items()}

    def by_canmatrix(can_id, data):
        frame = frames.frame_by_id(ArbitrationId(can_id))
        signals = frame.decode(data.ljust(frame.size, b"\0"))
        return {name: (float(signal.phys_value), signal.named_value) for name, signal in signals.items()}

    if request.param == "cantools":
        return by_cantools
    frames = matrix(dbc)
    return by_canmatrix


def assert_shows(signals, field, data):
    value, (number, name) = field.decode(data), signals[field.name]
    if field.type == "time":
        size, unit = signals[f"{field.name}_step"][1].split()
        assert number * int(size) * SECONDS[unit] == pytest.approx(value, rel=1e-9), field.name
    elif field.type == "enum":
        assert name == value, field.name
    elif field.type == "action":
        assert (number == field.trigger) == value, field.name
    else:
        assert number == pytest.approx(+value, rel=1e-6 if field.type == "float" else 1e-12), field.name


def text_of(parts, name):
    parts = sorted(parts, key=lambda signals: signals[f"{name}_part"][1])
    codes = [part.get(f"{name}_char{n}", (0,))[0] for part in parts for n in range(1, 7)]
    return bytes(map(int, codes)).split(b"\0")[0].decode()


def test_the_plant_has_every_series(plant):
    ours = set(series_names()) - {"ACME"}  # the example plug-in may be installed
    assert {device.model.series for device in plant.devices.values()} == ours


@pytest.mark.parametrize("name", EA_DEVICES)
def test_every_ea_object_decodes_as_our_codec_does(plant, peer, name):
    device, chance = plant.devices[name], random.Random(1)
    ids = ea_ids(device)
    for item in list(device.model.objects) * 3:
        data = item.encode({field.name: some_value(field, chance) for field in item.fields})
        for kind, can_id in [("reply", ids.reply)] * item.readable + [("write", ids.write)] * item.writable:
            frames = encode_frames(Message(kind, item.number, data), is_string=item.is_string)
            parts = [peer(can_id, frame) for frame in frames]
            assert parts[0]["object_number"] == (item.number, item.name)
            if item.is_string:
                assert text_of(parts, item.name) == item.fields[0].decode(data)
                continue
            for field in item.fields:
                if kind == "reply" or field.writable:
                    assert_shows(parts[0], field, data)


def test_every_ve3puid_entry_decodes_from_sdo_as_our_codec_does(plant, peer):
    chance = random.Random(2)
    for item in plant.devices["kniel"].model.objects:
        if item.is_string:
            continue
        data = item.encode({field.name: some_value(field, chance) for field in item.fields})
        place = item.number.to_bytes(2, "little") + bytes([item.subindex])
        for can_id, command in [(0x581, 0x43)] * item.readable + [(0x601, 0x23)] * item.writable:
            frame = bytes([command | (4 - item.length) << 2]) + place + data.ljust(4, b"\xaa")
            for field in item.fields:
                assert_shows(peer(can_id, frame), field, data)


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        # programming guide 1.9.1
        ("0DE#361010", {"remote": 1, "remote_mask": 1, "output_mask": 0}),
        ("0DF#361010", {"remote": 1, "output": 0}),
        # 1.8 and 3.7, as CAN frames
        ("0DF#4764001E005000", {"voltage": 80, "current": 30, "power": 2400}),
        ("0DF#FF09", {"object_number": 255, "error_code": 9}),
        # 3.4.1: 75 ms, 5 s and 22 h 10 min
        ("24A#5C62EE", {"rise_time": 750, "rise_time_step": 6}),
        ("24A#5A41F4", {"pulse_a_width": 500, "pulse_a_width_step": 4}),
        ("24B#40C532", {"battery_time": 1330}),
        # Kniel's manual, 3.5.5.5
        ("601#4001200100000000", {"sdo_index": 0x2001, "sdo_subindex": 1}),
        ("581#4F0120011D000000", {"bank": 29}),
        ("601#2302220110270000", {"voltage_set": 10}),
        ("601#2F00200101000000", {"output": 1}),
        ("601#2310100173617665", {"store_all": 0x65766173}),
        # 3.5.5.1 to 3.5.5.6
        ("000#0100", {"nmt_command": 1, "nmt_node_id": 0}),
        ("081#0010010500000000", {"error_code": 0x1000, "overvoltage": 1, "power_fail": 0}),
        ("201#011D", {"output": 1, "bank": 29}),
        ("301#10270000", {"voltage_set": 10}),
        ("401#48E80100", {"current_set": 125}),
        ("181#110004004000", {"output_state": 1, "overvoltage": 1, "voltage_protection_high_flag": 1}),
        ("281#E02E000010270000", {"voltage": 12, "voltage_set": 10}),
        ("381#E803000088130000", {"current": 1, "current_set": 5}),
        ("481#E02E0000", {"power": 12}),
        ("701#7F", {"nmt_state": 127}),
    ],
)
def test_frames_of_the_manuals(database, frame, expected):
    values = decode(database, frame)
    assert {name: values[name] for name in expected} == expected


def test_actual_values_example_of_guide_section_3_3_3(tmp_path):
    database = database_of(tmp_path, {"load": EA_DEVICES["el9000"]})
    assert decode(database, "20B#47") == {"object_number": 71}
    expected = {"object_number": 71, "voltage": 80, "current": 20, "power": pytest.approx(1600, abs=0.1)}
    assert decode(database, "20B#4764000A0042AA") == expected


def test_an_sdo_abort_or_confirmation_shows_no_value(database):
    assert decode(database, "581#8000200122000008") == {
        "sdo_command": 0x80,
        "sdo_index": 0x2000,
        "sdo_subindex": 1,
        "sdo_abort_code": 0x08000022,
    }
    assert "voltage_set" not in decode(database, "581#6002220100000000")


def test_signals_carry_unit_range_and_their_object_s_length(database):
    signal = database.get_message_by_name("ps8000_set").get_signal_by_name("ovp_threshold")
    assert (signal.unit, signal.minimum, signal.maximum) == ("V", 0, 71.5)
    lengths = {name: attribute.value for name, attribute in signal.dbc.attributes.items()}
    assert lengths == {"ObjectLength": 2, "ObjectDLC": 3}
    assert signal.comment


def test_senders_receivers_and_bus_attributes(database):
    both_ways = database.get_message_by_name("psi9000_query_reply")
    assert set(both_ways.senders) == both_ways.receivers == {"Host", "psi9000"}
    assert database.get_message_by_name("ps8000_reply").senders == ["ps8000"]
    assert database.get_message_by_frame_id(0x6D0).receivers == {"psi8000", "ps8000"}
    assert (database.buses[0].name, database.buses[0].baudrate) == ("can0", 500000)
    assert database.dbc.attributes["BusType"].value == "CAN"


def test_a_broadcast_is_in_percent_only_where_ratings_differ(tmp_path):
    devices = {
        "a": 'model = "PSI 9080-100"\nrid = 5\nnode = 1',
        "b": 'model = "PSI 9080-050"\nrid = 5\nnode = 2',
    }
    database = database_of(tmp_path, devices)
    message = database.get_message_by_frame_id(0x140)
    assert [message.get_signal_by_name(name).unit for name in ("voltage_set", "current_set")] == ["V", "%"]
    assert decode(database, "140#323200")["voltage_set"] == 40
    assert decode(database, "140#333200")["current_set"] == 50
    assert decode(database, "141#47", names=True) == {"object_number": "actual_values"}


def test_the_plant_s_power_unit_reaches_the_pdo(tmp_path):
    database = database_of(tmp_path, {"kniel": KNIEL + '\npower_unit = "100mW"'})
    assert decode(database, "481#78000000") == {"power": 12}


def test_our_own_check_finds_nothing(dbc, tmp_path):
    (tmp_path / "can0.dbc").write_bytes(dbc)
    assert check_file(tmp_path / "can0.dbc") == []


def test_a_user_s_own_list(tmp_path):
    (tmp_path / "bci.toml").write_text(
        'format = 1\nseries = "BCI 800 R"\ninclude = ["ea-base"]\nid_systems = { old = {} }\n'
        '[[object]]\nnumber = 99\naccess = "rw"\nlength = 2\n'
        'fields = [{ name = "a_charge_voltage_with_a_very_long_name", type = "percent", of = "voltage" }]\n'
    )
    keys = (
        'object_list = "bci.toml"\nnominal = { voltage = 16, current = 20, power = 320 }\nrid = 1\nnode = 1'
    )
    values = decode(database_of(tmp_path, {"charger": keys}), "042#633200")
    assert values["a_charge_voltage_with_a_very_long_name"] == 8


def test_a_node_of_another_make_joins_the_bus_and_its_pdos_can_collide(plant, tmp_path):
    (tmp_path / "drive.eds").write_bytes(plant_files(plant)["kniel.eds"])
    drive = 'eds = "drive.eds"\nnode_id = 4'
    database = database_of(tmp_path, {"drive": drive})
    assert decode(database, "284#E02E000010270000") == {"voltage_raw": 12000, "voltage_set_raw": 10000}
    with pytest.raises(InputError, match=r"plant.toml:\d+: psu uses CAN ID 0x284, which is drive's TPDO2"):
        database_of(tmp_path, {"drive": drive, "psu": 'model = "PS 8065-10"\nbase_id = 0x284'})


def test_public_dictionaries_convert_to_a_strict_dbc(public):
    paths = [path for kind in ("eds", "xdd") for path in (public / kind).iterdir() if path.suffix != ".tsv"]
    assert len(paths) > 30
    for path in paths:
        if path.stat().st_size < 20_000:
            (dbc,) = convert_file(path, "dbc", read_dictionary(path).node_id or 5)[0].values()
            assert strict(dbc).get_message_by_frame_id(0).name == "NMT", path
