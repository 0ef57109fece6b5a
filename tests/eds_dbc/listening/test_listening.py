"""A plant's device that has a DBC: what is heard, when it turns stale, and that nothing is sent."""

import contextlib
import math
import random
import time
import uuid
from pathlib import Path

import can
import cantools
import pytest

import fieldbus
from eds_dbc.dbc.importer import import_dbcs
from eds_dbc.listening.server import frames_of
from fieldbus import InputError, NoAnswerError, NotSupportedError, load_plant
from fieldbus.clock import unix_time
from fieldbus.device.sampling import Sampler
from fieldbus.sim.create import virtual_device
from fieldbus.sim.simulation import Simulation
from fieldbus_tools.checking import check

BMS = Path(__file__).parents[3] / "examples" / "bms.dbc"
MIXED = """VERSION ""
BU_: A
BO_ 256 Plain: 8 A
 SG_ Little : 3|13@1- (0.25,-10) [0|0] "V" A
 SG_ Big : 21|11@0+ (2,0) [0|0] "" A
 SG_ Real : 32|32@1- (1,0) [0|0] "bar" A
BO_ 2147483904 Long: 8 A
 SG_ Double : 7|64@0- (1,0) [0|0] "" A
BO_ 257 Wide: 64 A
 SG_ Count : 4|64@1+ (1,0) [0|0] "" A
 SG_ Last : 503|16@0- (0.1,0) [0|0] "A" A
BO_ 258 Nested: 4 A
 SG_ Outer M : 0|2@1+ (1,0) [0|0] "" A
 SG_ Inner m1M : 8|2@1+ (1,0) [0|0] "" A
 SG_ Deep m2 : 16|8@1- (1,0) [0|0] "" A
 SG_ Shallow m0 : 16|16@1+ (1,0) [0|0] "" A
SIG_VALTYPE_ 256 Real : 1;
SIG_VALTYPE_ 2147483904 Double : 2;
SG_MUL_VAL_ 258 Inner Outer 1-1;
SG_MUL_VAL_ 258 Deep Inner 0-3;
SG_MUL_VAL_ 258 Shallow Outer 0-0, 2-3;
"""
J1939 = """VERSION ""
BU_: A
BO_ 2364540158 EEC1: 8 A
 SG_ Speed : 24|16@1+ (0.125,0) [0|0] "rpm" A
BO_ 2566841342 Config: 20 A
 SG_ Torque : 144|16@1+ (1,0) [0|0] "Nm" A
BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN","reserved","J1939PG";
BA_DEF_DEF_ "VFrameFormat" "J1939PG";
BA_ "VFrameFormat" BO_ 2364540158 3;
BA_ "VFrameFormat" BO_ 2566841342 3;
"""


def plant_with(folder, files, keys="", channel="none"):
    for name, text in files.items():
        (folder / name).write_text(text)
    bus = f'[bus.can0]\ntype = "can"\nbitrate = 500000\ninterface = "virtual"\nchannel = "{channel}"\n'
    (folder / "plant.toml").write_text(f'{bus}[device.bms]\nbus = "can0"\ndbc = {list(files)!r}\n{keys}\n')
    return folder / "plant.toml"


def until(condition):
    deadline = time.perf_counter() + 10
    while not condition():
        assert time.perf_counter() < deadline
        time.sleep(0.002)


@pytest.fixture
def listen(tmp_path):
    """Gives a device, a function that puts a frame on its bus and waits until it is heard, and that bus."""
    with contextlib.ExitStack() as stack:

        def start(text, keys="timeout = 30"):
            channel, heard = uuid.uuid4().hex, []
            bus = stack.enter_context(can.Bus(channel, "virtual"))
            plant = load_plant(plant_with(tmp_path, {"a.dbc": text}, keys, channel))
            device = stack.enter_context(plant.connect("bms"))
            for listeners in (device.link.hub, device.link.hub.other_frames):
                listeners.subscribe(None, lambda *frame: heard.append(frame))

            def send(can_id, data, extended=False):
                heard.clear()
                bus.send(can.Message(0, can_id, extended, data=data, is_fd=len(data) > 8))
                until(lambda: heard)

            return device, send, bus

        yield start


def fresh(device):
    return {
        name: each.value
        for name, each in device.link.received_values(device.model.objects.default_names).items()
    }


def test_values_agree_with_cantools(listen):
    device, send, _ = listen(MIXED)
    chance = random.Random(1)
    for message in cantools.database.load_string(MIXED).messages * 15:
        data = chance.randbytes(message.length)
        send(message.frame_id, data, message.is_extended_frame)
        for name, value in message.decode(data).items():
            found = device.get(f"{message.name}.{name}")
            assert found == (pytest.approx(value, nan_ok=True) if isinstance(value, float) else value)


