import math

import pytest

import fieldbus
from fieldbus import InputError, VirtualBattery

LINE = [(0, 10), (100, 20)]


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def on_battery(*models, **options):
    clock = Clock()
    battery = VirtualBattery(
        **{"capacity": 10, "resistance": 0.1, "open_circuit": LINE} | options, clock=clock
    )
    devices = [fieldbus.virtual_device(model, clock=clock) for model in models]
    for device in devices:
        device.battery = battery
        device.put(remote=True)
    return clock, battery, *devices


@pytest.mark.parametrize(
    "model", ["PSI 9080-100", "PS 8065-10", "VE3PUID 30.125", "ACME 60-20"], ids=lambda name: name.split()[0]
)
def test_a_supply_charges_at_constant_current_and_then_tapers(model):
    if model.startswith("ACME"):
        pytest.importorskip("acme_supply")
    clock, battery, psu = on_battery(model)
    assert psu.get("voltage") == pytest.approx(15, abs=0.01)  # it measures the battery with its output off
    psu.put(voltage_set=18, current_set=5)
    psu.put(output=True)
    assert (psu.get("voltage"), psu.get("current")) == pytest.approx((15.5, 5), abs=0.01)
    clock.now = 1800  # 2.5 Ah bring it to 17.5 V, and 0.5 V drop inside it
    state = battery.state()
    assert (state.charge, state.charged_ah, state.charged_wh) == pytest.approx((75, 2.5, 41.875), rel=2e-3)
    clock.now += 360  # 0.1 ohms times 3600 F
    assert (psu.get("voltage"), psu.get("current")) == pytest.approx((18, 5 / math.e), abs=0.03)
    clock.now += 1e7
    assert battery.state().charge == pytest.approx(80, abs=0.05)


def test_a_load_takes_what_the_supply_does_not_give():
    clock, battery, psu, load = on_battery("PSI 9080-100", "EL 9080-200")
    psu.put(voltage_set=20, current_set=5, output=True)
    load.put(level_a_current=15, level_a_power=1000, output=True)
    assert (battery.state().current, load.get("voltage")) == pytest.approx((-10, 14), abs=0.01)
    clock.now = 360
    psu.raise_alarm("OT")
    clock.now = 600
    assert battery.state().discharged_ah == pytest.approx(1 + 1, rel=2e-3)
    assert battery.state().temperature == pytest.approx(25 + 2.25, abs=0.01)
    clock.now = 1e6  # an empty battery gives no more
    assert (load.get("current"), battery.state().discharged_ah) == pytest.approx((0, 5.2), abs=0.01)


def test_a_supply_below_the_battery_does_not_discharge_it():
    clock, battery, psu = on_battery("PSI 9080-100")
    psu.put(voltage_set=5, current_set=5, output=True)
    clock.now = 1000
    assert (psu.get("current"), battery.state().charge) == (0, 50)


@pytest.mark.parametrize(
    "wrong",
    [
        {"capacity": 0},
        {"charge": math.nan},
        {"open_circuit": []},
        {"open_circuit": [10, 20]},
        {"open_circuit": [(0, 10), (1, 20)]},
        {"open_circuit": [(0, 20), (100, 10)]},
    ],
    ids=str,
)
def test_wrong_figures_are_refused(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        on_battery(**wrong)


def test_a_mistake_in_a_plants_battery_stops_only_the_simulator(fieldbus_sim, cli, tmp_path):
    (path := tmp_path / "plant.toml").write_text(
        '[device.psu]\nurl = "sim://PSI 9080-100"\n[simulation.battery.pack]\ndevices = ["psu"]\n'
        "resistance = 0.1\nopen_circuit = [[0, 10], [100, 20]]\ncapacity = -1\n"
    )
    plant = fieldbus.load_plant(path)
    assert "capacity = -1 is out of range" in cli("check", path).out
    with pytest.raises(InputError, match=r"plant.toml:7: capacity = -1 is out of range"):
        fieldbus_sim.serve_plant(plant, tmp_path / "sim.toml")
