"""Tests that every link and every family must pass. Ours do, and a plug-in runs them from its own pytest file::

    from fieldbus import conformance

    class TestMySupply(conformance.Suite):
        cases = (conformance.Case("MY 60-20", "my+tcp"),)

Each test serves a virtual device with the link's own server, and looks at what that device hears and holds.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import pytest

import fieldbus
from fieldbus.links.priority import is_switching_off

__all__ = ["Case", "Suite"]

#: Short, since the tests of faults wait for it. A late telegram takes longer.
_TIMEOUT, _LATENESS = 0.3, 0.45


@dataclass(frozen=True)
class Case:
    """A supply or a load on one link.

    Attributes:
        model: The model, or its name in a catalogue.
        link: The scheme of the link, such as ``"ea+can"``.
        server_options: Options for ``Simulation.serve``, such as a node number.
        url_options: Options to add to the URL, such as ``"gap=0"``.
        voltage: The highest voltage that the tests set, in V.
        current: The highest current that the tests set, in A.
        tolerance: How far a voltage or a current may be rounded on its way, in V or A.
        alarm: The name of an alarm that switches the output off, or None if the device has no alarms.
        can_acknowledge: Whether alarms can be acknowledged over this link.
        reads_texts: Whether texts, such as the serial number, arrive just as the device holds them.
        drops_late_writes: Whether the device itself rejects a write that arrives long after it was sent.
        name: What pytest calls the case. By default, the link and the model.
    """

    model: str | fieldbus.Model
    link: str
    server_options: Mapping[str, Any] = field(default_factory=dict)
    url_options: str = ""
    voltage: float = 12.0
    current: float = 5.0
    tolerance: float = 0.02
    alarm: str | None = None
    can_acknowledge: bool = True
    reads_texts: bool = True
    drops_late_writes: bool = False
    name: str = ""


class _Bench:
    """A served virtual device, and the writes that it has taken."""

    def __init__(self, simulation: fieldbus.Simulation, case: Case):
        self.case = case
        self.virtual = fieldbus.virtual_device(case.model)
        self.faults = self.virtual.faults
        self.faults.lateness = _LATENESS
        self.writes: list[tuple[str, object]] = []
        self.virtual.write_listeners.append(lambda values: self.writes.extend(values.items()))
        #: Values with which 60 % of the case's current flows.
        self.set_values = {"current_set": 0.6 * case.current}
        if self.virtual.objects.kind != "load":
            self.set_values = {"voltage_set": case.voltage, "current_set": case.current}
            self.virtual.load = case.voltage / (0.6 * case.current)
        self._url = simulation.serve(self.virtual, case.link, **case.server_options)

    def url(self, options: str = "") -> str:
        query = "&".join(filter(None, [self.case.url_options, options]))
        return f"{self._url}{'&' if '?' in self._url else '?'}{query}" if query else self._url

    def connect(self, options: str = "") -> fieldbus.Device:
        return fieldbus.connect(self.url(options))

    def about(self, expected: object) -> object:
        return pytest.approx(expected, abs=self.case.tolerance)

    def after_writing(self, name: str, action: Callable[[Any], object]) -> None:
        """Call ``action`` with each value that the device takes for a field, before it answers."""

        def listen(values: Mapping[str, object]) -> None:
            if name in values:
                action(values[name])

        self.virtual.write_listeners.append(listen)

    def state(self) -> tuple[bool, int]:
        """Whether the output is on, and how often it has come on."""
        return self.virtual.get("output"), self.virtual.times_switched_on


class Suite:
    """Subclass it under a name that begins with ``Test``, and give it ``cases``.

    The tests of faults run once for each link with its server options, and the other tests run for each case.
    The numbers in the docstrings are those of the rules in docs/safety.md.
    """

    cases: ClassVar[Sequence[Case]] = ()

    def pytest_generate_tests(self, metafunc: pytest.Metafunc) -> None:
        if not self.cases:
            pytest.fail(f"{type(self).__name__} has no cases, so nothing would be tested.")
        by_link = {(case.link, repr(case.server_options)): case for case in reversed(self.cases)}
        for fixture, cases in (("bench", self.cases), ("link_bench", [*by_link.values()])):
            if fixture in metafunc.fixturenames:
                ids = [
                    case.name or f"{case.link}-{getattr(case.model, 'name', case.model)}" for case in cases
                ]
                metafunc.parametrize(fixture, cases, indirect=True, ids=ids)

    @pytest.fixture(autouse=True)
    def _own_state_folder(self, monkeypatch: pytest.MonkeyPatch, tmp_path: Path) -> None:
        """An unanswered write is noted in a file, and must not stop a later test that gets the same port."""
        monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))

    @pytest.fixture
    def bench(self, request: pytest.FixtureRequest, fieldbus_sim: fieldbus.Simulation) -> _Bench:
        return _Bench(fieldbus_sim, request.param)

    @pytest.fixture
    def link_bench(self, request: pytest.FixtureRequest, fieldbus_sim: fieldbus.Simulation) -> _Bench:
        return _Bench(fieldbus_sim, request.param)

    def test_connecting_and_reading_change_nothing(self, bench: _Bench) -> None:
        """Rules 1 and 7."""
        model, alarm = bench.virtual.model, bench.case.alarm
        if alarm:
            bench.virtual.raise_alarm(alarm)
        with bench.connect() as device:
            for rating in ("voltage", "current", "power"):
                assert getattr(device.nominal, rating) == pytest.approx(getattr(model.nominal, rating))
            assert device.identity().series == model.series
            assert device.read()["output"] is False
            assert device.measure().current == 0
            if alarm:
                assert [each.name for each in device.alarms()] == [alarm]
        assert (bench.writes, bench.virtual.get("remote"), bench.state()) == ([], False, (False, 0))

    def test_connecting_and_closing_leave_a_live_output_on(self, link_bench: _Bench) -> None:
        """Rule 1."""
        link_bench.virtual.second_program(**link_bench.set_values, output=True)
        link_bench.writes.clear()
        with link_bench.connect() as device:
            assert device.get("output") is True
        assert (link_bench.writes, link_bench.state()) == ([], (True, 1))

    def test_every_name_that_it_offers_reads_as_the_device_holds_it(self, bench: _Bench) -> None:
        bench.virtual.poke(**bench.set_values)
        with bench.connect() as device:
            held = {}
            for item in bench.virtual.objects:
                is_live = item.subindex is not None and item.number < 0x2000  # a server's own objects
                for each in () if is_live else item.fields:
                    if device.can_read(each.name) and (bench.case.reads_texts or each.type != "string"):
                        with contextlib.suppress(fieldbus.DeviceError):  # it cannot be read in this state
                            held[each.name] = bench.virtual.get(each.name)
            assert {"voltage", "current", "power", "current_set", "output"} <= held.keys()
            assert device.read(*held) == pytest.approx(held, abs=3 * bench.case.tolerance)

    def test_the_output_comes_on_last_and_goes_off_after_an_error(self, bench: _Bench) -> None:
        """Rules 2 and 9."""
        wanted = bench.set_values
        with bench.connect() as device:
            with pytest.raises(ZeroDivisionError), device.remote():
                device.set(consent=False, output=True, **wanted)
                assert bench.writes[-1] == ("output", True)
                assert device.read(*wanted) == bench.about(wanted)
                assert {name: bench.virtual.get(name) for name in wanted} == bench.about(wanted)
                actual = device.measure()
                assert actual.current == bench.about(0.6 * bench.case.current)
                assert actual.voltage == bench.about(bench.virtual.get("voltage"))
                assert actual.power == pytest.approx(actual.voltage * actual.current, abs=1)
                if device.can_read("regulation"):
                    assert device.get("regulation") == ("CV" if "voltage_set" in wanted else "CC")
                raise ZeroDivisionError
            assert (bench.virtual.get("remote"), bench.state()) == (False, (False, 1))

    def test_a_bad_value_is_not_sent_and_a_refusal_is_reported(self, bench: _Bench) -> None:
        """Rule 3."""
        with bench.connect() as device:
            for value in (-1, (device.field("current_set").maximum or math.inf) * 1.01, math.nan, "5"):
                with pytest.raises(fieldbus.InputError):
                    device.set(remote=True, current_set=value)
            with pytest.raises(fieldbus.NotSupportedError, match="no_such_value"):
                device.get("no_such_value")
            with pytest.raises(fieldbus.DeviceError):  # it is not in remote control
                device.set(current_set=bench.case.current / 5)
        assert bench.writes == []

    def test_a_limit_binds_a_new_value_and_one_in_the_device(
        self, link_bench: _Bench, tmp_path: Path
    ) -> None:
        """Rule 3."""
        current = link_bench.case.current
        text = f"[device.dut]\nurl = '{link_bench.url()}'\nlimits = {{ current_set = {current / 2} }}\n"
        (tmp_path / "plant.toml").write_text(text, "utf-8")
        link_bench.virtual.second_program(current_set=current)
        link_bench.writes.clear()
        with fieldbus.load_plant(tmp_path / "plant.toml").connect("dut") as device:
            with pytest.raises(fieldbus.InputError, match="limit"):
                device.set(current_set=current * 0.6)
            with pytest.raises(fieldbus.SafetyError, match="limit"):
                device.set(output=True)
        assert link_bench.writes == []

    def test_a_value_that_does_not_read_back_keeps_the_output_off(self, link_bench: _Bench) -> None:
        """Rules 2 and 4. The device answers the write, but ends up with another value."""
        other = link_bench.case.current / 5
        link_bench.after_writing("current_set", lambda _: link_bench.virtual.poke(current_set=other))
        with link_bench.connect() as device, pytest.raises(fieldbus.UnconfirmedError):
            device.set(consent=False, remote=True, output=True, **link_bench.set_values)
        assert link_bench.state() == (False, 0)

    def test_a_lost_write_keeps_the_output_off(self, link_bench: _Bench) -> None:
        """Rules 2 and 4."""
        with link_bench.connect(f"timeout={_TIMEOUT}") as device:
            link_bench.faults.inject("drop_request", 1000, writing="current_set")
            with pytest.raises(fieldbus.FieldbusError):
                device.set(consent=False, remote=True, output=True, **link_bench.set_values)
        assert link_bench.faults.counts["drop_request"], "the server must pass requests to Simulation.request"
        assert link_bench.state() == (False, 0)

    def test_a_write_in_a_dead_connection_keeps_the_output_off(self, link_bench: _Bench) -> None:
        """Rule 2. The write may still arrive, so a link over TCP must tell its ``tcp_connection``."""
        if link_bench.case.drops_late_writes or not link_bench.faults.half_openers:
            pytest.skip("no write can arrive late on this link")
        link_bench.virtual.put(remote=True)
        with link_bench.connect(f"timeout={_TIMEOUT}") as device:
            link_bench.faults.inject("half_open", writing="current_set")
            with pytest.raises(fieldbus.FieldbusError):
                device.set(current_set=link_bench.case.current)
            device.switch_off()
            with pytest.raises(fieldbus.SafetyError, match="may still arrive"):
                device.set(output=True)
        assert link_bench.state() == (False, 0)

    def test_a_write_whose_reply_is_lost_is_not_repeated(self, link_bench: _Bench) -> None:
        """Rule 6."""
        link_bench.virtual.put(remote=True)
        link_bench.after_writing("current_set", lambda _: link_bench.faults.inject("drop"))
        with link_bench.connect(f"timeout={_TIMEOUT}") as device, contextlib.suppress(fieldbus.LinkError):
            device.set(current_set=link_bench.case.current)
        assert [name for name, _ in link_bench.writes].count("current_set") == 1

    @pytest.mark.parametrize("fault", ["drop_request", "half_open", "ignored"])
    def test_an_off_is_repeated_until_it_reads_back(self, link_bench: _Bench, fault: str) -> None:
        """Rule 6. The switch-off is lost three times, meets a dead connection, or is answered but has no effect."""
        virtual = link_bench.virtual
        virtual.second_program(output=True)
        with link_bench.connect(f"timeout={_TIMEOUT}") as device:
            if fault == "ignored":
                stays_on = iter([True, True])
                link_bench.after_writing("output", lambda _: virtual.poke(output=next(stays_on, False)))
            elif fault == "half_open":
                link_bench.faults.half_open()
            else:
                link_bench.faults.inject(fault, 3, writing="output")
            device.switch_off()
            assert virtual.get("output") is False

    def test_a_switch_on_that_gets_no_answer_is_followed_by_an_off(self, link_bench: _Bench) -> None:
        """Rule 9. The device obeys, and is then cut off until the host has begun to switch off."""
        faults = link_bench.faults
        link_bench.virtual.put(remote=True)
        link_bench.after_writing("output", lambda is_on: setattr(faults, "offline", is_on))
        with link_bench.connect(f"timeout={_TIMEOUT}&retries=1") as device:
            reopen = device.link.reopen

            def mend_and_reopen() -> None:
                faults.offline &= not is_switching_off()
                reopen()

            device.link.reopen = mend_and_reopen  # type: ignore[method-assign]
            with pytest.raises(fieldbus.FieldbusError):
                device.set(output=True)
            assert link_bench.state() == (False, 1)

    def test_a_late_switch_on_is_confirmed_or_undone(self, link_bench: _Bench) -> None:
        """Rules 2 and 9. The request arrives after the host's timeout."""
        link_bench.virtual.put(remote=True)
        with link_bench.connect(f"timeout={_TIMEOUT}") as device:
            link_bench.faults.inject("delay_request", writing="output")
            is_on = False
            with contextlib.suppress(fieldbus.FieldbusError):
                is_on = bool(device.set(output=True).values["output"])
            time.sleep(0 if ("output", True) in link_bench.writes else _LATENESS)
            assert link_bench.virtual.get("output") is is_on

    @pytest.mark.parametrize("fault", ["drop", "delay", "double", "corrupt"])
    def test_no_faulty_reply_gives_a_wrong_value(self, link_bench: _Bench, fault: str) -> None:
        """Rule 5, and rule 6 for reads."""
        case, answered = link_bench.case, 0
        with link_bench.connect(f"timeout={_TIMEOUT}") as device:
            for turn in range(1, 5):
                wanted = {
                    "voltage_set": case.voltage * (8 + turn) / 12,
                    "current_set": case.current * turn / 5,
                }
                link_bench.virtual.poke(**wanted)
                if turn % 2:
                    link_bench.faults.inject(fault, after=turn // 2)
                for name, value in wanted.items():
                    with contextlib.suppress(fieldbus.LinkError):
                        assert device.get(name) == link_bench.about(value)
                        answered += 1
        assert link_bench.faults.counts[fault] == 2, "the server must pass replies to Simulation.reply"
        assert answered >= 6

    def test_silence_is_no_answer_and_reads_come_back_by_themselves(self, link_bench: _Bench) -> None:
        """Rule 8."""
        with link_bench.connect(f"timeout={_TIMEOUT}&retries=1") as device:
            device.get("current_set")
            link_bench.faults.offline = True
            with pytest.raises(fieldbus.LinkError):
                for _ in range(1000):  # a link that is fed cyclically takes some cycles to notice
                    device.get("current_set")
            link_bench.virtual.poke(current_set=link_bench.case.current / 2)
            link_bench.faults.offline = False
            for _ in range(20):
                with contextlib.suppress(fieldbus.LinkError):
                    assert device.get("current_set") == link_bench.about(link_bench.case.current / 2)
                    return
            pytest.fail("the link did not come back")

    def test_an_alarm_switches_off_and_is_acknowledged(self, link_bench: _Bench) -> None:
        """Rules 2 and 7."""
        alarm, virtual = link_bench.case.alarm, link_bench.virtual
        if alarm is None:
            pytest.skip("the case names no alarm")
        with link_bench.connect() as device, device.remote():
            device.set(consent=False, output=True, **link_bench.set_values)
            virtual.raise_alarm(alarm)
            virtual.clear_alarm()
            if link_bench.case.can_acknowledge:
                assert [each.name for each in device.acknowledge()] == [alarm]
                assert (virtual.get("alarm_active"), device.alarm_history[0].name) == (False, alarm)
            else:
                with pytest.raises(fieldbus.NotSupportedError):
                    device.acknowledge()
                assert [each.name for each in device.alarms()] == [alarm]
        assert link_bench.state() == (False, 1)

    def test_threads_share_a_device(self, link_bench: _Bench) -> None:
        held = {"voltage_set": link_bench.case.voltage, "current_set": link_bench.case.current}
        link_bench.virtual.poke(**held)
        with link_bench.connect() as device, ThreadPoolExecutor(4) as pool:
            assert list(pool.map(device.get, [*held] * 8)) == link_bench.about([*held.values()] * 8)