def test_the_fields_of_public_files_agree_with_cantools(public):
    compared, chance = 0, random.Random(2)
    for path in sorted(public.rglob("*.dbc"), key=lambda path: path.stat().st_size)[:25]:
        try:
            database = cantools.database.load_file(path, strict=False)
            objects = import_dbcs([path]).objects
        except (cantools.database.UnsupportedDatabaseFormatError, InputError):
            continue
        for message in database.messages:
            if {each.multiplexer_signal for each in message.signals} - {
                None,
                *(s.name for s in message.signals),
            }:
                continue  # cantools loses the signals of a multiplexer that has a long name
            data = chance.randbytes(message.length)
            item = objects.at(message.frame_id | message.is_extended_frame << 31)
            with contextlib.suppress(cantools.database.DecodeError, ValueError):
                expected = message.decode(data, decode_choices=False)
                if item and item.fits(data):
                    found = {name.partition(".")[2]: value for name, value in item.decode(data).items()}
                    assert found == pytest.approx(expected, rel=1e-6, abs=1e-9, nan_ok=True), path
                    compared += len(found)
    assert compared > 100


def test_the_simulated_sender_agrees_with_cantools(tmp_path):
    (tmp_path / "a.dbc").write_text(MIXED)
    sender, database = virtual_device(tmp_path / "a.dbc"), cantools.database.load_string(MIXED)
    wanted = {"Little": -20.25, "Big": 4094, "Real": 1.5, "Double": math.pi, "Count": 2**64 - 1, "Last": -3.2}
    wanted |= {"Deep": -5, "Shallow": 513}
    sender.poke(**wanted)
    seen = {}
    for item in [*sender.objects] * 3:
        seen |= database.get_message_by_name(item.name.split()[0]).decode(sender.next_frame(item))
    assert {name: seen[name] for name in wanted} == wanted
    sender.poke(Big=1e9)
    assert (sender.get("Big"), sender.get("Little")) == (4094, -20.25)


def test_a_short_frame_gives_only_the_signals_that_fit(listen):
    device, send, _ = listen(MIXED, "timeout = 0.4")
    send(256, bytes([0x40, 1, 0xFF]))
    assert fresh(device) == {"Plain.Little": 0}
    send(258, b"")
    assert fresh(device).keys() == {"Plain.Little"}
    time.sleep(0.4)
    send(256, bytes(3))
    with pytest.raises(NoAnswerError, match=r"arrives with 3 bytes, which is too short for Plain\.Big"):
        device.get("plain.big")


def test_each_multiplexed_signal_keeps_the_time_of_its_own_frame(listen):
    device, send, _ = listen(MIXED)
    send(258, bytes([0, 0, 7, 0]))
    send(258, bytes([1, 0, 9, 0]))
    found = device.link.received_values(["Shallow", "Deep"])
    assert (found["Shallow"].value, found["Deep"].value) == (7, 9)
    assert found["Shallow"].time < found["Deep"].time


def test_an_11_bit_and_a_29_bit_id_of_one_number_differ(listen):
    device, send, _ = listen(MIXED)
    send(256, bytes(8), extended=True)
    assert fresh(device) == {"Long.Double": 0}


def test_j1939_goes_by_pgn_and_never_mixes_sources(listen):
    device, send, _ = listen(J1939)
    send(0x18F00400, bytes([0, 0, 0, 0x40, 0x1F, 0, 0, 0]), True)
    assert device.get("EEC1.Speed") == 1000
    send(0x0CF00401, bytes(8), True)
    with pytest.raises(
        NoAnswerError, match=r"source addresses 0x00 and 0x01\. Choose one with source_address"
    ):
        device.get("EEC1.Speed")


def test_of_two_messages_that_differ_only_in_priority_the_frames_own_is_taken(listen):
    slower = 'BO_ 2565866750 Slow: 8 A\n SG_ Load : 0|8@1+ (1,0) [0|0] "%" A\nBA_DEF_ '
    device, send, _ = listen(J1939.replace("BA_DEF_ ", slower) + 'BA_ "VFrameFormat" BO_ 2565866750 3;\n')
    send(0x18F004FE, bytes([7, *bytes(7)]), True)
    assert fresh(device) == {"Slow.Load": 7}


def test_j1939_from_one_source_with_a_multi_packet_message(listen):
    device, send, _ = listen(J1939, "source_address = 1\ntimeout = 30")
    info = device.model.messages[2566841342]
    for source, torque in ((1, 500), (2, 7)):
        send(0x0CF00400 | source, bytes([0, 0, 0, 8 * source, 0, 0, 0, 0]), True)
        frames = [*frames_of(info, bytes(18) + torque.to_bytes(2, "little"), source)]
        assert frames[0] == (0x9CECFF00 | source, bytes.fromhex("20 1400 03 FF E3FE00"))
        for number, data in frames:
            send(number & 0x1FFFFFFF, data, True)
    assert fresh(device) == {"EEC1.Speed": 1, "Config.Torque": 500}


