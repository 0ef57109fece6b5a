"""Each link once, with so few telegrams that it stays reliable on a slow machine."""

import socket

import pytest

from fieldbus import LinkError
from fieldbus.links.serialport import SerialPort
from tests.fieldbus.links import PAIRS, serve
from tests.waiting import wait_for

ONE_SERIES_A_LINK = {link: series for series, link in reversed(PAIRS)}


@pytest.mark.parametrize(("link", "series"), ONE_SERIES_A_LINK.items())
def test_a_value_is_read_and_the_output_is_switched_off(fieldbus_sim, link, series):
    bench = serve(fieldbus_sim, series, link)
    bench.virtual.put(remote=True, voltage_set=12, current_set=5, output=True)
    with bench.connect("timeout=20") as device:
        assert device.get("voltage_set") == pytest.approx(12, abs=0.01)
        device.switch_off(patience=60)
    assert bench.virtual.get("output") is False


def test_a_serial_port_on_tcp_takes_all_waiting_bytes_in_one_read(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = SerialPort(f"socket://127.0.0.1:{server.getsockname()[1]}", 9600, "N")
        counts, read = [], port._port.read
        monkeypatch.setattr(port._port, "read", lambda count: counts.append(count) or read(count))
        with server.accept()[0] as device:
            device.sendall(bytes(range(200)))
            assert (wait_for(port.drain), counts) == (bytes(range(200)), [200])
    with pytest.raises(LinkError, match="dropped"):
        wait_for(port.drain)
