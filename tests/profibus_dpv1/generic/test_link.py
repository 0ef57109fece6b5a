"""dp:// against simulated slaves of another vendor."""

import time

import pytest

import fieldbus
import gsd
from fieldbus.links.address import parse_url
from profibus_dpv1 import Master
from profibus_dpv1.decoder import Decoder
from profibus_dpv1.dp.fdl import Reply
from profibus_dpv1.dp.requester import Requester
from profibus_dpv1.dp.services import Sap
from profibus_dpv1.generic.importer import GsdImporter, slave_model
from profibus_dpv1.ifpb1.stand_in import stand_in_gsd
from profibus_dpv1.sim.slave import Slave
from tests.profibus_dpv1.bench_line import eventually
from tests.profibus_dpv1.generic.conftest import DEVICE, IO_GSD

RUNNING, WAITING = "in data exchange", "waiting for parameters"


@pytest.fixture(autouse=True)
def short_listening(monkeypatch):
    monkeypatch.setattr(Requester.__init__, "__defaults__", (2, 0.01))


@pytest.fixture
def rack(fieldbus_sim, write_plant):
    """The plant's slave in the simulator, its URL, and a plant that points at it."""
    virtual = fieldbus.virtual_device(slave_model(fieldbus.load_plant(write_plant()).device("io")))
    url = fieldbus_sim.serve(virtual, "dp", address=8, bus="dp")
    return virtual, url, write_plant(bus=f'port = "{parse_url(url).target}"\nslot_time = 0.25')


def outputs_seen(virtual):
    seen = []
    virtual.write_listeners.append(lambda values: seen.append(virtual.outputs.hex(" ")))
    return seen


def leave_running(url, virtual, address, watchdog):
    """As a master that has set outputs and is then cut off."""
    master = Master.open(parse_url(url).target, address=address, slot_time=0.25)
    master.add(8, virtual.model.set_prm(watchdog), virtual.model.configuration.chk_cfg, b"\x81\0\0\0\x07")
    master._stations.clear()
    master.close()


def test_reading_gives_real_units_and_keeps_the_outputs_clear(rack, cli):
    virtual, url, plant = rack
    virtual.inputs = bytes.fromhex("FF38 0001")
    seen, lines = outputs_seen(virtual), []
    assert cli("get", "io", "temperature", "slot1_in1", "lamp", "-p", plant, "--json").json == {
        **{"temperature": -20, "slot1_in1": 1, "lamp": False}
    }
    with fieldbus.connect(url, trace=lines.append) as io:
        assert virtual.state == WAITING
        virtual.poke(temperature=21.5)
        assert io.read() == {"temperature": 21.5, "slot1_in0": 215, "slot1_in1": 1}
        assert (virtual.state, virtual.is_clear, virtual.parameters.hex()) == (RUNNING, True, "c0000001a102")
    exchanges = [line for line in lines if "Data_Exchange, outputs" in line or "Global_Control" in line]
    assert "0 -> 8: Global_Control for all groups: clear" in exchanges[0]
    assert "outputs: none: lamp = off" in exchanges[1] and seen == []


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["lamp=on"], 1, "--yes"),
        (["slot1_index3=01"], 1, "--yes"),
        (["valve=10.01", "-y"], 2, "outside its range, -10 to 10 V"),
        (["slot2_out0=256", "-y"], 2, "outside its range"),
        (["temperature=1", "-y"], 2, "read-only"),
        (["lamp=on", "slot2_out0=2", "-y"], 2, "share bits"),
        (["output=off"], 2, "output"),
    ],
)
def test_a_refused_write_does_not_even_start_the_slave(rack, cli, arguments, status, words):
    result = cli("set", "io", *arguments, "-p", rack[2], "--trace")
    assert result.status == status and words in result.err
    assert "Set_Prm" not in result.err and "Data_Exchange" not in result.err


def test_set_writes_in_one_telegram_and_says_what_happens_at_its_end(rack, cli):
    virtual, _, plant = rack
    seen = outputs_seen(virtual)
    result = cli("set", "io", "horn=on", "valve=-2.5V", "-y", "-p", plant, "--json", "--trace")
    assert result.json == {"horn": True, "valve": -2.5}
    assert seen == ["80 00 00 ff 06", "00 00 00 00 00"] and virtual.state == WAITING
    assert "Rd_Outp, outputs: 80 00 00 FF 06" in result.err
    assert "When this command ends, which is now, its outputs return to the clear state" in result.err


def test_hold_keeps_the_outputs_and_notices_their_loss(rack, cli, fieldbus_sim):
    virtual, _, plant = rack
    began = time.perf_counter()
    assert cli("set", "io", "lamp=on", "-y", "--hold", "300ms", "-p", plant).status == 0
    assert time.perf_counter() - began > 0.3 and not virtual.get("lamp")
    later = fieldbus_sim.loop.call_later
    virtual.write_listeners.append(lambda values: values["lamp"] and later(0.3, virtual.power_cycle))
    result = cli("set", "io", "lamp=on", "-y", "--hold", "60s", "-p", plant)
    assert result.status == 1 and not virtual.get("lamp")
    assert "keeps these values by itself" in cli("set", "sim://PSI 9080-100", "output=on", "--hold", "1s").err