def test_nothing_is_ever_sent(listen, tmp_path, cli):
    device, send, bus = listen(MIXED, "timeout = 0.05")
    send(256, bytes(8))
    Sampler(device, device.model.objects.default_names).read(wait=1)
    with pytest.raises(NotSupportedError, match="only listened to, so nothing is ever sent"):
        device.set(consent=True, **{"Plain.Big": 2})
    for value in ("Plain.Big=2", "output=off"):
        result = cli("set", "-p", tmp_path / "plant.toml", "bms", value, "--yes")
        assert result.status != 0
        assert "nothing is ever sent" in result.err
    assert bus.recv(0) is None


def test_a_simulated_plant_sends_and_a_stopped_message_turns_stale(tmp_path, cli):
    files = {"bms.dbc": BMS.read_text(), "engine.dbc": J1939, "mixed.dbc": MIXED}
    plant = load_plant(plant_with(tmp_path, files, "source_address = 3"))
    with Simulation() as simulation:
        simulated = simulation.serve_plant(plant, tmp_path / "sim.toml")
        sender = simulation.devices["bms"]
        sender.poke(**{"Pack.Current": -12.5, "cell4": 4.2, "State": "fault", "Torque": 9, "Last": 1.5})
        with simulated.connect("bms") as device:
            names = [
                "Pack.Voltage",
                "Pack.Current",
                "Pack.State",
                "Cells.Cell4",
                "Config.Torque",
                "Wide.Last",
            ]
            sampler = Sampler(device, names)
            assert [each.value for each in sampler.read(wait=10).values()] == [13.2, -12.5, 3, 4.2, 9, 1.5]
            result = cli("get", "-p", simulated.path, "bms", "pack.temperature", "--json")
            assert result.json == {"Pack.Temperature": 25}
            sender.stop("Pack")
            until(lambda: sampler.read()["Pack.Voltage"].stale)
            voltage = sampler.samples["Pack.Voltage"]
            assert voltage.value == 13.2
            assert unix_time() - voltage.time >= 0.5
            assert "the message Pack (0x351) has not arrived for 0.5 s" in str(voltage.error)
            until(lambda: not sampler.read()["Cells.Cell4"].stale)
            result = cli("get", "-p", simulated.path, "bms", "--json")
            assert result.json["Cells.Cell4"] == device.read()["Cells.Cell4"] == 4.2
            assert "Pack.Voltage" not in result.json
            assert "Pack (0x351) has not arrived" in result.err
            sender.resume()
            until(lambda: not sampler.read()["Pack.Voltage"].stale)


def test_the_sender_keeps_the_cycle_time():
    with Simulation() as simulation:
        url = simulation.serve(BMS, interface="virtual")
        with can.Bus(url.partition("virtual/")[2].partition("?")[0], "virtual") as bus:
            frames = [bus.recv(5) for _ in range(8)]
        with fieldbus.connect(url) as device:
            assert device.get("StateOfCharge") == 60
    times = [frame.timestamp for frame in frames if frame.arbitration_id == 0x351]
    assert 0.05 < (times[-1] - times[0]) / (len(times) - 1) < 0.5


SUPPLY = '[device.psu]\nmodel = "PSI 9080-100"\nbus = "can0"\nrid = 4\nnode = 1\n'
OTHER = '[device.other]\nbus = "can0"\ndbc = "{}"\n'


@pytest.mark.parametrize(
    ("keys", "severity", "words"),
    [
        (SUPPLY, "error", "psu uses CAN ID 0x100, which is bms's message Plain"),
        (
            OTHER.format("b.dbc"),
            "error",
            "other uses CAN ID 0x100 for its message Plain, which is also bms's",
        ),
        (OTHER.format("b.dbc"), "error", "for its message Long, which is also bms's message Long"),
        (OTHER.format("a.dbc"), "warning", "as does bms, so both show the same values"),
        (OTHER.format("none.dbc"), "error", "other: there is no file"),
        ("node_id = 4", "error", "a device with 'dbc' has no 'node_id'"),
        ('eds = "a.eds"', "error", "has both"),
        ("source_address = 4", "warning", "marks no message as J1939"),
        (
            'values = ["plain.big", "Plain.Litle"]',
            "error",
            "no value 'Plain.Litle'. Did you mean 'Plain.Little'",
        ),
        ('writable = ["Plain.Big"]', "error", "Plain.Big is read-only"),
    ],
)
def test_check_reports(tmp_path, keys, severity, words):
    (tmp_path / "b.dbc").write_text(MIXED)
    findings = check(plant_with(tmp_path, {"a.dbc": MIXED}, keys))
    assert [each.severity for each in findings if words in each.message] == [severity], findings


def test_one_file_may_serve_the_bus_and_a_device(tmp_path, cli):
    path = plant_with(tmp_path, {"a.dbc": MIXED})
    path.write_text(path.read_text().replace("[device.bms]", 'dbc = "a.dbc"\n[device.bms]'))
    assert [each for each in check(path) if each.severity != "info"] == []
    assert cli("export", "-p", path, "-o", tmp_path / "out").status == 0
