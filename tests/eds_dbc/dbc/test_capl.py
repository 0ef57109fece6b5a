"""The CAPL include, run as C. That checks its arithmetic and frames, not that Vector's compiler takes it."""

import ctypes
import random
import subprocess

import pytest

from eds_dbc.export import plant_files
from fieldbus.ea.can.codec import encode_frames
from fieldbus.ea.can.groups import ea_ids
from fieldbus.ea.messages import Message
from tests.eds_dbc.plants import EA_DEVICES, plant_of, some_value

CAPL_IN_C = """
#include <stdio.h>
#include <string.h>
typedef unsigned int dword;
typedef unsigned long long qword;
typedef struct { int can, id, dlc; unsigned char data[8]; } message;
#define byte(n) data[n]
#define write(...) (void)0
char sent[200];
static void output(message m) {
  sprintf(sent + strlen(sent), " %03X#", m.id);
  for (int i = 0; i < m.dlc; i++) sprintf(sent + strlen(sent), "%02X", m.data[i]);
}
"""
OWN_LIST = """
series = "Own"
[[object]]
number = 9
access = "rw"
length = 3
fields = [
  { name = "heat", type = "uint", offset = -40 },
  { name = "trim", type = "int", byte = 1, size = 2, factor = 0.1, offset = -5, unit = "V" },
]
"""
LIMITED = {
    "small": 'model = "PSI 9080-050"\nrid = 5\nnode = 1\nlimits = { current_set = 10 }',
    "own": 'object_list = "own.toml"\nrid = 6\nnode = 1\nnominal = { voltage = 8, current = 1, power = 8 }',
    "large": 'model = "PSI 9080-100"\nrid = 5\nnode = 2',
    "load": 'model = "EL 9080-200"\nrid = 4\nnode = 2\nlimits = { resistance_set = 5 }',
}


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    folder = tmp_path_factory.mktemp("capl")
    (folder / "own.toml").write_text(OWN_LIST)
    return plant_of(folder, EA_DEVICES | LIMITED)


@pytest.fixture(scope="module")
def call(plant, program):
    """Calls a function of the include, and gives the frames that it sent."""
    capl = plant_files(plant)["can0.cin"].decode("cp1252").replace("\r\n", "\n")
    assert "NOT COMPILED IN VECTOR'S TOOLS" in capl
    source = capl.replace("variables\n{", "").replace("= 1;\n}", "= 1;", 1).replace("message * ", "message ")
    path = plant.path.with_name("capl.so")
    command = [program("cc"), "-shared", "-fPIC", "-Wall", "-Werror", "-xc", "-", "-o", path]
    subprocess.run(command, input=(CAPL_IN_C + source).encode(), check=True)
    library = ctypes.CDLL(str(path))
    sent = (ctypes.c_char * 200).in_dll(library, "sent")

    def run(name, *values):
        kinds = {float: ctypes.c_double, int: ctypes.c_long, bytes: ctypes.c_char_p}
        sent.value = b""
        status = getattr(library, name)(*(kinds[type(value)](value) for value in values))
        assert status == bool(sent.value)
        return sent.value.decode().split()

    return run


def argument(field, value):
    if field.type == "string":
        return value.encode()
    return float(value) if field.unit else field.to_raw(value)


@pytest.mark.parametrize("name", EA_DEVICES)
def test_every_function_sends_what_our_codec_sends(plant, call, name):
    ids, chance = ea_ids(plant.devices[name]), random.Random(3)
    for item in list(plant.devices[name].model.objects) * 5:
        assert call(f"{name}_query_{item.name}") == [f"{ids.query:03X}#{item.number:02X}"]
        fields = [field for field in item.fields if field.writable]
        for title, chosen in [(f.name, [f]) for f in fields] if item.masked else [(item.name, fields)]:
            if not chosen:
                continue
            values = {field: some_value(field, chance) for field in chosen}
            data = item.encode({field.name: value for field, value in values.items()})
            frames = encode_frames(Message("write", item.number, data), is_string=item.is_string)
            arguments = [argument(f, value) for f, value in values.items() if f.type != "action"]
            assert call(f"{name}_set_{title}", *arguments) == [
                f"{ids.write:03X}#{f.hex().upper()}" for f in frames
            ]


def test_examples_of_the_guide_sections_1_9_1_and_3_4_1(call):
    assert call("psi9000_set_remote", 1) == ["0DE#361010"]
    assert call("el9000_query_actual_values") == ["20B#47"]
    assert call("el9000_set_rise_time", 0.075) == ["20A#5C62EE"]


@pytest.mark.parametrize(
    "arguments",
    [
        ("large_set_voltage_set", 80.01),
        ("large_set_voltage_set", -0.01),
        ("large_set_voltage_set", float("nan")),
        ("large_set_output", 2),
        ("large_set_function_command", 3),
        ("large_set_user_text", b"sixteen letters!"),
        ("small_set_current_set", 10.01),
        ("small_set_preset1_ui", 5.0, 10.01),
        ("small_set_sequence1_point1", 1.0, 5.0, 10.01),
        ("can0_broadcast_140_set_current_set", 20.01),
        ("load_set_level_a_resistance", 1.0),
    ],
)
def test_a_value_outside_the_range_or_the_plant_s_limit_sends_nothing(call, arguments):
    assert call(*arguments) == []


def test_a_broadcast_takes_percent_up_to_the_tightest_limit(call):
    assert call("can0_broadcast_140_set_current_set", 20.0) == ["140#331400"]
    assert call("can0_broadcast_140_query_state") == ["141#46"]


@pytest.mark.parametrize(("heat", "trim"), [(-40.0, -3281.8), (0.0, -6.04), (215.0, 3271.7)])
def test_sign_and_offset_give_the_bytes_of_our_codec(plant, call, heat, trim):
    data = plant.devices["own"].model.objects.at(9).encode({"heat": heat, "trim": trim})
    assert [frame[4:] for frame in call("own_set_heat", heat, trim)] == ["09" + data.hex().upper()]
