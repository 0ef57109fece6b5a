"""The conformance suite can fail. Each case breaks the example plug-in in one way, and names the test that sees it."""

import contextlib
import functools

import pytest

import fieldbus
from fieldbus import conformance

REMOTE, OUTPUT, CURRENT_SET = 10, 11, 13


def takes_control_on_connecting(original, link, address):
    original(link, address)
    link.write_raw(REMOTE, None, b"\1")


def switches_off_on_closing(original, link):
    link.write_raw(OUTPUT, None, b"\0")
    original(link)


def reads_back_its_own_copy(original, link, kind, number, data):
    copies = vars(link).setdefault("copies", {})
    if data:
        copies[number] = data
        with contextlib.suppress(fieldbus.LinkError):
            return original(link, kind, number, data)
    return copies.get(number) or original(link, kind, number, data)


def never_asks_twice(original, link, number, subindex):
    last = vars(link).setdefault("last", {})
    if number not in last:
        last[number] = original(link, number, subindex)
    return last[number]


def repeats_a_write(original, link, *request):
    try:
        original(link, *request)
    except fieldbus.LinkError:
        original(link, *request)


def sends_nothing_after_silence(original, link, *request):
    if getattr(link, "has_failed", False):
        raise fieldbus.DeviceError("the link has failed.")
    link.has_failed = True
    reply = original(link, *request)
    link.has_failed = False
    return reply


def takes_any_reply(original, link, tag, what):
    from acme_supply.codec import decode

    line = b""
    while not (telegrams := decode(line)[0]):
        line += link._line.read(1)
    return telegrams[0]


def hides_its_connection(original, link, *request):
    try:
        return original(link, *request)
    finally:
        link._line.connection = None


def swaps_bytes(original, link, number, subindex):
    return original(link, number, subindex)[:: -1 if number == CURRENT_SET else 1]


def switches_on_first(original, family, field, value):
    return 2 if field.name == "output" else original(family, field, value)


def does_nothing(original, *arguments):
    pass


BREAKS = [
    ("link.AcmeLink.__init__", takes_control_on_connecting, "connecting_and_reading_change_nothing"),
    ("link.AcmeLink.close", switches_off_on_closing, "connecting_and_closing_leave_a_live_output_on"),
    ("link.AcmeLink.read_raw", swaps_bytes, "every_name_that_it_offers_reads_as_the_device_holds_it"),
    ("link.AcmeLink._exchange", reads_back_its_own_copy, "a_value_that_does_not_read_back_keeps_the_output_off"),
    ("link.AcmeLink._exchange", reads_back_its_own_copy, "a_lost_write_keeps_the_output_off"),
    ("link.AcmeLink._exchange", reads_back_its_own_copy, "an_off_is_repeated_until_it_reads_back drop_request"),
    ("link._Line.reopen", does_nothing, "an_off_is_repeated_until_it_reads_back half_open"),
    ("link.AcmeLink._exchange", hides_its_connection, "a_write_in_a_dead_connection_keeps_the_output_off"),
    ("link.AcmeLink.write_raw", repeats_a_write, "a_write_whose_reply_is_lost_is_not_repeated"),
    ("link.AcmeLink._exchange", sends_nothing_after_silence, "a_switch_on_that_gets_no_answer_is_followed_by_an_off"),
    ("link.AcmeLink._await_reply", takes_any_reply, "no_faulty_reply_gives_a_wrong_value double"),
    ("link.AcmeLink.read_raw", never_asks_twice, "silence_is_no_answer_and_reads_come_back_by_themselves"),
    ("family.AcmeFamily.rank", switches_on_first, "the_output_comes_on_last_and_goes_off_after_an_error"),
    ("family.AcmeFamily.check_before_switching_on", does_nothing, "a_limit_binds_a_new_value_and_one_in_the_device"),
]  # fmt: skip


@pytest.mark.parametrize(("target", "fault", "test"), BREAKS, ids=[row[2] for row in BREAKS])
def test_the_suite_notices(target, fault, test, fieldbus_sim, monkeypatch, tmp_path):
    module, owner, method = target.split(".")
    owner = getattr(pytest.importorskip(f"acme_supply.{module}"), owner)
    original = getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *arguments: fault(original, *arguments))
    monkeypatch.setattr("fieldbus.device.switching_off.MAX_PATIENCE", 1)
    name, *arguments = test.split()
    bench = conformance._Bench(fieldbus_sim, conformance.Case("ACME 60-20", "acme+serial", {"tcp": True}))
    run = functools.partial(getattr(conformance.Suite(), f"test_{name}"), bench)
    with pytest.raises((AssertionError, pytest.fail.Exception, fieldbus.FieldbusError)):
        run(*[tmp_path] if "limit" in name else arguments)


def test_a_suite_without_cases_fails():
    with pytest.raises(pytest.fail.Exception, match="no cases"):
        conformance.Suite().pytest_generate_tests(None)
