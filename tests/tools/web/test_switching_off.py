import pytest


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
