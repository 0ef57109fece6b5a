"""The virtual cards, driven by PyVISA-py and plain sockets with the manual's examples (4.5.8, 7.11.1)."""

import contextlib
import random
import re
import socket
import time

import pytest
import pyvisa

import fieldbus
from fieldbus.links.address import parse_url

NO_ERROR = '0,"No error"'


class Client:
    def __init__(self, resource, virtual):
        self.resource, self.virtual = resource, virtual

    def ask(self, query):
        return self.resource.query(query).rstrip("\n")

    def errors(self, *commands):
        """Send commands, and give the numbers in the error queue."""
        for command in commands:
            self.resource.write(command)
        return [int(number) for number in re.findall(r'(-?[1-9]\d*),"', self.ask("SYST:ERR:ALL?"))]

    def wait_for(self, query, bits):
        deadline = time.perf_counter() + 30
        while not int(self.ask(query)) & bits:
            assert time.perf_counter() < deadline


@pytest.fixture
def open_card(fieldbus_sim):
    with contextlib.ExitStack() as stack:

        def open_it(model="PSI 9080-100", **options):
            virtual = fieldbus.virtual_device(model)
            address = parse_url(fieldbus_sim.serve(virtual, "scpi+visa", **options))
            manager = pyvisa.ResourceManager("@py")
            if "adapter" in address.options:
                stack.enter_context(manager.open_resource(address.options["adapter"], timeout=20_000)).write(
                    "++read_tmo_ms 3000"
                )
                return Client(stack.enter_context(manager.open_resource(address.target)), virtual)
            return Client(stack.enter_context(manager.open_resource(address.target, timeout=20_000)), virtual)

        yield open_it


def raw_socket(url):
    return socket.create_connection(("127.0.0.1", int(re.search(r"127\.0\.0\.1\W+(\d+)", url)[1])), 20)


@pytest.mark.parametrize("card", ["IF-E1", "IF-G1"])
def test_a_supply(open_card, card):
    psu = open_card(card=card)
    psu.virtual.load = 10
    assert psu.ask("*IDN?").split(",")[2] == "PSI 9080-100"
    assert (psu.ask("SYST:LOCK:OWN?"), psu.errors("VOLT 5.05")) == ("NONE", [-221])
    assert psu.errors("SYST:LOCK:STAT 1", "VOLT 5.05", "CURR 20.00", "POW:LEV 2400W", "RES 1.300") == []
    assert psu.ask("SYST:LOCK:OWN?;:VOLT?;CURR?;POW?;RES?") == "REMOTE;5.05 V;20.00 A;2400.00 W;1.30 OHM"
    assert psu.errors("SOUR:VOLT:PROT 67", "VOLT +1.0E+1 V", "OUTP ON", "INP 0") == []
    assert (psu.ask("OUTP?"), psu.ask("MEAS:CURR?")) == ("1", "1.00 A")
    assert psu.ask("MEAS:ARR?").startswith("10.00 V, 1.00 A, 9.96")
    assert (psu.errors("VOLT:PROT 60"), psu.ask("VOLT:PROT?")) == ([-221], "67.00 V")


def test_what_real_scripts_send(open_card):
    psu = open_card()
    assert psu.errors("SYST:LOCK:STAT 1", "CURRENT 0", "POW 10000", "volt max") == [-222]
    assert (psu.virtual.get("current_set"), float(psu.ask("VOLT?").rstrip("V"))) == (0, 80)


@pytest.mark.parametrize(
    ("command", "code"),
    [
        ("VOLT\x015", -101),
        ("5 VOLT", -102),
        ("VOLT,5", -103),
        ("*RST 1", -108),
        ("VOLT", -109),
        ("VOLTA 5", -113),
        ("VOLT:HIGH 5", -113),
        ("VOLT 1.2.3", -120),
        ("VOLT 5 A", -131),
        ("OUTP MAYBE", -141),
        ("SYST:DATA:REQ 2,200", -220),
        ("VOLT 80.1", -222),
        ("SYST:DATA:REQ 4,71", -223),
        ("OUTP 2", -224),
        ("SYST:DATA:REQ 2,9,50", -240),
        pytest.param("VOLT " + "0" * 5000, -363, id="overrun"),
    ],
)
def test_errors_of_section_4_5_9(open_card, command, code):
    assert open_card().errors("LOCK ON", command) == [code]


