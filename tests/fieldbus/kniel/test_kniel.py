"""The VE3PUID's RS232 command set, against the examples of its manual's section 3.4.3."""

import socket
import threading

import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st

import fieldbus
from fieldbus.kniel import codec
from fieldbus.kniel.server import Interpreter

DIALOGUE = """
ID:TYP? VE3PUID 30.125 | id:xv? 30.000 | ID:XC? 125.000 | ID:XP? 3000 | ID:FW? 01.02.00 | ID:DAT? 2006/06/30
SV? 30 | SC? 125 | SB? 0 | OUT? 0 | DEV:LCK? 0 | LIM:CFG? 0_0_0 | PRT:CFG? 0_0_0 | LIM:VH? 30 | LIM:CH? 125
LIM:VL? 0 | PRT:VH? 30 | PRT:CH? 125 | PRT:PH? 3000 | PRT:PL? 0 | Q:SST? 0.5 | Q:SSB? 0 | Q:AL? 0
SB~1 CER03 | LIM:VH~20 CER03 | PRT:VDL~1 CER03 | Q:SSN~6 CER03 | DEV:MOD~1_1 OK | DEV:MOD? 1_1
LIM:CFG~1_4_0 CER05 | LIM:CFG? 0_0_0 | LIM:CFG~1_2_0 OK | LIM:CFG? 1_2_0 | PRT:CFG~1_4_0 CER05
Q:SLN~1000 CER05 | Q:SLN~2 OK | Q:SSN~6 OK | Q:SSB~30 CER05 | Q:SST~601 CER05 | Q:AS~7 CER05 | Q:AS~2 OK
PRT:PH~2200 OK | PRT:PH? 2200 | PRT:VDL~.1 OK | PRT:VDL? 0.1 | SV~20.50099 OK | DEV:LCK~1 OK | OUT~1 OK
AV? 20.500 | AC? 100.200 | AP? 2054 | DEV:STA? 157 | DEV:MOD~1_1 CER07 | Q:CFG~1 CER07
SV~-1 CER01 | SV~1e3 CER01 | NOPE? CER02 | AV~1 CER02 | DEV:SAV? CER02 | SV CER04 | SB~1.5 CER04 | OUT~1_1 CER04
OUT~0 OK | DEV:SAV OK | SV~1 OK | DEV:RCL OK | SV? 20.5 | DEV:CFM OK | DEV:RST OK | OUT? 0
"""


def test_the_manuals_examples_on_a_plain_serial_port(fieldbus_sim):
    psu = fieldbus.virtual_device("VE3PUID 30.125")
    psu.load = 20.5 / 100.2
    with serial.serial_for_url(
        fieldbus_sim.serve(psu, "ve3+serial").partition("://")[2], 19200, timeout=5
    ) as port:
        for number, pair in enumerate(DIALOGUE.strip().replace("\n", " | ").split(" | ")):
            sent, _, expected = pair.partition(" ")
            port.write(sent.replace("~", " ").encode() + (b"\n", b"\r")[number % 2])
            assert (sent, port.readline()) == (sent, expected.encode() + b"\n")
        psu.raise_alarm("overtemperature")
        port.write(b"DEV:ERR?\nOUT 1\n")
        assert (port.readline(), port.readline()) == (b"3\n", b"CER06\n")


def test_flag_word_follows_the_bit_table():
    flags = codec.parse_reply(fieldbus.find_model("VE3PUID").objects.at(0x2023, 1), "6")
    assert [name for name in flags if flags[name]] == ["voltage_limit_low_flag", "current_limit_high_flag"]


def test_the_link_sends_the_manuals_commands(fieldbus_sim):
    lines = []
    with fieldbus.connect(fieldbus_sim.serve("VE3PUID 30.125", "ve3+serial"), trace=lines.append) as psu:
        psu.set(
            remote=True, current_limit_mode="high", power_protection_high=2200, voltage_set=1.5, save=True
        )
        assert psu.identity().calibration_date == "2006/06/30"
        with pytest.raises(fieldbus.DeviceError, match="CER05") as caught:
            psu.set(sequence_step=7)
        with pytest.raises(fieldbus.NotSupportedError, match="cannot reach heartbeat_time"):
            psu.get("heartbeat_time")
    commands = [line[2:].partition("  ")[0] for line in lines if line.startswith(">") and "?" not in line]
    assert commands == ["DEV:MOD 1_1", "LIM:CFG 0_2_0", "PRT:PH 2200", "SV 1.5", "DEV:SAV", "Q:AS 7"]
    assert caught.value.code == 5


@pytest.mark.parametrize("doubled", range(8))
def test_a_copy_that_comes_after_the_next_request_is_not_its_answer(doubled):
    psu = fieldbus.virtual_device("VE3PUID 30.125")
    psu.poke(voltage_set=12, current_set=5)
    countdown = [-1]

    def serve(listener):
        connection, _ = listener.accept()
        interpreter, copy = Interpreter(psu), b""
        with connection, connection.makefile("rb") as stream:
            for line in stream:
                answer = interpreter.answer(line.decode().strip()).encode() + b"\n"
                if copy:
                    connection.sendall(copy)
                    threading.Event().wait(0.05)
                connection.sendall(answer)
                copy, countdown[0] = answer * (countdown[0] == 0), countdown[0] - 1

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, args=(listener,), daemon=True).start()
        with fieldbus.connect(
            f"ve3+serial://socket://127.0.0.1:{listener.getsockname()[1]}?timeout=5"
        ) as device:
            countdown[0] = doubled
            for name in (
                "voltage_set",
                "current_set",
                "current_set",
                "current_set",
                "bank",
                "voltage_set",
            ) * 2:
                assert device.get(name) == psu.get(name)


@given(st.text() | st.from_regex(r"(SV|SB|OUT|LIM:CFG|DEV:MOD|Q:AS|PRT:VDL) [0-9._]{0,12}", fullmatch=True))
def test_every_line_gets_an_answer_and_no_answer_crashes_the_host(line):
    psu = fieldbus.virtual_device("VE3PUID 30.125")
    psu.put(remote=True)
    assert (answer := Interpreter(psu).answer(line)) == "OK" or codec.parse_error(answer)
    for index in (0x2000, 0x2020, 0x2202):
        assert codec.parse_reply(psu.objects.at(index, 1), line) is None or line.replace(".", "").isdigit()
