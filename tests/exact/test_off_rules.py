"""Switching off, request by request: what is sent, how often, and when the effort ends."""

import dataclasses

import pytest

from fieldbus import (
    DeviceError,
    InputError,
    LinkError,
    NoAnswerError,
    NotSupportedError,
    SafetyError,
    UnconfirmedError,
)
from fieldbus.device.switching_off import SwitchOff, asks_off
from fieldbus.links.link import DoubtfulRefusalError
from tests.exact.recording import LOST, OFF, PSI, VE3, connected

REMOTE = {"remote": True}
SILENCE, REFUSAL, DOUBT = NoAnswerError("silence"), DeviceError("refusal", 9), DoubtfulRefusalError("doubt")
MAY_BE_ON = "dut could not be switched off. ITS OUTPUT MAY STILL BE ON"


def test_what_counts_as_a_request_to_switch_off():
    class NoTruth:
        def __eq__(self, other):
            raise ValueError

    assert all(asks_off({" Output ": value}) for value in (False, 0, 0.0, " OFF ", "aus"))
    assert asks_off([("output", True), ("output", False)])
    assert not any(asks_off({"output": value}) for value in (True, 1, "on", None, NoTruth()))
    assert not asks_off({"remote": False})


def test_one_request_is_enough_and_the_device_stays_trusted():
    device, link = connected(PSI, output=True)
    device.switch_off()
    device.get("voltage")
    assert (link.writes, link.reads, link.read_began) == ([OFF], ["output", "voltage"], 0)


def test_the_read_back_accepts_no_data_from_before_the_request():
    device, link = connected(PSI, output=True)
    since = []
    link.script["read", "output"] = [lambda: since.append(link.read_began)] * 2
    device.switch_off()
    device.get("output")
    assert 0 < since[0] < since[1]
    assert link.read_began == 0


def test_a_slow_output_gets_its_time_and_no_second_request():
    device, link = connected(PSI, output=True)
    link.script = {
        ("write", "output"): [LOST],
        ("read", "output"): [None, None, lambda: link.virtual.poke(**OFF)],
    }
    device.switch_off()
    assert link.writes == [OFF]


def test_a_failed_request_is_repeated_without_waiting_for_the_output(clock):
    for failure in (SILENCE, DOUBT, REFUSAL):
        device, link = connected(PSI, output=True)
        link.script["write", "output"], start = [failure] * 2, clock.now
        device.switch_off()
        assert (link.writes, link.virtual.get("output")) == ([OFF] * 3, False)
        assert clock.now - start < 0.2


def test_after_silence_the_device_is_asked_who_it_is():
    for verb, reopened in (("write", 0), ("read", 1)):
        device, link = connected(PSI, output=True)
        link.script[verb, "output"] = [SILENCE]
        link.script.setdefault(("write", "output"), []).extend([None] if verb == "read" else [REFUSAL])
        device.switch_off()
        device.get("voltage")
        assert ("device_type" in link.reads, link.reopened) == (True, reopened)


@pytest.mark.parametrize(
    ("timeout", "patience", "seconds"), [(0.1, None, 5), (0.5, None, 7), (2, None, 15), (2, 1, 1)]
)
def test_it_tries_for_14_timeouts_but_from_5_to_15_seconds(clock, timeout, patience, seconds):
    device, link = connected(PSI, output=True)
    link.timeout, link.script = timeout, {(verb, "output"): [SILENCE] * 999 for verb in ("read", "write")}
    with pytest.raises(NoAnswerError, match=f"{MAY_BE_ON}: silence"):
        device.switch_off(patience=patience)
    assert clock.now == pytest.approx(seconds, abs=0.1)


def test_a_slow_link_gets_14_requests_unless_the_caller_sets_the_time():
    for patience, requests in ((None, 14), (0, 1)):
        device, link = connected(PSI, output=True)
        link.confirm_time, link.script["write", "output"] = 1, [LOST] * 99
        with pytest.raises(UnconfirmedError, match=MAY_BE_ON) as caught:
            device.switch_off(patience=patience)
        assert (link.writes, caught.value.meaning) == ([OFF] * requests, "the value did not read back")


def test_a_refusal_is_believed_the_third_time_or_when_the_time_is_up():
    for patience, requests in ((None, 3), (0, 1)):
        device, link = connected(PSI, output=True)
        link.script["write", "output"] = [REFUSAL] * 9
        with pytest.raises(DeviceError, match=f"{MAY_BE_ON}: refusal") as caught:
            device.switch_off(patience=patience)
        assert (link.writes, caught.value.code) == ([OFF] * requests, 9)


def test_an_unanswered_request_is_repeated_even_if_the_output_reads_off():
    for patience, requests in ((None, 3), (0, 1)):
        device, link = connected(PSI)
        link.script["write", "output"] = [SILENCE] * 9
        device.switch_off(patience=patience)
        assert link.writes == [OFF] * requests


def test_control_is_taken_only_after_a_refusal():
    device, link = connected(PSI, remote=False, output=True)
    device.set(output=False)
    assert link.writes == [OFF, REMOTE, OFF]
    device, link = connected(PSI, remote=False)
    device.switch_off()
    assert link.writes == [OFF, REMOTE, OFF]
    device, link = connected(PSI, remote=False)
    link.script["write", "output"] = [LOST]
    device.switch_off()
    assert link.writes == [OFF]


def test_set_does_not_take_control_of_an_output_that_is_off():
    device, link = connected(PSI, remote=False)
    with pytest.raises(DeviceError) as caught:
        device.set(output=False)
    assert (link.writes, "MAY STILL" in str(caught.value)) == ([OFF], False)


