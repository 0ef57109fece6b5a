"""The panel over plain HTTP: who may ask, and what a request does to the devices."""

import io
import signal
import socket
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor

import cantools
import pytest

from fieldbus.links.canbus import bus_settings, open_bus
from fieldbus.plant.addresses import address_of
from fieldbus_tools.live import State
from fieldbus_tools.web import routes
from fieldbus_tools.web.trends import KEPT, Trend
from tests.tools.web.rack import Rack, simulate
from tests.waiting import wait_for


def test_every_request_but_for_the_pages_code_needs_the_token(rack):
    served = rack(writable=True)
    requests = [("GET", "/"), *(("GET", f"/api/{name}") for name in routes.GETS)]
    requests += [("POST", f"/api/{name}") for name in routes.READS | routes.WRITES]
    for method, path in requests:
        for token in ("", "Bearer wrong", f"Bearer {served.token[:-1]}", "Bearer \xe4"):
            assert served.request(method, path, Authorization=token).status == 403, path
    assert served.request("POST", f"/api/all-off?token={served.token}", Authorization="").status == 403
    assert served.request("GET", f"/?token={served.token}", Authorization="").status == 200
    assert served.request("GET", "/static/app.js", Authorization="").status == 200
    assert served.request("GET", "/static/../server.py").status == 404
    assert not served.devices["psu"].get("remote")


def test_another_host_name_or_origin_is_refused_even_with_the_token(rack):
    served = rack(writable=True, names=["Rack-7"])
    own = served.url.partition("/?")[0]
    for host in ("other.invalid", "127.0.0.1.other.invalid:80", "localhost.other.invalid"):
        assert served.request("GET", "/api/state", Host=host).status == 403
    for origin in ("http://other.invalid", "null", "http://127.0.0.1:1", f"{own}.other.invalid"):
        assert served.request("POST", "/api/all-off", Origin=origin).status == 403
    assert not served.devices["psu"].get("remote")
    for host in ("localhost:8750", "rack-7"):
        assert served.request("GET", "/api/state", Host=host).status == 200
    assert served.request("POST", "/api/all-off", Origin=own).status == 200
    policy = served.request("GET", "/").headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy


def test_without_allow_write_nothing_is_written(rack):
    served = rack(prepare=lambda devices: devices["psu"].poke(voltage_set=12.0, output=True))
    for name in routes.WRITES:
        reply = served.post(name, **served.agreement("psu"), values={"voltage_set": "5"})
        assert (reply.status, "read-only" in reply.json["error"]) == (403, True)
    assert served.post("read", device="psu", names=["voltage_set"]).json["values"] == {"voltage_set": "12 V"}
    served.stop()
    assert [served.devices["psu"].get(name) for name in ("voltage_set", "output", "remote")] == [
        12,
        True,
        False,
    ]


def test_bad_requests_are_refused_in_words_and_write_nothing(rack):
    served = rack(writable=True)
    for values, words in [
        ({"voltage_set": "61"}, "limit"),
        ({"voltage_set": "5", "current_set": "101"}, "100"),
        ({"voltage_set": "nan"}, "takes a number"),
        ({"voltage_set": "1,000"}, "could be"),
        ({"voltage_set": None}, "'values'"),
        ({"volts": "1"}, "no 'volts'"),
        ({"consent": "1"}, "no 'consent'"),
        ({"output": "on"}, "can switch the output"),
        ({"function_command": "run"}, "can switch the output"),
        ({}, "'values'"),
    ]:
        reply = served.post("set", device="psu", values=values)
        assert (reply.status, words in reply.json["error"]) == (400, True), reply.json
    for body in ("[", "[]", "[" * 10_000, b"\xff", '{"device": 5}', '{"device": "x", "values": {"a": 1}}'):
        assert served.request("POST", "/api/set", body).status == 400
    assert served.request("POST", "/api/set", **{"Content-Length": "99999"}).status == 413
    assert served.post("on", device="psu").status == 400
    assert served.get("trends?seconds=0").status == served.get("file?name=../plant.toml").status == 400
    assert [served.devices["psu"].get(name) for name in ("voltage_set", "remote")] == [0, False]


def test_switching_on_is_void_once_the_set_values_have_moved_or_somebody_switched_off(rack):
    served = rack(writable=True)
    psu = served.devices["psu"]
    served.post("set", device="psu", values={"voltage_set": "5 V"})
    agreed = served.agreement("psu")
    psu.put(voltage_set=50.0)
    assert "voltage_set = 50 V" in served.post("on", **agreed).json["error"]
    psu.put(voltage_set=5.0)
    served.post("all-off")
    assert "switch off arrived in the meantime" in served.post("on", **agreed).json["error"]
    assert psu.times_switched_on == 0


def test_the_alarm_buffer_is_read_only_on_request_and_then_kept(rack):
    served = rack(writable=True)
    served.devices["load"].raise_alarm("OV")
    served.devices["load"].clear_alarm()
    fields = served.get("objects?device=load").json["fields"]
    buffer = [field for field in fields if field["object"] == "77"]
    assert buffer
    assert not any(field["readable"] for field in buffer)
    assert served.post("read", device="load", names=[buffer[0]["name"]]).status == 400
    assert served.card("load")["alarms"] == []
    for _ in range(2):  # the second read finds the buffer empty
        served.post("alarms", device="load")
        assert [alarm["name"] for alarm in served.card("load")["alarms"]] == ["OV"]


