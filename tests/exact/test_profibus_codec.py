"""FDL frames, DP-V1 payloads and the IF-PB1's data at the ends of their ranges."""

import dataclasses

import pytest

from fieldbus import InputError, NotSupportedError, load_plant
from profibus_dpv1 import IfPb1, Layout
from profibus_dpv1.dp import acyclic, fdl
from profibus_dpv1.dp.acyclic import READ, WRITE, Refusal, Transfer
from profibus_dpv1.dp.fdl import Ack, Frame, Framer, Noise, Reply, Token
from profibus_dpv1.ifpb1.image import series_with_card

hexed = bytes.fromhex
STATUS = "10 08 02 49 53 16"
PSI = IfPb1("PSI 9080-100")


def pieces(found):
    return [(type(telegram), raw.hex(" ").upper()) for telegram, raw in found]


def test_frames_both_ways():
    for text, telegram in {
        STATUS: Frame(8, 2, 0x49),
        "10 00 7F 49 C8 16": Frame(0, 127, 0x49),
        "10 7F 00 49 C8 16": Frame(127, 0, 0x49),
        "68 04 04 68 08 02 7D AA 31 16": Frame(8, 2, 0x7D, b"\xaa"),
        "68 05 05 68 88 82 6D 3C 3E F1 16": Frame(8, 2, 0x6D, b"", 60, 62),
        "68 04 04 68 88 02 6D 3D 34 16": Frame(8, 2, 0x6D, b"", 61, None),
        "68 04 04 68 08 82 6D 3E 35 16": Frame(8, 2, 0x6D, b"", None, 62),
        "68 F9 F9 68 08 02 7D" + " 00" * 246 + " 87 16": Frame(8, 2, 0x7D, bytes(246)),
        "DC 7E 01": Token(126, 1),
        "E5": Ack(),
    }.items():
        assert telegram.to_bytes() == hexed(text)
        assert fdl.split(hexed(text)) == Framer().feed(hexed(text)) == [(telegram, hexed(text))]


def test_station_addresses_end_at_127():
    for stations in ((128, 1), (1, 128), (-1, 1), (1, -1)):
        with pytest.raises(InputError, match="0 to 127"):
            Frame(*stations, 0x49).to_bytes()


def test_the_control_byte():
    request, reply = Frame(8, 2, 0x7D), Frame(2, 8, 0x28)
    assert (request.is_request, request.function, reply.is_request, reply.function) == (True, 0xD, False, 8)
    assert tuple(Frame(2, 8, control).station_type for control in (0, 0x10, 0x20, 0x30)) == fdl.STATION_TYPES


def test_a_reply_swaps_stations_and_access_points():
    request = Frame(8, 2, 0x6D, b"", 60, 62)
    assert request.reply(Reply.DATA, b"\x01") == Frame(2, 8, 0x08, b"\x01", 62, 60)
    assert request.reply(Reply.SAP_NOT_ACTIVE) == Frame(2, 8, 0x03)


def test_what_is_noise_and_where_it_ends():
    for text in (
        "FF",
        "FF E5 DC 01 02",
        "DC 7F 01",
        "DC 01 7F",
        "68 02 02 68 08 02 0A 16",
        "68 FA FA 68" + " 00" * 251 + " 16",
        "68 03 03 69 08 02 49 53 16",
        "68 04 04 68 88 02 6D 40 37 16",
        "68 04 04 68 88 82 6D 3C B3 16",
        "10 08 02 49 53 17",
        "10",
    ):
        found = fdl.split(hexed(f"{text} {STATUS}"))
        assert pieces(found) == [(Noise, text), (Frame, STATUS)]
        assert found[0][0].reason


def test_a_frame_with_a_wrong_checksum_is_noise_of_its_own():
    wrong = "10 08 02 49 54 16"
    assert pieces(fdl.split(hexed(f"FF {wrong} E5"))) == [(Noise, "FF"), (Noise, wrong), (Ack, "E5")]
    assert pieces(fdl.split(hexed("E5 FF"))) == [(Ack, "E5"), (Noise, "FF")]
    assert pieces(fdl.split(hexed("68 03 03 68 08 02 49 53 16"))) == [(Frame, "68 03 03 68 08 02 49 53 16")]


def test_an_acknowledgement_after_noise_counts_only_after_a_pause():
    framer = Framer()
    assert pieces(framer.feed(b"\xff") + framer.feed(b"\xe5")) == [(Noise, "FF"), (Noise, "E5")]
    assert (framer.pending, framer.feed(b"\x68\x04"), framer.pending) == (False, [], True)
    assert pieces(framer.flush() + framer.feed(b"\xe5")) == [(Noise, "68 04"), (Ack, "E5")]


def test_the_ranges_of_slot_index_and_length():
    assert Transfer(READ, 254, 255, 240).to_bytes() == hexed("5E FE FF F0")
    assert Transfer(READ, 0, 0, 0).to_bytes() == hexed("5E 00 00 00")
    for numbers in ((255, 0, 0), (0, 256, 0), (0, 0, 241), (-1, 0, 0)):
        with pytest.raises(InputError, match="a record's"):
            Transfer(READ, *numbers).to_bytes()