def test_local_blocks_remote_and_a_locked_option_its_command(open_card):
    psu = open_card()
    psu.virtual.resistance_option = False
    assert psu.errors("LOCK 1", "RES 1.0", "LOCK 0") == [-203]
    psu.virtual.panel = "local"
    assert (psu.errors("SYST:LOCK ON"), psu.ask("LOCK:OWN?;:STAT:OPER:COND?")) == ([-201], "LOCAL;256")


def test_the_queue_holds_four_errors(open_card):
    psu = open_card()
    assert psu.errors(*["FOO"] * 6) == [-113, -113, -113, -350]
    assert psu.ask("SYST:ERR:NEXT?") == NO_ERROR


@pytest.mark.parametrize("model", ["PSI 9080-100", "EL 9080-200"])
def test_rst_takes_control_switches_off_and_clears_alarms(open_card, model):
    card = open_card(model)
    card.virtual.raise_alarm("OT")
    card.virtual.clear_alarm()
    card.virtual.poke(output=True)
    assert card.errors("*RST") == [302]
    assert [card.virtual.get(name) for name in ("remote", "output", "alarm1_code")] == [True, False, "none"]


def test_a_load_s_set_values_follow_its_level_and_mode(open_card):
    load = open_card("EL 9080-200")
    assert load.errors("LOCK 1", "CURR 20.00", "VOLT 5", "RES 1.3", "CURR:HIGH 5", "OUTP 1") == [-221] * 3
    assert (load.virtual.get("level_a_current"), load.ask("INP?")) == (20, "0")
    load.virtual.poke(level_mode="B", regulation_mode="CR2")
    assert load.errors("CURR 10", "RES 100 OHM", "INP 1") == []
    names = ("level_a_current", "level_b_current", "level_b_resistance_2", "output")
    assert [load.virtual.get(name) for name in names] == [20, 10, 100, True]


def test_a_load_in_level_a_b(open_card):
    load = open_card("EL 9080-200")
    load.virtual.poke(level_mode="AB")
    examples = ["SOUR:CURR:LOW 0.4 A", "POW:LOW MIN", "PULS:TRAN 0.1 s", "PULS:WIDT:HIGH 50.0"]
    assert load.errors("LOCK 1", "CURR:HIGH 5", *examples) == []
    assert load.ask("CURR:HIGH?;:PULS:TRAN?;WIDT:HIGH?;:POW:LOW?") == "5.00 A;0.10 s;50.00 s;0.00 W"
    assert load.errors("CURR 1", "CURR:LOW 6", "PULS:WIDT:LOW 5", "PULS:TRAN 0.3") == [-221, -221, -232, -222]


def test_the_tunnel_in_both_of_the_manual_s_forms(open_card):
    psu = open_card()
    assert psu.errors("LOCK 1", "SYST:DATA:SET 2,1,50,100,0") == []
    assert (psu.ask("SYST:DATA:REQ 2,1,50"), psu.ask("VOLT?")) == ("100,0", "80.00 V")
    assert (
        psu.errors("SYST:DATA:SET 2, 50, 71, 0") == psu.errors("SYST:DATA:SET #H02, #H32, #H47, #H00") == []
    )
    psu.virtual.poke(current_set=100, output=True)
    assert psu.ask("SYST:DATA:REQ 6, 71").startswith("71,0,")
    assert open_card(card="IF-G1").errors("SYST:DATA:REQ 6,71") == [-113]


def test_status_registers_and_the_service_request(open_card):
    psu = open_card()
    assert (psu.ask("*ESR?"), psu.ask("*ESR?")) == ("128", "0")
    assert (
        psu.errors("STAT:OPER:ENAB #H200", "STAT:OPER:NTR 512", "*SRE 128", "*ESE #B0010 0000", "LOCK 1")
        == []
    )
    assert (psu.resource.read_stb(), psu.ask("*STB?")) == (0x80 | 0x40, "0")
    assert psu.ask("STAT:OPER?;:STAT:OPER?;:LOCK 0;:STAT:OPER?;:STAT:QUES?") == "512;0;512;0"
    psu.resource.write("FOO")
    assert psu.ask("*STB?;*CLS;*ESR?;ERR?") == f"{0x20 | 0x04};0;{NO_ERROR}"
    psu.virtual.power_cycle()
    assert psu.ask("*ESR?;*SRE?") == "128;0"


