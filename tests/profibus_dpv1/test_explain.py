"""Diagnosis and telegrams in words."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gsd
from fieldbus.objects.catalogue import find_model
from profibus_dpv1 import explain_diagnosis
from profibus_dpv1.decoder import Decoder
from profibus_dpv1.dp.fdl import Frame
from tests.profibus_dpv1.bench_line import START_UP

COUPLER = Path(__file__).parents[1] / "gsd" / "coupler.gsd"
PSI = ("--model", "PSI 9080-100")


def words(text, file=None, **options):
    return "\n".join(explain_diagnosis(bytes.fromhex(text), file, **options).lines)


def reply(text, sap=None):
    return Frame(2, 5, 0x08, bytes.fromhex(text), sap and (51 if sap == 51 else 62), sap).to_bytes()


def request(text, sap, control=0x5D):
    return Frame(5, 2, control, bytes.fromhex(text), sap, 51 if sap == 51 else 62).to_bytes()


def test_the_example_of_the_guides_section_4_11(cli):
    example = "0x80 | 0x0C | 0x00 | 0x02 | 0x0A | 0x00 | 0x05 | 0x81 | 0x00 | 0x00 | 0x09"
    values = cli("explain", "diag", example, "--json").json["values"]
    expected = {
        "master_lock": True,
        "watchdog_on": True,
        "master": 2,
        "ident": 0x0A00,
        "code": 9,
        "state": "coming",
    }
    assert expected.items() <= values.items()
    assert "no permission" in values["error"]
    assert "MS1" in values["alarm"]
    text = cli("explain", "diag", example).out
    assert "a second master" in text
    assert "0x0A00: a mismatch, since the IF-PB1 has 0xA000" in text


@pytest.mark.parametrize(
    ("block", "alarm_active", "line"),
    [
        ("00 00", None, "no error"),
        ("01 30", None, "coming: communication error 0x30 (above the object's upper limit)"),
        ("02 1A", None, "leaving: alarm 26 (PDU, power rose too slowly after a step)"),
        ("00 02", True, "coming: alarm 2 (OT, overtemperature)"),
        ("00 09", False, "coming: communication error 0x09 (no permission to read or write)"),
        ("00 EE", None, "coming: the unknown code 0xEE"),
    ],
)
def test_the_cards_user_byte(block, alarm_active, line):
    assert words(f"08 0C 00 02 A0 00 05 81 00 {block}", alarm_active=alarm_active).endswith(f"status: {line}")


def test_every_standard_bit_has_words():
    lines = explain_diagnosis(bytes.fromhex("FF BF 80 FF 12 34")).lines
    assert len(set(lines)) == 17
    assert not any("reserved" in line for line in lines)


@pytest.mark.parametrize(
    ("blocks", "line"),
    [
        ("43 05 80", "counted from 0: module 0, module 2, module 15"),
        ("82 43 A6", "module 2, input channel 3 (16 bits): broken wire"),
        ("81 80 31", "module 1, output channel 0 (1 bit): vendor-specific error 17"),
        ("C7", "revision 7"),
        ("05 02 04 2D 99", "process alarm in slot 4, coming, number 5, needs an extra acknowledgement: 99"),
        ("06 82 00 00 E4 01", "slot 2 faulty, slot 3 wrong module, slot 4 missing, slot 5 faulty"),
        ("05 81 00 02 09", "status message in slot 0, leaving: 09"),
        ("00 07", "length of 0, with 2 bytes left"),
        ("09 81 00", "length of 9, with 3 bytes left"),
        ("C7 00 00 00", "revision 7"),
    ],
)
def test_another_slaves_blocks(blocks, line):
    assert words(f"08 0C 00 02 12 34 {blocks}").endswith(line)


def test_a_gsd_file_lends_its_texts(cli):
    data = "08 0C 00 02 12 34 05 81 00 01 03 06 A0 00 00 00 07 80 40 10 81 40 11"
    text = cli("explain", "diag", data, "--gsd", COUPLER, "--module", "Head", "--module", "2 AI").out
    for part in (
        "Fuse blown",
        "Fan stands still",
        "Sensor dirty",
        "(slot 2, 2 AI), input channel 0: Shunt burnt",
    ):
        assert part in text
    other = words(data.replace("12 34", "43 21"), gsd.load(COUPLER))
    assert "Its texts are not used" in other
    assert "Fuse" not in other


@given(st.sampled_from(["A000", "1234"]), st.binary(max_size=30))
def test_any_blocks_get_words(ident, blocks):
    assert len(words(f"080C0002{ident}{blocks.hex()}", gsd.configure(gsd.load(COUPLER))).splitlines()) >= 4


@pytest.mark.parametrize(
    ("arguments", "values"),
    [
        (["5F 03 07 02 32 00"], {"voltage_set": 40}),
        ([request("5F 03 06 02 10 10", 51).hex()], {"remote": True}),
        ([reply("5E 03 02 04 42 A0 00 00", 51).hex(" ")], {"nominal_voltage": 80}),
        ([reply("64 00 1E 00 50 00 01 05 00").hex()], {"voltage": 80, "current": 30, "regulation": "CC"}),
        (["--index", "7", "16#3200"], {"voltage_set": 40}),
        (["--inputs", "0105 6400 1E00 5000", "--modules", "condition,actual_values"], {"power": 2400}),
    ],
)
def test_explain_dp(cli, arguments, values):
    assert values.items() <= cli("explain", "dp", *arguments, *PSI, "--json").json["values"].items()


def test_explain_dp_without_a_model_and_for_a_plcs_status(cli):
    assert cli("explain", "dp", "5F0307023200", "--json").json["values"] == {"voltage_set_percent": 50}
    assert "wrong write length" in cli("explain", "dp", "16#DF80_B100").out
    assert "resource busy" in cli("explain", "dp", "C080C200").out
    assert "still busy" in cli("explain", "dp", "00700200").out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["dp", "10 08 02 49 54 16"], "checksum is 54"),
        (["dp", "68 05 05 68 88"], "cut off"),
        (["dp", "5F 03 07 02 32"], "DP-V1"),
        (["dp", "zz"], "not a hex byte"),
        (["dp", "E5", "--model", "EL 9080-200"], "does not take the IF-PB1"),
        (["diag", "00 0C 00"], "6 to 244 bytes"),
        (["diag", START_UP[1][0]], "not an intact reply to Slave_Diag"),
    ],
)
def test_bad_input_to_explain(cli, arguments, cause):
    result = cli("explain", *arguments)
    assert (result.status, result.out) == (2, "")
    assert cause in result.err


def test_the_decoder_follows_a_start_up():
    events = Decoder().feed(bytes.fromhex(" ".join(each for pair in START_UP for each in pair)))
    assert [str(event) for event in events[4:6]] == [
        "2 -> 8: Set_Prm: ident 0xA000, lock, watchdog 0.3 s, groups 0x01, DP-V1 on, user data: 80 00 00",
        "8 -> 2: acknowledged",
    ]
    assert not any(event.values for event in events)


def test_the_decoder_learns_series_ratings_and_module_order():
    line = [
        reply("02 05 00 FF A0 00", 60),
        request("91 D2 B0", 62),
        reply("5E 03 00 0C" + b"PSI 8160-60\0".hex(), 51),
        reply("5E 03 0D 04 45 3B 80 00", 51),
        reply("01 05 32 00 19 00 32 00 00"),
    ]
    values = Decoder().feed(b"".join(line))[-1].values
    assert {"voltage": 80, "current": 15, "power": 1500, "output": True}.items() <= values.items()


def test_a_retry_and_a_foreign_slave_give_no_values():
    decoder = Decoder({5: find_model("PSI 9080-100")}, names={5: "psu"})
    write, retry = decoder.feed(2 * request("5F 03 07 02 32 00", 51))
    assert (write.device, write.kind, write.values) == ("psu", "write", {"voltage_set": 40})
    assert (retry.kind, retry.values) == ("retry", {})
    assert decoder.feed(reply("02 05 00 FF 12 34", 60) + reply("00" * 9))[-1].values == {}


@given(st.lists(st.tuples(st.booleans(), st.none() | st.integers(49, 63), st.binary(max_size=12))))
def test_no_frame_makes_the_decoder_raise(frames):
    line = [
        request(data.hex(), sap) if is_request else reply(data.hex(), sap) for is_request, sap, data in frames
    ]
    assert [event.raw for event in Decoder(default=find_model("PS 8065-10")).feed(b"".join(line))] == line


def test_a_reply_to_rd_inp_or_rd_outp_is_named_after_its_service():
    events = Decoder(default=find_model("PSI 9080-100")).feed(
        reply("32 00" + " 00" * 8, 56) + reply("00", 57)
    )
    assert [event.text.partition(":")[0] for event in events] == ["Rd_Inp, inputs", "Rd_Outp, outputs"]
    assert (events[0].values["voltage"], events[1].values) == (40, {})
