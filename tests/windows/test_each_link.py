"""Each link once, with so few telegrams that it stays reliable on a slow machine."""

import pytest

from tests.fieldbus.links import PAIRS, serve

ONE_SERIES_A_LINK = {link: series for series, link in reversed(PAIRS)}


@pytest.mark.parametrize(("link", "series"), ONE_SERIES_A_LINK.items())
def test_a_value_is_read_and_the_output_is_switched_off(fieldbus_sim, link, series):
    bench = serve(fieldbus_sim, series, link)
    bench.virtual.put(remote=True, voltage_set=12, current_set=5, output=True)
    with bench.connect("timeout=20") as device:
        assert device.get("voltage_set") == pytest.approx(12, abs=0.01)
        device.switch_off(patience=60)
    assert bench.virtual.get("output") is False
