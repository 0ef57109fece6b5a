"""dp:// against simulated cards, beyond the scenarios that all links share."""

import socket
import time

import pytest

import fieldbus
from fieldbus.links.address import Address, parse_url
from profibus_dpv1 import Master
from profibus_dpv1.dp import fdl
from profibus_dpv1.dp.requester import OtherMasterError
from profibus_dpv1.scan import live_list
from tests.profibus_dpv1.bench_line import eventually
from tests.profibus_dpv1.ifpb1.test_map import GERMAN


@pytest.fixture
def serve(fieldbus_sim):
    def start(model="PSI 9080-100", **options):
        virtual = fieldbus.virtual_device(model)
        return virtual, fieldbus_sim.serve(virtual, "dp", **{"cycle": 0.01, **options})

    return start


def connect_raw(url):
    host, port = parse_url(url).target.removeprefix("socket://").split(":")
    return socket.create_connection((host, int(port)), timeout=20)


def test_a_write_is_confirmed_at_the_cards_real_pace(fieldbus_sim):
    virtual = fieldbus.virtual_device("PSI 9080-100")
    with fieldbus.connect(fieldbus_sim.serve(virtual, "dp")) as psu:
        assert psu.link.confirm_time >= 3 * 0.66
        assert psu.set(remote=True, voltage_set=40).unconfirmed == ()
        assert virtual.get("voltage_set") == 40


def test_the_guides_bytes_go_over_the_line(serve):
    lines = []
    with fieldbus.connect(serve()[1], trace=lines.append) as psu:
        psu.set(remote=True, voltage_set=40)
    assert any("5F 03 06 02 10 10" in line for line in lines)
    assert any("5F 03 07 02 32 00" in line and "voltage_set = 40 V" in line for line in lines)


def test_a_refusal_goes_to_the_write_that_caused_it(serve):
    virtual, url = serve()
    with fieldbus.connect(url) as psu:
        for values in ({"voltage_set": 5}, {"voltage_set": 0}):
            with pytest.raises(fieldbus.DeviceError, match="no permission") as raised:
                psu.set(**values)
            assert raised.value.code == 0x09
            assert "MS1" not in str(raised.value)
        virtual.raise_alarm("OV")
        with pytest.raises(fieldbus.DeviceError, match=r"no permission.* or alarm 9"):
            psu.set(voltage_set=5)
        psu.set(remote=True, voltage_set=5)


def test_a_ps_8000s_power_is_unconfirmed_but_its_refusal_is_seen(serve):
    virtual, url = serve("PS 8065-10")
    with fieldbus.connect(url) as psu:
        with pytest.raises(fieldbus.DeviceError, match="no permission"):
            psu.set(power_set=325)
        virtual.raise_alarm("OT")  # its code is also that of a framing error
        assert psu.set(remote=True, power_set=325).unconfirmed == ("power_set",)
        assert virtual.get("power_set") == 325
        with pytest.raises(fieldbus.NotSupportedError, match="the IF-PB1 cannot reach ovp_threshold"):
            psu.get("ovp_threshold")


@pytest.mark.parametrize("options", ["", "&gsd={}", "&modules=condition,actual_values,parameter_channel"])
def test_a_card_with_other_identifier_bytes_by_get_cfg_or_by_its_file(serve, tmp_path, options):
    path = tmp_path / "PBPSA000.GSD"
    path.write_text(GERMAN, "cp1252")
    virtual, url = serve(gsd=str(path))
    virtual.poke(voltage_set=20.0, current_set=5.0, output=True)
    with fieldbus.connect(url + options.format(path.as_posix())) as psu:
        assert psu.read("voltage", "output") == {"voltage": 20, "output": True}


def test_the_wrong_file_for_a_card_is_refused(serve, tmp_path):
    (tmp_path / "a.gsd").write_text(GERMAN, "cp1252")
    with pytest.raises(fieldbus.DeviceError, match=r"refuses the parameters|refuses the configuration"):
        fieldbus.connect(f"{serve()[1]}&gsd={(tmp_path / 'a.gsd').as_posix()}")


def test_without_the_parameter_channel_it_only_watches(serve):
    url = serve()[1] + "&modules=actual_values,condition"
    with pytest.raises(fieldbus.InputError, match="model="):
        fieldbus.connect(url)
    with fieldbus.connect(url + "&model=PSI 9080-100") as psu:
        assert psu.read()["voltage"] == 0
        with pytest.raises(fieldbus.NotSupportedError, match="without its parameter channel"):
            psu.set(remote=True)


def test_several_cards_share_a_line_and_one_restarts(serve):
    (first, first_url), (_, second_url) = serve(bus="a"), serve("PS 8065-10", bus="a")
    with fieldbus.connect(first_url) as psi, fieldbus.connect(second_url) as ps, fieldbus.connect(first_url):
        psi.set(remote=True, current_set=5, output=True)
        starts = psi.link.generation
        first.power_cycle()
        eventually(lambda: psi.link.generation > starts)
        assert psi.read("output", "remote") == {"output": False, "remote": False}
        assert ps.nominal.voltage == 65
        found = live_list(Address("dp", parse_url(first_url).target, {"slot_time": 1}), range(8))
    assert [(each.address, each.is_card) for each in found] == [(5, True), (6, True)]
    assert first.times_switched_on == 1


def test_an_empty_address_is_no_answer(serve):
    with pytest.raises(fieldbus.NoAnswerError, match=r"station 9 .* does not answer"):
        fieldbus.connect(serve()[1].replace("address=5", "address=9").replace("0.25", "0.02"))


def test_a_second_master_keeps_off_the_line(serve):
    url = serve(tcp=True)[1]
    with fieldbus.connect(url) as psu:
        with pytest.raises(OtherMasterError, match="master 0 is active"):
            Master.open(parse_url(url).target, address=1)
        assert psu.get("output") is False


def test_noise_and_cut_frames_do_not_stop_the_simulator(serve):
    with connect_raw(serve(tcp=True)[1]) as line:
        status = fdl.Frame(5, 2, 0x49).to_bytes()
        line.sendall(bytes(range(256)) + status[:-2] + b"\x00\x16" + bytes.fromhex("68 F0 F0 68 85"))
        time.sleep(0.01)
        line.sendall(status)
        assert line.recv(99).hex(" ") == "10 02 05 00 07 16"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "address is missing"),
        ("address=126", "1 to 125"),
        ("address=5&baudrate=115200", "no baud rate 115200"),
        ("address=5&master=5", "master's own"),
        ("address=5&slot_time=0", "slot_time"),
        ("address=5&watchdog=0.001", "watchdog must be"),
        ("address=5&modules=actual", "Did you mean 'actual_values'"),
    ],
)
def test_bad_options(serve, options, cause):
    with pytest.raises(fieldbus.InputError, match=cause):
        fieldbus.connect(f"{serve()[1].partition('?')[0]}?{options}")
