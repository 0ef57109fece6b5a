import threading

import pytest

import fieldbus
from canopen_node.codec import NmtCommand
from canopen_node.host.sdo_client import SdoChannel
from fieldbus.errors import DeviceError, LinkError, NoAnswerError, SafetyError


def test_the_link_sends_the_frames_of_section_3_5_5_5(served, psu):
    served.virtual.put(remote=True, bank=29)
    served.virtual.set_enabled(False)
    served.traffic()
    assert psu.get("bank") == 29
    assert served.traffic() == ["601#4001200100000000", "581#4F0120011D000000"]
    psu.set(voltage_set=10)
    with pytest.raises(
        DeviceError, match=r"\(output\).*0x08000022, not possible in the present state.*enable"
    ) as refusal:
        psu.set(output=True)
    assert refusal.value.code == 0x08000022
    assert served.writes() == ["601#2302220110270000", "601#2F00200101000000"]


def test_connecting_and_reading_send_only_sdo_reads(served):
    with served.connect() as psu:
        psu.read(), psu.identity(), psu.alarms()
    assert {frame[:5] for frame in served.traffic() if not frame.startswith("581")} == {
        "601#4",
        "601#6",
        "601#7",
    }


def test_a_reset_needs_consent_and_waits_for_the_boot_up(served, psu):
    with pytest.raises(SafetyError):
        psu.reset()
    assert served.writes() == []
    psu.reset(consent=True)
    assert served.traffic() == ["000#8101", "701#00"]
    assert psu.get("output") is True


@pytest.mark.parametrize("command", [NmtCommand.RESET_NODE, NmtCommand.RESET_COMMUNICATION])
def test_no_nmt_reset_goes_around_the_rule_of_reset(served, psu, command):
    with pytest.raises(SafetyError, match="counts as switching on"):
        psu.link.nmt(command)
    assert served.writes() == []


def test_a_node_with_limits_is_not_reset(served, tmp_path):
    path = tmp_path / "plant.toml"
    path.write_text(
        f'[device.psu]\nmodel = "VE3PUID 30.125"\nurl = "{served.url}&timeout=5"\nlimits = {{ voltage_set = 12 }}\n'
    )
    with fieldbus.load_plant(path).connect("psu") as psu, pytest.raises(SafetyError, match="plant's limits"):
        psu.reset(consent=True)
    assert served.writes() == []


def test_two_connections_to_one_node_do_not_break_each_others_transfers(served, psu):
    found = []
    with served.connect("timeout=5&retries=0") as other:
        thread = threading.Thread(target=lambda: found.extend(other.get("firmware") for _ in range(30)))
        thread.start()
        assert {psu.get("device_type") for _ in range(30)} == {"VE3PUID 30.125"}
        thread.join()
    assert found == ["01.02.00"] * 30


def test_the_trace_has_frames_and_words(served):
    lines = []
    with fieldbus.connect(served.url + "&timeout=5", trace=lines.append) as psu:
        psu.get("voltage_set")
    assert lines[-1] == "< 581#4302220130750000  reply 2202h sub 1 (voltage_set): voltage_set = 30 V"


def scripted(*steps):
    """A channel whose node answers each expected request with the given frames."""
    steps = list(steps)

    def send(frame):
        request, *replies = steps.pop(0)
        assert frame.hex(" ").upper() == request
        for reply in replies:
            channel.receive(bytes.fromhex(reply))

    channel = SdoChannel(1, send, str, 0.02, threading.RLock())
    return channel, steps


ASK = "40 01 20 01 00 00 00 00"


@pytest.mark.parametrize("reply", ["4F 01 20 01 1D AA BB CC", "42 01 20 01 1D AA BB CC"])
def test_unused_bytes_need_not_be_zero(reply):
    assert scripted((ASK, reply))[0].upload((0x2001, 1), 1) == b"\x1d"


def test_replies_and_aborts_for_other_entries_are_dropped():
    others = ["4F 00 20 01 01 00 00 00", "80 02 22 01 00 00 02 06", "60 01 20 01 00 00 00 00"]
    assert scripted((ASK, *others, "4F 01 20 01 07 00 00 00"))[0].upload((0x2001, 1)) == b"\x07"


def test_a_late_reply_for_the_same_entry_is_not_handed_to_the_next_request():
    fence = ("40 00 10 00 00 00 00 00", "4F 01 20 01 01 00 00 00", "43 00 10 00 00 00 00 00")
    channel, _ = scripted((ASK,), fence, (ASK, "4F 01 20 01 02 00 00 00"))
    with pytest.raises(NoAnswerError):
        channel.upload((0x2001, 1))
    assert channel.upload((0x2001, 1)) == b"\x02"


def test_off_is_sent_even_to_a_node_that_has_been_silent():
    off = "2F 00 20 01 00 00 00 00"
    channel, steps = scripted((off,), ("40 00 10 00 00 00 00 00",), (off,))
    for _ in range(2):
        with pytest.raises(NoAnswerError):
            channel.download((0x2000, 1), b"\0")
    assert steps == []


def test_a_refused_segmented_write_sends_nothing_more():
    channel, _ = scripted(("21 00 21 00 08 00 00 00", "80 00 21 00 02 00 01 06"))
    with pytest.raises(DeviceError, match="read-only"):
        channel.download((0x2100, 0), b"12345678")


def test_a_string_that_ends_early_is_no_value():
    steps = ("40 08 10 00 00 00 00 00", "41 08 10 00 0E 00 00 00"), ("60" + " 00" * 7, "01" + "41" * 7)
    with pytest.raises(LinkError, match="7 of 14 bytes"):
        scripted(*steps)[0].upload((0x1008, 0))
