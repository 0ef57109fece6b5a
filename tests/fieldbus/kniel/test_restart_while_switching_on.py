"""A VE3PUID that restarts during a request to switch on is live in LOCAL, and the error says so."""

import pytest

import fieldbus
from tests.fieldbus.links import serve


@pytest.mark.parametrize("link", ["ascii", "canopen"])
@pytest.mark.parametrize("moment", ["before the set value", "before the on", "after the on"])
def test_the_restart_is_reported(fieldbus_sim, monkeypatch, link, moment):
    bench = serve(fieldbus_sim, "VE3PUID", link)
    with bench.connect() as psu:
        psu.set(remote=True)
        write = psu.link.write

        def write_and_restart(item, values):
            is_due = values.get("output") is True if moment.endswith("on") else "voltage_set" in values
            if is_due and moment.startswith("before"):
                bench.virtual.power_cycle()
            write(item, values)
            if is_due and moment.startswith("after"):
                bench.virtual.power_cycle()

        monkeypatch.setattr(psu.link, "write", write_and_restart)
        with pytest.raises(fieldbus.DeviceError, match=r"is in LOCAL, and ITS OUTPUT IS ON.* restarted"):
            psu.set(voltage_set=5, output=True)
    assert (bench.virtual.get("output"), bench.virtual.get("remote")) == (True, False)
