"""Which device it is, which writes it may get, and what its model lacks."""

import os

import pytest

import fieldbus
from fieldbus.device.identify import Expectation
from fieldbus.links.address import parse_url
from fieldbus.plant.addresses import endpoint_of
from tests.fieldbus.links import MODELS, serve
from tests.fieldbus.rigs import Desk

PSI = MODELS["PSI 9000"]


def likeness(one, other):
    return endpoint_of(one).likeness(endpoint_of(other))


@pytest.mark.parametrize("link", ["serial", "can-old"])
@pytest.mark.parametrize("name", ["PS8065-10", "PSI 8065-10", "NETZTEIL"])
def test_the_class_tells_a_psi_800_r(fieldbus_sim, link, name):
    bench = serve(fieldbus_sim, "PSI 800 R", link)
    bench.virtual.poke(device_type=name)
    with bench.connect() as device:
        assert (device.model.series, device.nominal.voltage, device.mismatch) == ("PSI 800 R", 65, None)
    with bench.connect("model=PS 8065-10") as device:
        assert "it is a PSI 800 R that calls itself" in device.mismatch


@pytest.mark.parametrize(("name", "is_accepted"), [("PS8065-10", True), ("PSI 8065-10", False)])
def test_over_gpib_the_stated_model_tells_a_psi_800_r(fieldbus_sim, name, is_accepted):
    bench = serve(fieldbus_sim, "PSI 800 R", "gpib")
    bench.virtual.poke(device_type=name)
    with bench.connect("" if is_accepted else "nominal_power=650") as device:
        assert (device.model.series == "PSI 800 R", device.mismatch is None) == (is_accepted, is_accepted)


def test_a_ps_8000_has_no_class_and_stays_one():
    assert Desk(MODELS["PS 8000"]).device.model.series == "PS 8000"


def test_a_conflict_that_shows_during_the_request_stops_all_but_off():
    desk = Desk(PSI)
    desk.virtual.put(output=True)
    link, read = desk.device.link, desk.device.link.read_raw

    def read_twice(*request):
        link.address_conflict = "two devices answer at this address"
        return read(*request)

    link.read_raw = read_twice
    with pytest.raises(fieldbus.SafetyError, match="two devices answer"):
        desk.device.set(overvoltage_threshold=40)  # reads the other half of its object first
    with pytest.raises(fieldbus.SafetyError, match="two devices answer"):
        desk.device.set(output=False, voltage_set=1)
    assert desk.writes == ["output = off"]


def test_a_write_block_of_the_plant_stops_all_but_off():
    desk = Desk(PSI, expected=Expectation(write_block="plant.toml:3: limits stands in the bus's table."))
    for write in (
        lambda: desk.device.set(voltage_set=1),
        lambda: desk.device.write_object(200, b"\0", consent=True),
    ):
        with pytest.raises(fieldbus.SafetyError, match=r"plant.toml:3"):
            write()
    desk.device.set(output=False, remote=True)
    assert desk.writes == ["output = off"]


def test_a_model_with_no_power_adjustment_is_asked_for_it_once():
    desk = Desk(MODELS["PSI 8000"])
    desk.virtual.power_adjustment = False
    assert {"voltage_set", "output"} <= desk.device.read().keys()
    desk.lines.clear()
    assert list(desk.device.read_available("voltage_set", "power_set")) == ["voltage_set"]
    assert len(desk.lines) == 2
    with pytest.raises(fieldbus.DeviceError):
        desk.device.get("power_set")


def test_a_read_back_from_object_72_of_a_ps_8000_names_its_doubt():
    desk = Desk(MODELS["PS 8000"])
    link = desk.device.link
    link.can_read = lambda item, field: item.number != 50
    link.write_raw = lambda *request: None
    with pytest.raises(fieldbus.UnconfirmedError, match=r"object 72.*may not follow remote writes"):
        desk.device.set(voltage_set=5)
    with pytest.raises(fieldbus.UnconfirmedError) as caught:
        desk.device.set(current_set=5)
    assert "object 72" not in str(caught.value)


def test_a_live_load_gets_its_levels_then_the_mode_and_then_the_times():
    desk = Desk(MODELS["EL 3000"])
    desk.virtual.poke(pulse_a_current=6, pulse_b_current=3)
    desk.virtual.put(output=True)
    desk.device.set(pulse_a_width=1, level_mode="AB", pulse_b_current=15, pulse_a_current=30, consent=True)
    order = [write.partition(" ")[0] for write in desk.writes]
    assert order == ["pulse_a_current", "pulse_b_current", "level_mode", "pulse_a_width"]
    with pytest.raises(fieldbus.InputError, match="must be above pulse_b_current = 15 A"):
        desk.device.set(pulse_a_current=15)


@pytest.mark.parametrize(
    ("one", "other", "expected"),
    [
        ("ea+tcp://localhost:4001", "EA+serial://socket://127.0.0.1:4001?timeout=1", 2),
        ("ea+tcp://127.0.0.1:4001", "ea+tcp://127.0.0.1:4002", 0),
        ("ea+tcp://127.0.0.1:4001", "ea+tcp://127.0.0.2:4001", 0),
        ("ea+serial://COM10?node=2", r"ea+serial://\\.\com10?baudrate=9600&node=0x02", 2),
        ("ea+serial://COM3?node=2", "ea+serial://COM3?node=3", 0),
        ("ea+serial://COM3?node=2", "ea+serial://COM3?node=0", 1),
        ("ea+can://socketcan/can0?rid=3&node=14", "ea+can://SocketCAN/can0?base_id=0xDC&bitrate=100000", 2),
        ("ea+can://socketcan/can0?rid=3&node=14", "ea+can://socketcan/can0?rid=3&node=15", 0),
        ("ea+can://socketcan/can0?base_id=4", "ea+can://socketcan/can1?base_id=4", 0),
        ("canopen://pcan/PCAN_USBBUS1?node_id=16", "canopen://pcan/PCAN_USBBUS1?node_id=0x10", 2),
        ("canopen://socketcand/a?node_id=1&port=1", "canopen://socketcand/a?node_id=1&port=2", 0),
        ("scpi+visa://GPIB::5", "scpi+visa://gpib0::05::INSTR", 2),
        ("scpi+visa://GPIB0::5::INSTR", "scpi+visa://GPIB0::6::INSTR", 0),
        ("scpi+visa://TCPIP::localhost::INSTR", "scpi+visa://TCPIP0::127.0.0.1::inst0::INSTR", 2),
        (
            "scpi+visa://GPIB0::5::INSTR?adapter=PRLGX-TCPIP0::localhost::1234::INTFC",
            "scpi+visa://GPIB::5::INSTR?adapter=PRLGX-TCPIP::127.0.0.1::INTFC",
            2,
        ),
        ("s7://127.0.0.1?address=5", "s7://127.0.0.1:102/?address=5&db=100", 1),
        ("dp://COM4?address=5", "dp://COM4?address=6", 0),
        ("sim://PSI 9080-100", "sim://psi%209080-100?load=8", 2),
    ],
)
def test_two_spellings_of_an_address(one, other, expected):
    assert (
        likeness(parse_url(one), parse_url(other)) == likeness(parse_url(other), parse_url(one)) == expected
    )


@pytest.mark.skipif(os.name == "nt", reason="needs a symbolic link")
def test_a_link_to_a_port_is_that_port(tmp_path):
    (tmp_path / "by-id").symlink_to(tmp_path / "ttyUSB0")
    urls = [parse_url(f"ve3+serial://{tmp_path / name}") for name in ("by-id", "ttyUSB0")]
    assert likeness(*urls) == 2