def test_a_positive_reply_has_no_more_than_was_asked_for():
    assert Transfer(WRITE, 3, 7, 2, b"ab").done() == Transfer(WRITE, 3, 7, 2)
    assert Transfer(READ, 3, 9, 2).done(b"abc") == Transfer(READ, 3, 9, 2, b"ab")
    assert Transfer(READ, 3, 9, 2).done() == Transfer(READ, 3, 9, 0)


def test_payloads_that_are_refused():
    assert acyclic.parse(hexed("DE FE 01 02"), is_request=False) == Refusal(READ, 1, 2, 0xFE)
    for text in ("5E 03 09", "DE 80 B0 00", "5E 03 09 01 AA", "5F 03 07 02 32"):
        with pytest.raises(InputError, match="DP-V1"):
            acyclic.parse(hexed(text), is_request=True)


def test_the_status_of_a_plc():
    meanings = {
        "00000000": "no error",
        "00700000": "no error: the block is idle",
        "00700100": "no error: the block is still busy",
        "C080C207": "the PLC itself refused the transfer: resource busy, vendor code 0x07",
        "DE80B000": None,
        "000000": None,
    }
    assert {status: acyclic.plc_status_meaning(hexed(status)) for status in meanings} == meanings


def test_the_series_that_take_the_card():
    assert set(series_with_card()) == {"PSI 9000", "PSI 8000", "PS 8000"}
    with pytest.raises(NotSupportedError):
        IfPb1("EL 9080-200")


def test_the_input_image_needs_only_the_cyclic_objects():
    assert PSI.split_inputs(hexed("64 00 1E 00 50 00 01 05")) == {
        71: hexed("64 00 1E 00 50 00"),
        70: b"\x01\x05",
    }
    assert PSI.encode_inputs({"remote": False, "output": False}) == bytes(9)
    assert PSI.encode_inputs({"control_location": "remote", "output_state": True})[6:8] == b"\x01\x01"
    assert PSI.has_parameter_channel
    assert not IfPb1("PSI 9080-100", Layout.default(("actual_values", "condition"))).has_parameter_channel


def test_alarms_in_words():
    assert PSI.decode_record(10, bytes(6))["alarms"] == "none"
    first, second = PSI.decode_record(10, hexed("01 01 01 02 00 00"))["alarms"].split("; ")
    assert (first[:2], second[:2]) == ("OV", "OT")


def test_a_value_with_no_rating_is_encoded_only_in_percent():
    card = IfPb1("PSI 8160-60")
    assert card.encode_inputs({"power_percent": 50}) == hexed("00 00 00 00 32 00 00 00 00")
    with pytest.raises(InputError, match="never guess"):
        card.write("power_set", 50)


def test_a_plants_device_has_its_own_order_of_modules(tmp_path):
    (path := tmp_path / "plant.toml").write_text(
        '[bus.dp]\ntype = "profibus"\n[device.psu]\nmodel = "PSI 9080-100"\nbus = "dp"\naddress = 8\n'
        'modules = ["condition", "actual_values", "parameter_channel"]\n'
    )
    plant = load_plant(path)
    card = IfPb1.for_device(plant, plant.devices["psu"])
    assert card.encode_inputs({"voltage": 80, "output": True}) == hexed("00 01 64 00 00 00 00 00 00")


def test_a_record_in_a_high_slot_is_no_refusal():
    assert acyclic.parse(hexed("5F FE 07 02"), is_request=False) == Transfer(WRITE, 254, 7, 2)


def test_a_plants_gsd_file_and_modules_are_checked(tmp_path):
    (tmp_path / "other.gsd").write_text(
        '#Profibus_DP\nIdent_Number = 0x1234\nModule = "8 DI" 0x10\nEndModule\n'
    )
    (path := tmp_path / "plant.toml").write_text(
        '[bus.dp]\ntype = "profibus"\n[device.psu]\nmodel = "PSI 9080-100"\nbus = "dp"\naddress = 8\n'
    )
    plant = load_plant(path)
    device = plant.devices["psu"]
    for changes, cause in [
        ({"bus": None}, "psu is not a device with a model"),
        ({"model": None}, "psu is not a device with a model"),
        ({"modules": ("parameter_channel", "actual_values", "condition")}, "plant.toml.* psu: .*slot 3"),
    ]:
        with pytest.raises(InputError, match=cause):
            IfPb1.for_device(plant, dataclasses.replace(device, **changes))
    buses = {"dp": plant.buses["dp"].with_keys(gsd=tmp_path / "other.gsd")}
    with pytest.raises(InputError) as caught:
        IfPb1.for_device(dataclasses.replace(plant, buses=buses), device)
    assert "other.gsd" in str(caught.value.path)


def test_a_false_start_costs_only_its_own_byte():
    for start in ("DC", "A2"):
        found = fdl.split(hexed(f"{start} 10 7F 02 49 CA 16"))
        assert pieces(found) == [(Noise, start), (Frame, "10 7F 02 49 CA 16")]


def test_a_module_that_we_do_not_know_carries_no_object():
    default = Layout.default()
    other = dataclasses.replace(default.modules[0], kind="other")
    card = IfPb1("PSI 9080-100", dataclasses.replace(default, modules=(*default.modules, other)))
    assert [item.number for _, item in card.cyclic] == [71, 70]
