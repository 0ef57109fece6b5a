import pytest

from fieldbus import NoAnswerError
from fieldbus_tools import serve_panel
from tests.tools.web.rack import Rack, simulate


def test_an_off_beside_a_mistake_goes_first(rack):
    served = rack(writable=True)
    for rest in ({"voltage_set": "999"}, {"reason": "door open"}, {"voltage_set": None}):
        served.switch_on("psu", voltage_set=5)
        reply = served.post("set", device="psu", values={**rest, "output": "off"})
        assert (reply.status, "has been switched off" in reply.json["error"]) == (400, True)
        assert [served.devices["psu"].get(name) for name in ("output", "voltage_set")] == [False, 5]


def test_all_off_outlasts_lost_requests(rack):
    served = rack(writable=True)
    served.switch_on("psu", voltage_set=5)
    served.devices["psu"].faults.inject("drop_request", count=3, writing="output")
    assert all(result["off"] for result in served.post("all-off").json["results"])
    assert served.devices["psu"].get("output") is False


@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("set", b'{"device": "psu", "values": {"output": false,}}'),
        ("set", b'{"device": "psu", "values": {"output": "off", "user_text": "T\xfcr"}}'),
        ("set", b'{"device": "psu", "values": {"output": false, "output": true}}'),
        ("off", b'{"device": "psu",}'),
        ("all-off", b"{,}"),
    ],
)
def test_an_off_in_broken_json_goes_first(rack, route, body):
    served = rack(writable=True)
    served.switch_on("psu", voltage_set=5)
    reply = served.request("POST", f"/api/{route}", body)
    assert (reply.status, "is off" in reply.json["error"]) == (400, True)
    assert served.devices["psu"].get("output") is False


def test_a_request_with_a_refused_part_does_not_switch_on(rack):
    served = rack(writable=True)
    for rest in ({"voltge_set": "5"}, {"voltage_set": "five"}, {"voltage_set": None}):
        assert served.post("set", device="psu", values={**rest, "output": "on"}).status == 400
    assert served.devices["psu"].times_switched_on == 0


def test_the_python_call_switches_off_at_its_end_and_prints_nothing(fieldbus_sim, tmp_path, capsys):
    with serve_panel(simulate(fieldbus_sim, tmp_path).path, allow_write=True) as url:
        served = Rack(url, fieldbus_sim.devices)
        served.wait_until_live()
        served.switch_on("psu", voltage_set=5)
    assert (fieldbus_sim.devices["psu"].get("output"), capsys.readouterr().out) == (False, "")


def test_the_python_call_raises_if_an_output_stays_on(fieldbus_sim, tmp_path):
    def switch_on_and_lock():
        with serve_panel(simulate(fieldbus_sim, tmp_path), allow_write=True) as url:
            served = Rack(url, fieldbus_sim.devices)
            served.wait_until_live()
            served.switch_on("psu", voltage_set=5)
            served.devices["psu"].front_panel(local=True)

    with pytest.raises(NoAnswerError, match="psu could not be switched off"):
        switch_on_and_lock()
