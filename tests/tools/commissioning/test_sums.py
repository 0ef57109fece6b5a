"""The Ah and Wh of a run against the simulated battery's own. The clock is a fake one, so load has no effect."""

import time

import pytest

import fieldbus
from fieldbus.virtual.battery import VirtualBattery
from fieldbus_tools.commissioning.control import Control
from fieldbus_tools.commissioning.profile.channel import Channel
from fieldbus_tools.commissioning.profile.steps import Step
from fieldbus_tools.commissioning.profile.timeline import Timeline
from profibus_dpv1.dp.image_log import ImageLog
from tests.exact.clock import clock  # noqa: F401

CURVE = [[0, 39], [5, 43.6], [20, 46.2], [50, 48.1], [80, 51.6], [100, 54.6]]
CYCLE = 0.66


def stall(link, before, after):
    """The computer is busy before and after the request that switches."""
    write, note_write = link.write, link.note_write
    link.note_write = lambda: (time.sleep(before), note_write())
    link.write = lambda item, values: (write(item, values), time.sleep(after))
    return time.sleep


def put_behind_card(link, phase):
    """Once a cycle, the card measures and then passes a write on. The host looks at it every 50 ms."""
    log, write, waiting, ticks = ImageLog(), link.write, [], iter(range(phase, 10**6))
    image = {"current": 0.0, "power": 0.0, "output": False}

    def wait(seconds):
        nonlocal image
        for _ in range(round(seconds * 100)):
            time.sleep(0.01)
            if (tick := next(ticks)) % round(CYCLE * 100) == 0:
                image = {name: link.virtual.get(name) for name in image}
                while waiting:
                    write(*waiting.pop())
            if tick % 5 == 0:
                log.note(image)

    link.write = lambda *request: (waiting.append(request), wait(2 * CYCLE + 0.1))
    link.measuring_cycle, link.past_values = CYCLE, lambda since: log.since(since, CYCLE)
    return wait


@pytest.mark.parametrize("levels", [[(40, 10)], [(30, 6)], [(10, 4), (25, 3)]], ids=["full", "pulse", "step"])
@pytest.mark.parametrize(
    "hinder",
    [
        pytest.param(lambda link: stall(link, 0.4, 0), id="stall-before"),
        pytest.param(lambda link: stall(link, 0, 0.4), id="stall-after"),
        *(pytest.param(lambda link, n=n: put_behind_card(link, n), id=f"card-{n}") for n in (0, 22, 48)),
    ],
)
def test_the_sums_are_within_one_percent(hinder, levels):
    with fieldbus.connect("sim://PSI 9080-100") as psu:
        psu.link.virtual = virtual = fieldbus.virtual_device("PSI 9080-100", clock=time.perf_counter)
        virtual.battery = battery = VirtualBattery(0.08, 0.04, CURVE, 4, clock=time.perf_counter)
        psu.set(remote=True, voltage_set=54.6, power_set=3000)
        wait, control, timeline = hinder(psu.link), Control(psu), Timeline([Step(0.0, 1)], 100, 1)
        channel = Channel(psu, timeline, [], True)
        control.after_write = channel.note_write
        control.start_watching()
        timeline.start()
        for amps, seconds in levels:
            control.write({"current_set": amps})
            if not control.live:
                control.switch_on()
            for _ in range(seconds * 10):
                channel.add(channel.read())
                wait(0.1)
        control.switch_off()
    model = battery.state()
    assert model.charged_ah > 0.02
    assert channel.totals == pytest.approx(
        {"charge_ah": model.charged_ah, "energy_wh": model.charged_wh}, rel=0.01
    )