def test_a_write_keeps_the_other_outputs_and_a_second_reader_changes_none(rack):
    virtual, url, _ = rack
    with fieldbus.connect(url) as io:
        io.set(lamp=True, consent=True)
        assert io.set(horn=True, slot3_out0=513, consent=True).unconfirmed == ()
        seen = outputs_seen(virtual)
        with fieldbus.connect(url) as reader:
            assert reader.read("slot2_out0", "temperature") == {"slot2_out0": 0x81, "temperature": 0}
        assert (virtual.outputs.hex(" "), virtual.is_clear, seen) == ("81 02 01 00 00", False, [])


def test_outputs_do_not_come_back_by_themselves_after_a_restart(rack, caplog):
    virtual, url, _ = rack
    with fieldbus.connect(url) as io:
        io.set(lamp=True, consent=True)
        starts = io.link._claim.station.starts
        virtual.power_cycle()
        eventually(lambda: io.link._claim.station.starts > starts and io.get("lamp") is False)
        assert (virtual.outputs, virtual.is_clear) == (bytes(5), True)
        io.set(horn=True, consent=True)
        assert virtual.get("slot2_out0") == 0x80
    assert "Its outputs stay clear until they are set again" in caplog.text


@pytest.mark.parametrize(("master", "watchdog"), [(2, None), (2, 600), (0, None)])
def test_another_masters_slave_is_read_without_disturbing_it(rack, master, watchdog):
    virtual, url, _ = rack
    leave_running(url, virtual, master, watchdog)
    virtual.poke(temperature=5)
    with fieldbus.connect(url) as io:
        assert io.read("temperature", "horn", "diagnosis") == {
            "temperature": 5,
            "horn": True,
            "diagnosis": "no fault",
        }
        with pytest.raises(fieldbus.DeviceError, match="belongs to another master"):
            io.get("slot1_index1")
        if master:
            with pytest.raises(fieldbus.DeviceError, match="locked by master 2"):
                io.set(lamp=False, consent=True)
    other_modules = pytest.raises(fieldbus.DeviceError, match="configuration 51 20 61, not 51 20 61 10")
    with fieldbus.connect(url.replace("2%20AO", "2%20AO,8%20DI")) as io, other_modules:
        io.get("temperature")
    assert (virtual.state, virtual.outputs.hex()) == (RUNNING, "8100000007")


def test_reading_does_not_feed_the_watchdog_of_a_killed_program(rack):
    virtual, url, _ = rack
    leave_running(url, virtual, 0, 600)
    with fieldbus.connect(url) as io:
        assert io.get("horn") is False


def test_the_watchdog_clears_the_outputs(rack):
    virtual, url, _ = rack
    seen = outputs_seen(virtual)
    leave_running(url, virtual, 2, 0.5)
    eventually(lambda: virtual.state == WAITING)
    assert seen[-2:] == ["81 00 00 00 07", "00 00 00 00 00"]


def test_a_slave_without_rd_outp_is_reported_as_unconfirmed(rack, monkeypatch, caplog):
    serve = Slave._serve
    refusing = lambda self, f: f.reply(Reply.SAP_NOT_ACTIVE) if f.dsap == Sap.Rd_Outp else serve(self, f)  # noqa: E731
    monkeypatch.setattr(Slave, "_serve", refusing)
    with fieldbus.connect(rack[1]) as io:
        assert io.set(lamp=True, consent=True).unconfirmed == ("lamp",)
        assert rack[0].get("lamp") and "does not offer Rd_Outp" in caplog.text


def test_records_by_slot_and_index(rack, cli):
    virtual, url, plant = rack
    virtual.records[1, 3] = b"\x01\xfe"
    assert cli("get", "io", "slot1_index3", "-p", plant, "--json").json == {"slot1_index3": "01 FE"}
    assert cli("set", "io", "slot2_index200=0A 0b", "-y", "-p", plant).status == 0
    with fieldbus.connect(url) as io:
        assert io.read_object(2, 200) == b"\x0a\x0b"
        with pytest.raises(fieldbus.SafetyError):
            io.write_object(0, b"\x07", 1)
        io.write_object(0, b"\x07", 1, consent=True)
        with pytest.raises(fieldbus.DeviceError, match="invalid slot"):
            io.get("slot9_index1")
        with pytest.raises(fieldbus.InputError, match="up to 64 bytes"):
            io.set(slot1_index1=bytes(65), consent=True)
        assert virtual.is_clear
    assert virtual.records == {(1, 3): b"\x01\xfe", (2, 200): b"\x0a\x0b", (0, 1): b"\x07"}


