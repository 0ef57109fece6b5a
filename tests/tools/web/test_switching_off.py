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
