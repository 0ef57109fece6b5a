"""EA's serial protocol, against the programming guide's bytes and what public drivers send."""

import contextlib

import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st

import fieldbus
from fieldbus import Measurement
from fieldbus.ea.messages import MessageDecoder
from fieldbus.ea.serial.codec import Noise, TelegramReader, encode_telegram
from tests.fieldbus.scripted import scripted, telegram

QUERY, REPLY = "55 01 47 00 9D", "85 01 47 64 00 1E 00 50 00 01 9F"


def test_actual_values_example_of_guide_section_1_8():
    with scripted("PSI 9080-100", (QUERY, REPLY)) as psu:
        assert psu.measure() == Measurement(voltage=80.0, current=30.0, power=2400.0)


def test_remote_example_of_guide_section_3_3_3():
    state = [(telegram("51 05 46"), telegram(f"81 05 46 {bits} 00")) for bits in ("01", "00")]
    on, off = ("D1 05 36 10 10 01 2C", ""), ("D1 05 36 10 00 01 1C", "")
    with scripted("PSI 9080-100", on, state[0], state[0], off, state[1], node=5) as psu:
        psu.set(remote=True)
        psu.set(remote=False)


def test_error_example_of_guide_section_3_7_goes_to_the_write():
    write = (telegram("D1 07 32 32 00"), "C0 07 FF 09 01 CF")
    script = write, (telegram("51 07 46"), telegram("81 07 46 00 00"))
    with scripted("PSI 9080-100", *script, node=7) as psu, pytest.raises(fieldbus.DeviceError) as caught:
        psu.set(voltage_set=40)
    assert caught.value.code == 9
    assert "object 50 (voltage_set)" in str(caught.value)


@pytest.mark.parametrize(
    "noise", ["00 FF 13", "CF", "85 01 47 64", QUERY, telegram("85 02 47 11 11 11 11 11 11")]
)
def test_noise_an_echo_or_another_node_before_the_reply(noise):
    with scripted("PSI 9080-100", (QUERY, f"{noise} {REPLY}")) as psu:
        assert psu.get("current") == 30


def test_a_late_reply_is_not_handed_to_the_next_request():
    fence = ("53 01 02 00 56", f"{REPLY} {telegram('83 01 02 42 A0 00 00')}")
    fresh = (QUERY, telegram("85 01 47 32 00 00 00 00 00"))
    with scripted("PSI 9080-100", (QUERY, ""), fence, fresh, options="timeout=0.5&retries=1") as psu:
        assert psu.get("voltage") == 40


def test_an_alarm_buffer_that_comes_late_is_kept():
    query, late = "55 01 4D 00 A3", telegram("85 01 4D 01 02 00 00 00 00")
    fence = ("53 01 02 00 56", f"{late} {telegram('83 01 02 42 A0 00 00')}")
    script = (query, ""), fence, (query, telegram("85 01 4D 00 00 00 00 00 00"))
    with scripted("EL 9080-200", *script, options="timeout=0.5") as load:
        with pytest.raises(fieldbus.NoAnswerError, match="Likely causes: a wrong device node"):
            load.alarms()
        assert [alarm.name for alarm in load.alarms()] == ["OT"]


def test_a_ps_2000_b_is_refused():
    refused = pytest.raises(fieldbus.NotSupportedError, match="PS 2000 B")
    with refused, scripted("PS 8065-10", node=0, calls_itself="PS 2042-06B"):
        pass


@contextlib.contextmanager
def wire(url):
    with serial.serial_for_url(
        url.removeprefix("ea+serial://").partition("?")[0], 57600, parity="O", timeout=5
    ) as port:

        def exchange(sent, expected):
            port.write(bytes.fromhex(sent))
            assert port.read(len(bytes.fromhex(expected))).hex(" ") == bytes.fromhex(expected).hex(" ")

        yield exchange


def test_the_simulator_answers_the_guide_and_public_drivers(fieldbus_sim):
    psu = fieldbus.virtual_device("PSI 9080-100")
    url = fieldbus_sim.serve(psu, "ea+serial")
    psu.load = 80 / 30
    with wire(url) as exchange:
        exchange(
            "F1 00 36 10 10 01 47" + "F1 00 32 32 00 01 55" + "7F 00 01 00 80", telegram("81 01 01 31 00")
        )
        assert psu.get("voltage_set") == 40
        psu.put(voltage_set=80, current_set=100, output=True)
        exchange(QUERY, REPLY)
    with wire(url) as exchange:  # a pty refuses a second opening with parity unless the simulator helps
        exchange("75 00 47 00 BC", REPLY)
    with wire(fieldbus_sim.serve("PSI 9080-100", "ea+serial", node=7)) as exchange:
        exchange(telegram("D1 07 32 32 00"), "C0 07 FF 09 01 CF")