def test_diagnosis_comes_in_the_files_words(rack, cli):
    virtual, url, plant = rack
    virtual.raise_alarm("station too hot")
    virtual.raise_alarm("Load voltage missing")
    virtual.raise_alarm("Sensor supply overloaded", slot=3, channel=1)
    channel = "module 2 (slot 3, 2 AO), output channel 1: Sensor supply overloaded"
    text = f"Load voltage missing; Station too hot; {channel}"
    assert cli("get", "io", "diagnosis", "-p", plant, "--json").json == {"diagnosis": text}
    with fieldbus.connect(url) as io:
        assert [alarm.meaning for alarm in io.alarms()] == text.split("; ")
        virtual.clear_alarm()
        assert io.read("alarms", "diagnosis") == {"alarms": [], "diagnosis": "no fault"}
    with pytest.raises(fieldbus.InputError, match="Did you mean 'Station too hot'"):
        virtual.raise_alarm("station hot")


@pytest.mark.parametrize(
    ("ident", "user_data", "config", "words"),
    [
        (0x0E11, "40 00 00 00 A1 00", "51 20 61", "its ident is 0x0E10"),
        (0x0E10, "40 00 00 00 A1", "51 20 61", "refuses the parameters"),
        (0x0E10, "40 00 00 00 A1 03", "51 20 61", "refuses the parameters"),
        (0x0E10, "40 00 00 00 A2 00", "51 20 61", "refuses the parameters"),
        (0x0E10, "40 00 00 00 A1 00", "51 61 20", "refuses the configuration"),
    ],
)
def test_the_simulated_slave_refuses_what_a_real_one_does(rack, ident, user_data, config, words):
    refusal = pytest.raises(fieldbus.DeviceError, match=words)
    with Master.open(parse_url(rack[1]).target, slot_time=0.25) as master, refusal:
        master.add(8, gsd.SetPrm(ident, 1, bytes.fromhex(user_data)), bytes.fromhex(config))
    assert rack[0].state == WAITING


def test_a_slave_whose_modules_were_left_open_takes_any_of_its_file(fieldbus_sim):
    virtual = fieldbus.virtual_device(GsdImporter().load(IO_GSD))
    url = fieldbus_sim.serve(virtual, "dp").partition("&modules")[0]
    with fieldbus.connect(f"{url}&modules=8 DI,8 DO") as io:
        io.set(slot2_out0=5, consent=True)
        assert virtual.get("slot2_out0") == 5
    with fieldbus.connect(f"{url}&modules=0x13") as io:
        assert "configuration fault" in io.get("diagnosis")


def test_another_ident_is_refused_before_anything_is_written(rack, tmp_path):
    (tmp_path / "io.gsd").write_text(IO_GSD.read_text().replace("0x0E10", "0x0E11"))
    with pytest.raises(fieldbus.DeviceError, match=r"has ident 0x0E10, but .* is for 0x0E11"):
        fieldbus.connect(rack[1])


def test_a_card_shares_the_line_and_keeps_its_limits_when_its_url_names_a_gsd(
    rack, fieldbus_sim, cli, tmp_path
):
    virtual, url, plant = rack
    card_url = fieldbus_sim.serve("PSI 9080-100", "dp", address=5, bus="dp", cycle=0.01)
    with fieldbus.connect(url) as io, fieldbus.connect(card_url) as psu:
        io.set(lamp=True, consent=True)
        psu.set(remote=True, voltage_set=40)
        assert virtual.get("lamp")
    (tmp_path / "card.gsd").write_bytes(stand_in_gsd())
    psu = '[device.psu]\nmodel = "PSI 9080-100"\nbus = "dp"\naddress = 5\nlimits = { voltage_set = 10 }\n'
    plant.write_text(plant.read_text("utf-8") + psu, "utf-8")
    result = cli("set", f"{card_url}&gsd={(tmp_path / 'card.gsd').as_posix()}", "voltage_set=20", "-p", plant)
    assert "above the plant's limit" in result.err


def test_the_decoder_gives_values_only_for_the_plants_modules(write_plant):
    plant = fieldbus.load_plant(write_plant(DEVICE))
    decoder = Decoder.for_bus(plant, plant.buses["dp"])
    exchange = bytes.fromhex(
        "68 08 08 68 08 02 7D 01 00 00 00 64 EC 16 68 07 07 68 02 08 08 FF 38 00 01 4A 16"
    )
    request, reply = decoder.feed(exchange)
    assert (request.device, request.values["lamp"], request.values["valve"]) == ("io", True, 1)
    assert reply.shown()["temperature"] == "-20 °C"
    [check] = decoder.feed(bytes.fromhex("68 08 08 68 88 82 5D 3E 3E 51 61 20 B5 16"))
    assert check.is_fault and [event.values for event in decoder.feed(exchange)] == [{}, {}]