def test_averaging_gives_values_only_after_its_cycle(open_card):
    psu = open_card()
    psu.virtual.poke(voltage_set=10, current_set=5, output=True)
    assert psu.errors("CALC:AVER:COUN 8", "CALC:AVER:AUTO ONCE", "CALC:AVER:STAT ON", "MEAS:VOLT?") == [-200]
    psu.resource.assert_trigger()
    psu.wait_for("*ESR?", 1)
    psu.virtual.poke(voltage_set=20)
    assert psu.ask("MEAS:VOLT?;:CALC:AVER:COUN?;STAT OFF;:MEAS:VOLT?") == "10.00 V;8;20.00 V"
    psu.resource.write("CALC:AVER:AUTO ON;STAT ON")
    psu.wait_for("*ESR?", 1)
    psu.wait_for("*ESR?", 1)


def test_vxi11_partial_reads_timeouts_clear_and_locks(open_card):
    psu = open_card()
    first = psu.resource
    first.write("SYST:VERS?")
    assert (first.read_bytes(4), first.read()) == (b"1999", ".0\n")
    first.write("*IDN?")
    first.clear()
    first.timeout = 50
    with pytest.raises(pyvisa.VisaIOError, match="VI_ERROR_TMO"):
        first.read()
    with pyvisa.ResourceManager("@py").open_resource(first.resource_name) as second:
        second.lock_excl()
        with pytest.raises(pyvisa.VisaIOError):
            first.write("LOCK 1")
    assert psu.ask("LOCK:OWN?") == "NONE"


def test_a_raw_socket_on_the_same_port(fieldbus_sim):
    with raw_socket(fieldbus_sim.serve("PS 8065-10", "scpi+visa")) as client, client.makefile("rb") as lines:
        client.sendall(b"syst:lock on\r\nVOLT 13\nVO")
        client.sendall(b"LT?\nOUTP?\n")
        assert (lines.readline(), lines.readline()) == (b"13.00 V\n", b"0\n")


def test_the_adapter_addresses_each_device_of_its_bus(fieldbus_sim):
    fieldbus_sim.serve("PS 8065-10", "scpi+visa", card="IF-G1", bus="a", node=5)
    url = fieldbus_sim.serve("EL 3160-060", "scpi+visa", card="IF-G1", bus="a", node=7)
    with raw_socket(url) as client, client.makefile("rb") as lines:
        client.sendall(
            b"*IDN?\n++addr 9\n*IDN?\n++addr 7\n++auto 0\n*IDN?\n++addr\n++read eoi\nFOO\n++spoll\n"
        )
        found = [lines.readline() for _ in range(4)]
    assert (b"PS 8065-10" in found[0], found[1], b"EL 3160" in found[2], found[3]) == (
        True,
        b"7\r\n",
        True,
        b"4\r\n",
    )


@pytest.mark.parametrize("card", ["IF-E1", "IF-G1"])
def test_no_byte_stream_stops_the_server(fieldbus_sim, card, caplog):
    url, chance = fieldbus_sim.serve("PS 8065-10", "scpi+visa", card=card), random.Random(1)
    call = bytes.fromhex("80000040 00000001 00000000 00000002 000607AF 00000001")
    for start in [
        b"",
        b"++",
        b"\x80\x00\x00\x08",
        b"\x00",
        call,
        *(call + n.to_bytes(4) + bytes(16) for n in range(28)),
    ]:
        with raw_socket(url) as client, contextlib.suppress(ConnectionError):
            client.sendall(start + chance.randbytes(300))
    with fieldbus.connect(url) as psu:
        assert psu.get("voltage") == 0
    assert [record for record in caplog.records if record.name == "asyncio"] == []
