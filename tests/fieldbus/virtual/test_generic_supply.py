"""The virtual supply that any list with the common names gets."""

import pytest

import fieldbus
from fieldbus import RefusalError
from fieldbus.objects.catalogue import model_or_list

VOLTS, AMPS = ('size = 2, factor = 0.01, of = "voltage"', 'size = 2, factor = 0.01, of = "current"')
OBJECTS = [
    ("ro", 20, 'name = "device_type", type = "string"'),
    ("rw", 1, 'name = "remote", type = "bool"'),
    ("rw", 1, 'name = "output", type = "bool"'),
    ("wo", 1, 'name = "acknowledge_alarms", type = "action"'),
    ("rw", 2, f'name = "voltage_set", type = "int", {VOLTS}'),
    ("rw", 2, f'name = "current_set", type = "uint", offset = -20, {AMPS}'),
    (
        "ro",
        4,
        f'name = "voltage", type = "int", {VOLTS}',
        f'name = "current", type = "int", byte = 2, {AMPS}',
    ),
    ("ro", 1, 'name = "regulation", type = "enum", codes = { 0 = "CV", 1 = "CC" }'),
    (
        "rw",
        2,
        'name = "page", type = "uint"',
        'name = "trim", type = "int", byte = 1, multiplexer = "page", multiplexer_values = [0]',
        'name = "fan", type = "uint", byte = 1, multiplexer = "page", multiplexer_values = [1]',
    ),
    ("ro", 1, 'name = "alarms", type = "bool", bit = 0', 'name = "too_hot", type = "bool", bit = 1'),
]
PAGES = 8


@pytest.fixture
def path(tmp_path):
    text = 'series = "DC"\nprotocol = "dc"\nfamily = "generic"\n'
    for number, (access, length, *fields) in enumerate(OBJECTS):
        listed = ", ".join(f"{{ {field} }}" for field in fields)
        text += (
            f'[[object]]\nnumber = {number}\naccess = "{access}"\nlength = {length}\nfields = [{listed}]\n'
        )
    (tmp_path / "dc.toml").write_text(text, encoding="utf-8")
    return tmp_path / "dc.toml"


@pytest.fixture
def supply(path):
    supply = fieldbus.virtual_device(model_or_list(str(path)).rated(voltage=60, current=10))
    supply.load = 4
    return supply


@pytest.fixture
def psu(path):
    with fieldbus.connect(f"sim://{path}?nominal_voltage=60&nominal_current=10&load=4") as psu, psu.remote():
        yield psu


def reason(supply, **values):
    with pytest.raises(RefusalError) as caught:
        supply.put(**values)
    return caught.value.reason


def test_a_device_drives_it_with_either_sign(psu):
    psu.set(voltage_set=12, current_set=5, output=True)
    assert [psu.get(name) for name in ("voltage", "current", "regulation")] == [12, 3, "CV"]
    psu.set(voltage_set=-60)
    assert [psu.get(name) for name in ("voltage", "current", "regulation")] == [-20, -5, "CC"]
    psu.set(output=False)
    assert psu.get("voltage") == 0


def test_a_device_never_gives_one_pages_bits_as_anothers_value(psu):
    psu.set(page=1, fan=200)
    assert psu.get("fan") == 200
    psu.set(fan=7)
    assert (psu.get("page"), psu.get("fan")) == (1, 7)
    with pytest.raises(fieldbus.DeviceError, match="trim"):
        psu.get("trim")


def test_a_plants_limit_binds_a_set_value_of_either_sign(path):
    plant = path.with_name("plant.toml")
    plant.write_text(
        '[device.psu]\nurl = "sim://DC"\nobject_list = "dc.toml"\n'
        "nominal = { voltage = 60, current = 10 }\nlimits = { voltage_set = 24.006 }\n"
    )
    with fieldbus.load_plant(plant).connect("psu") as psu, psu.remote():
        with pytest.raises(fieldbus.InputError, match="plant's limit"):
            psu.set(voltage_set=-30)
        psu.set(voltage_set=-24.006)
        assert psu.get("voltage_set") == -24
        psu.link.virtual.poke(voltage_set=-30)
        with pytest.raises(fieldbus.SafetyError, match="plant's limit"):
            psu.set(output=True)


def test_it_starts_off_at_zero_and_refuses_as_a_device_does(supply):
    assert [supply.get(name) for name in ("output", "current_set", "device_type")] == [False, 0, "DC"]
    assert reason(supply, output=True) == "not_remote"
    assert reason(supply, remote=True, voltage_set=-61) == "too_low"
    assert reason(supply, voltage=1) == "read_only"
    supply.front_panel(local=True)
    assert reason(supply, remote=True) == "local"


def test_an_alarm_keeps_the_output_off_until_it_is_gone_and_acknowledged(supply):
    supply.second_program(output=True)
    supply.raise_alarm("too_hot")
    supply.put(acknowledge_alarms=True)
    supply.clear_alarm()
    assert (supply.get("output"), supply.get("too_hot"), reason(supply, output=True)) == (
        False,
        True,
        "not_enabled",
    )
    supply.put(acknowledge_alarms=True)
    assert (supply.get("output"), supply.get("too_hot")) == (False, False)
    with pytest.raises(fieldbus.InputError, match="too_hot"):
        supply.raise_alarm("OT")


def test_it_comes_back_from_a_power_cut_off_and_local(supply):
    supply.second_program(output=True)
    supply.power_cycle()
    assert (supply.get("output"), supply.get("remote"), supply.times_switched_on) == (False, False, 1)


def test_each_page_of_a_multiplexed_object_keeps_its_value(supply):
    supply.put(remote=True)
    supply.write(PAGES, None, b"\x00\xfe")
    supply.write(PAGES, None, b"\x01\x07")
    assert (supply.read(PAGES), supply.get("trim")) == (b"\x01\x07", -2)
    supply.put(page=0)
    assert supply.read(PAGES) == b"\x00\xfe"