def test_a_refusal_of_an_output_that_reads_off_is_no_failure_if_it_is_doubtful_or_only_off_counts():
    device, link = connected(PSI)
    link.script["write", "output"] = [DOUBT, REFUSAL]
    device.set(output=False)
    device.switch_off()
    assert link.writes == [OFF, OFF]


def test_a_lost_request_for_control_is_repeated_and_a_refused_one_is_not_followed_by_an_off():
    device, link = connected(PSI, remote=False, output=True)
    link.script["write", "remote"] = [LOST] * 4
    device.switch_off()
    assert link.writes == [OFF, REMOTE, OFF] * 5
    device, link = connected(PSI, remote=False, output=True)
    link.script["write", "remote"] = [REFUSAL] * 9
    with pytest.raises(DeviceError, match=f"{MAY_BE_ON}: refusal"):
        device.switch_off()
    assert link.writes == [OFF, REMOTE] * 3


def test_a_link_that_cannot_take_control_does_not_try():
    device, link = connected(PSI, remote=False, output=True)
    link.read_only.add("remote")
    with pytest.raises(DeviceError, match=MAY_BE_ON):
        device.switch_off()
    assert link.writes == [OFF] * 3
    link.read_only.add("output")
    with pytest.raises(NotSupportedError, match="no output"):
        device.switch_off()


def test_a_ve3puid_in_local_is_taken_over_only_with_its_output_off():
    device, link = connected(VE3, remote=False)
    device.switch_off()
    assert link.writes == [OFF, REMOTE, OFF]
    link.virtual.reset()
    link.writes.clear()
    with pytest.raises(SafetyError, match=f"{MAY_BE_ON}: dut is in LOCAL"):
        device.switch_off()
    assert link.writes == [OFF]


def test_with_no_read_back_the_request_itself_must_succeed():
    device, link = connected(PSI, hidden=["output"], output=True)
    link.script["write", "output"] = [SILENCE]
    device.switch_off()
    assert (link.writes, link.virtual.get("output")) == ([OFF] * 2, False)


def test_an_interruption_waits_until_the_output_is_off():
    device, link = connected(PSI, output=True)
    link.script["write", "output"] = [KeyboardInterrupt(), SystemExit(), OSError("driver")]
    with pytest.raises(KeyboardInterrupt):
        device.switch_off()
    assert (link.writes, link.virtual.get("output")) == ([OFF] * 4, False)
    link.virtual.poke(output=True)
    link.script["write", "output"] = [KeyboardInterrupt(), *[REFUSAL] * 9]
    with pytest.raises(KeyboardInterrupt) as caught:
        device.switch_off()
    assert MAY_BE_ON in caught.value.__notes__[0]


def test_two_devices_at_one_address_get_the_off_and_a_warning(caplog):
    device, link = connected(PSI, output=True)
    link.address_conflict = "two devices answer."
    with pytest.raises(InputError):
        device.set(output=False, voltage_set=999)
    assert link.writes == [OFF]
    assert "check each output" in caplog.text
    with pytest.raises(SafetyError, match=r"not written to: two devices answer\.$"):
        device.set(voltage_set=1)


def test_rule_9_follows_each_switch_on_that_may_have_worked():
    for failure, writes in ((REFUSAL, 0), (DOUBT, 1), (SILENCE, 1), (LOST, 1)):
        device, link = connected(PSI)
        link.script["write", "output"] = [failure]
        with pytest.raises((DeviceError, LinkError)):
            device.set(output=True)
        assert link.writes[1:] == [OFF] * writes
    device, link = connected(PSI)
    link.script["read", "output"] = [REFUSAL]
    with pytest.raises(UnconfirmedError, match="refusal") as caught:
        device.set(output=True)
    assert (link.writes[1:], caught.value.code) == ([OFF], 9)


def test_rule_9_counts_a_second_switch_on_too():
    device, link = connected(PSI)
    device.set(output=True)
    with pytest.raises(RuntimeError), device.off_on_error():
        device.set(output=True)
        raise RuntimeError
    assert link.writes[-1] == OFF


def test_a_connection_that_cannot_be_opened_anew_does_not_end_the_effort():
    device, link = connected(PSI, output=True)
    link.script = {("write", "output"): [LOST], ("read", "output"): [SILENCE]}
    link.reopen = lambda: 1 / 0
    device.switch_off()
    assert link.writes == [OFF] * 2


def test_a_refusal_after_taking_control_is_a_clear_one():
    device, link = connected(PSI, remote=False, output=True)
    link.script["write", "output"] = [REFUSAL] * 9
    with pytest.raises(DeviceError, match=MAY_BE_ON):
        device.switch_off()
    assert link.writes == [OFF, REMOTE, OFF, OFF, OFF]


def test_control_is_taken_even_if_the_link_cannot_read_who_has_it():
    device, link = connected(PSI, remote=False, hidden=["remote"], output=True)
    device.switch_off()
    assert link.writes == [OFF, REMOTE, OFF]


def test_an_off_keeps_the_other_fields_of_an_object_with_no_mask():
    _, link = connected(PSI, output=True)
    control = link.objects.at(54)
    whole = dataclasses.replace(
        control, masked=False, fields=tuple(map(link.objects.field, ("output", "remote")))
    )
    objects = dataclasses.replace(link.objects, objects=(whole, link.objects.at(70)))
    link.script["write", "output"] = [lambda: link.virtual.poke(**OFF) or LOST]
    SwitchOff(link, objects).run()
    assert link.writes == [REMOTE | OFF]


def test_nothing_is_written_before_the_precondition_has_passed():
    _, link = connected(PSI, remote=False)
    failures = [SILENCE] * 2

    def precondition():
        assert link.writes == []
        if failures:
            raise failures.pop()

    SwitchOff(link, link.objects, precondition=precondition).run()
    assert (link.reopened, link.writes) == (2, [OFF, REMOTE, OFF])