@pytest.mark.parametrize("name", ["psu", "kniel"])
def test_an_acknowledged_alarm_stays_listed(rack, name):
    served = rack(writable=True)
    served.devices[name].raise_alarm("OV")
    served.devices[name].clear_alarm()
    assert served.post("acknowledge", device=name).status == 200
    card = served.card(name)
    assert (card["values"]["alarm_active"], len(card["alarms"])) == (False, 1)
    assert served.devices[name].times_switched_on == 0


def test_traffic_shows_another_hosts_write(rack):
    import can

    served = rack()
    settings = bus_settings(address_of(served.plant, served.plant.devices["psu"]), "rid", "node")
    with open_bus(settings) as bus:  # guide 1.9.1: remote on at RID 3, node 15
        bus.send(can.Message(arbitration_id=0xDE, data=bytes.fromhex("361010"), is_extended_id=False))
        (line,) = wait_for(lambda: served.get("traffic?routine=false").json["lines"])
    assert (line["device"], line["sender"], line["wire"]) == ("psu", "other host", "0DE#361010")
    assert "remote = on" in line["meaning"]


def test_downloads_are_the_exported_files(rack, cli, tmp_path):
    served = rack()
    cli("export", "-p", served.plant.path, "-o", tmp_path / "out")
    exported = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    with zipfile.ZipFile(io.BytesIO(served.get("archive").data)) as archive:
        assert {name: archive.read(name) for name in archive.namelist()} == exported
    database = cantools.database.load_string(served.get("file?name=can0.dbc").data.decode("cp1252"), "dbc")
    assert database.get_message_by_frame_id(0xDE)


def test_a_device_that_is_dead_from_the_start_is_shown_and_comes_alive(rack):
    served = rack(prepare=lambda devices: setattr(devices["load"].faults, "offline", True))
    card = served.card("load")
    assert (card["stale"], card["values"], card["model"]) == (True, {}, "EL 9080-200")
    assert served.get("objects?device=load").status == 400
    served.devices["load"].faults.offline = False
    served.wait_until_live()
    assert served.card("load")["values"]["output"] is False


def test_leave_on(rack):
    served = rack(writable=True, leave_on=True)
    served.switch_on("psu", voltage_set=5)
    served.stop()
    assert served.devices["psu"].get("output")


@pytest.mark.parametrize("link_is_lost", [False, True])
def test_sigterm_switches_off_only_what_the_panel_switched_on(fieldbus_sim, tmp_path, spawn, link_is_lost):
    plant, devices = simulate(fieldbus_sim, tmp_path), fieldbus_sim.devices
    devices["load"].poke(output=True)
    process = spawn("web", "-p", plant.path, "--port", 0, "--allow-write")
    served = Rack(process.stdout.readline().strip(), devices)
    assert served.url.startswith("http://127.0.0.1:")
    served.wait_until_live()
    served.switch_on("psu", voltage_set=5)
    devices["psu"].faults.offline = link_is_lost
    process.send_signal(signal.SIGTERM)
    _, errors = process.communicate(timeout=60)
    assert (devices["psu"].get("output"), devices["load"].get("output")) == (link_is_lost, True)
    assert (process.returncode, "MAY STILL BE ON" in errors) == (3 * link_is_lost, link_is_lost)


def test_bad_options_end_with_one_message(fieldbus_sim, tmp_path, cli):
    plant = simulate(fieldbus_sim, tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = cli("web", "-p", plant.path, "--port", taken.getsockname()[1])
    assert (result.status, "cannot listen" in result.err) == (2, True)
    assert "16 to 200" in cli("web", "-p", plant.path, "--token", "short").err
    assert cli("web", "-p", tmp_path / "none.toml").status == 2


def test_a_thinned_trend_keeps_peaks_and_gaps_and_forgets_the_old():
    now = 0.0
    trend = Trend(lambda: now)
    for tick in range(20_000):
        now = tick / 4
        values = {"voltage": 79.0 if tick == 15_001 else 5.0, "current": 0.0 if tick == 16_002 else 1.0}
        trend.add(
            State("psu", values, fresh=("voltage", "current"), error="lost" if tick == 17_003 else None)
        )
    points = trend.points(KEPT)
    assert len(points) < 500
    assert [point[0] for point in points if point[1] == 79] == [(15_001 - 19_999) / 4]
    assert [point[0] for point in points if point[2] == 0] == [(16_002 - 19_999) / 4]
    assert [point[0] for point in points if point[1] is None] == [(17_003 - 19_999) / 4]
    assert trend.points(10 * KEPT)[0][0] >= -1.1 * KEPT


def test_a_switch_on_that_is_under_way_when_the_panel_ends_leaves_nothing_on(rack, monkeypatch):
    served = rack(writable=True)
    agreed, reached = served.agreement("psu"), threading.Event()
    controls = served.panel.controls("psu")

    def held_up(name):
        reached.set()
        wait_for(lambda: controls.times_off != agreed["times_off"])
        return controls.live.device.get(name)

    monkeypatch.setattr(controls.live.device, "peek", held_up)
    with ThreadPoolExecutor() as pool:
        reply = pool.submit(served.post, "on", **agreed)
        assert reached.wait(60)
        served.stop()
        assert (reply.result().status, served.devices["psu"].times_switched_on) == (409, 0)
