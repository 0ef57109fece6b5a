"""The sentences at the top of a trace report."""

from pathlib import Path

import pytest
from lxml import html

from fieldbus import load_plant
from fieldbus_tools.traces import decode
from tests.tools.traces.traces import EXAMPLE, candump

ON, OFF, OFF_WITH_ALARM = "0DF#460101", "0DF#460100", "0DF#460110"
OVERVOLTAGE, PAST_OVERVOLTAGE = "0DF#4D010100000000", "0DF#4D020100000000"
SWITCH_OFF = "0DE#360100"


def page_of(trace, tmp_path, plant=EXAMPLE):
    decode(trace, plant).write(None, report=tmp_path / "r.html")
    return html.fromstring((tmp_path / "r.html").read_text("utf-8"))


def story(page):
    return [item.text_content() for item in page.xpath("//ul[@class = 'story']/li")]


def test_the_example_night_is_told_in_words(tmp_path):
    page = page_of(Path(__file__).parents[3] / "examples" / "night.asc", tmp_path)
    assert page.find(".//h1").getnext().text.strip() == "psu1 tripped on overtemperature at 8.6 s."
    assert story(page) == [
        "The output of psu1 was on from 1.0 s to 8.5 s.",
        "psu1 refused a new current set value at 5.2 s: above the object's upper limit (error 0x30).",
        "psu1 tripped on overtemperature at 8.6 s.",
        "load1 did not answer 1 of 21 queries.",
    ]
    for folded in page.xpath("//details"):  # it quotes the devices' own texts
        folded.drop_tree()
    text = page.body.text_content()
    assert all(colour in text for colour in ("Red:", "Amber:", "Blue:"))
    assert not any(name in text for name in ("_set", "alarm_active", "told"))


@pytest.mark.parametrize(
    ("frames", "expected"),
    [
        (
            [(1, ON), (5, OFF_WITH_ALARM), (5.1, OVERVOLTAGE)],
            ["tripped on overvoltage at the terminals at 5.1 s"],
        ),
        ([(1, ON), (5, OFF_WITH_ALARM)], ["tripped on an alarm at 5.0 s"]),
        (
            [(1, ON), (5, OFF_WITH_ALARM), (60, OVERVOLTAGE)],
            ["tripped on an alarm at 5.0 s", "reported overvoltage at the terminals at 60.0 s"],
        ),
        (
            [(1, ON), (5, OFF_WITH_ALARM), (10, ON), (15, OFF_WITH_ALARM)],
            ["tripped on an alarm 2 times, first at 5.0 s and last at 15.0 s"],
        ),
        (
            [(1, OFF), (5, OFF_WITH_ALARM), (5.1, OVERVOLTAGE)],
            ["reported overvoltage at the terminals at 5.1 s"],
        ),
        ([(1, ON), (4.9, SWITCH_OFF), (5, OFF_WITH_ALARM)], ["reported an alarm at 5.0 s"]),
        (
            [(1, ON), (5, OFF), (5.1, PAST_OVERVOLTAGE)],
            ["reported overvoltage at the terminals (no longer active) at 5.1 s"],
        ),
        ([(1, ON), (5, OFF)], []),
    ],
)
def test_a_trip_is_an_output_that_goes_off_by_itself_with_an_alarm(tmp_path, frames, expected):
    page = page_of(candump(tmp_path / "t.log", *frames), tmp_path)
    assert [each for each in story(page) if each.startswith("psu1")] == [f"psu1 {text}." for text in expected]
    assert ("no alarm and no error" in page.body.text_content()) == (not expected)


def test_in_a_rack_a_common_fault_is_one_sentence_and_hides_no_trip(tmp_path):
    lines = [
        f'device.psu{n} = {{ model = "PSI 9080-100", bus = "a", rid = 3, node = {n} }}' for n in range(1, 21)
    ]
    (plant := tmp_path / "rack.toml").write_text(
        "\n".join(['bus.a = { type = "can", bitrate = 500000 }', *lines])
    )
    errors = [(n / 10, f"{0xC1 + 2 * n:03X}#FF07") for n in range(1, 21)]
    trace = candump(tmp_path / "t.log", *errors, (3, ON), (5, OFF_WITH_ALARM))
    first, _, last = story(page_of(trace, tmp_path, load_plant(plant)))
    assert first.startswith("psu1, psu2, psu3, psu4 and 16 more had a request fail 20 times, first at 0.1 s")
    assert last == "psu15 tripped on an alarm at 5.0 s."


def test_a_trace_of_strangers_is_not_called_free_of_faults(tmp_path):
    page = page_of(candump(tmp_path / "t.log", (1, "7F0#00")), tmp_path)
    assert page.find(".//h1").getnext().text == "No frame of a known device was found."