@pytest.mark.parametrize(
    ("state", "sent", "code"),
    [
        ({}, "55 01 47 00 00", 0x03),
        ({}, "00", 0x04),
        ({}, telegram("55 02 47"), 0x06),
        ({}, telegram("51 01 C8"), 0x07),
        ({}, telegram("D0 01 32 10"), 0x08),
        ({}, telegram("D5 01 47 00 00 00 00 00 00"), 0x09),
        ({}, "D1 01", 0x0A),
        ({}, telegram("D1 01 32 64 01"), 0x30),
        ({"voltage_limit_low": 10}, telegram("D1 01 32 00 01"), 0x31),
        ({}, telegram("D3 01 27 10 00 80 05"), 0x32),
        ({"output": True}, telegram("D1 01 26 10 00"), 0x33),
        ({}, telegram("D1 01 38 0F 08"), 0x34),
        ({}, telegram("D5 01 61 00 01 00 00 00 00"), 0x36),
        ({"system_link_role": "slave"}, telegram("D1 01 32 10 00"), 0x37),
    ],
)
def test_each_error_code_that_a_host_can_provoke(fieldbus_sim, state, sent, code):
    psu = fieldbus.virtual_device("PSI 9080-100")
    psu.poke(remote=True, **state)
    with wire(fieldbus_sim.serve(psu, "ea+serial")) as exchange:
        exchange(sent, telegram(f"C0 01 FF {code:02X}"))


def test_a_locked_panel_and_a_missing_option():
    with fieldbus.connect("sim://PSI 9080-100") as psu:
        psu.set(remote=True)
        psu.link.virtual.resistance_option = False
        with pytest.raises(fieldbus.DeviceError, match="0x38"):
            psu.set(resistance_set=1)
        psu.link.virtual.panel = "local"
        with pytest.raises(fieldbus.DeviceError, match="0x0F"):
            psu.set(remote=True)


def test_devices_behind_a_gateway_share_its_port_and_split_their_strings(fieldbus_sim):
    gateway = fieldbus_sim.serve("PSI 9080-100", "ea+serial", bus="rack", node=1)
    behind = fieldbus_sim.serve("EL 9080-200", "ea+serial", bus="rack", node=9)
    lines = []
    with fieldbus.connect(gateway) as psu, fieldbus.connect(behind, trace=lines.append) as load:
        load.set(remote=True, user_text="fifteen letters")
        assert (psu.model.name, load.model.name) == ("PSI 9080-100", "EL 9080-200")
    assert (fieldbus_sim.devices[behind].get("user_text"), fieldbus_sim.devices[gateway].get("remote")) == (
        "fifteen letters",
        False,
    )
    assert any(line.startswith("> D6 09 07 FE") for line in lines)


@contextlib.contextmanager
def swapped(model, successor, **state):
    """A device that was connected to one model, and the virtual device that has since taken its port."""
    with fieldbus.Simulation() as first:
        url = first.serve(model, "ea+tcp")
        psu = fieldbus.connect(url)
    with psu, fieldbus.Simulation() as second:
        other = fieldbus.virtual_device(successor)
        other.poke(**state)
        second.serve(other, "ea+tcp", port=url.rpartition(":")[2])
        yield psu, other


def test_a_dropped_link_comes_back_and_notices_another_device():
    with swapped("PSI 9080-100", "PSI 9080-050", current_set=25) as (psu, _):
        assert psu.get("current_set") == 25
        with pytest.raises(fieldbus.SafetyError, match="is now a PSI 9080-050"):
            psu.set(remote=True)


def test_a_write_is_never_the_first_to_reach_another_device():
    with swapped("PSI 9080-050", "PSI 9080-100", remote=True) as (psu, other):
        with pytest.raises(fieldbus.FieldbusError):
            psu.set(current_set=25)  # half of the first one's rating would be 50 A here
        assert other.get("current_set") == 0


def test_silence_names_the_object_that_was_wanted(fieldbus_sim):
    url = fieldbus_sim.serve("PSI 9080-100", "ea+tcp")
    with fieldbus.connect(f"{url}{'&' if '?' in url else '?'}timeout=0.3&retries=1") as psu:
        fieldbus_sim.devices[url].faults.offline = True
        with pytest.raises(fieldbus.NoAnswerError, match="object 50"):
            psu.get("voltage_set")


@given(st.lists(st.binary(max_size=30) | st.just(bytes.fromhex(REPLY)), max_size=8))
def test_no_stream_crashes_the_reader_or_loses_a_byte(chunks):
    reader, decoder = TelegramReader(), MessageDecoder("", fieldbus.find_model("PSI 9080-100").objects)
    found = [item for chunk in chunks for item in reader.feed(chunk)] + reader.feed(b"", ended=True)
    sizes = [len(item.data if isinstance(item, Noise) else encode_telegram(item)) for item in found]
    assert sum(sizes) == sum(map(len, chunks))
    assert all(decoder.decode(item.message).kind for item in found if not isinstance(item, Noise))
