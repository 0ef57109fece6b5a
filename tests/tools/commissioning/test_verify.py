from xml.etree import ElementTree

import pytest

from eds_dbc.dictionary.from_objects import dictionary_of
from eds_dbc.eds.writer import write_eds
from tests.tools.commissioning.rack import ENERGIZE, bench, plant_of, writes_of


def checks(result, device=0):
    return {check["name"]: check for check in result.json["devices"][device]["checks"]}


def under_power(cli, url, *options):
    return checks(cli("verify", url, "--requests", 1, *ENERGIZE, *options, "--json"))["under power"]


def test_a_plant_passes_with_nothing_written_and_both_reports_hold_it(cli, fieldbus_sim, tmp_path):
    plant, *virtuals = plant_of(fieldbus_sim, tmp_path, psu="PSI 9000", load="EL 9000", kniel="VE3PUID")
    virtuals[0].poke(user_text="<b>x\x01")
    writes = [writes_of(virtual) for virtual in virtuals]
    result = cli("verify", "-p", plant, "-o", tmp_path / "r.html", "--junit", tmp_path / "r.xml")
    assert (result.status, writes) == (0, [[], [], []])
    assert "PASSED" in result.out
    page = (tmp_path / "r.html").read_text()
    assert "&lt;b&gt;x" in page
    assert ("<b>" in page, "<script" in page, page.count("<svg")) == (False, False, 3)
    root = ElementTree.parse(tmp_path / "r.xml").getroot()
    assert (root.get("tests"), root.get("failures")) == ("13", "0")
    assert root.find("testsuite[@name='kniel']/testcase[@name='dictionary']") is not None


def test_another_serial_number_or_model_fails(cli, fieldbus_sim, tmp_path):
    plant, psu = plant_of(fieldbus_sim, tmp_path, 'serial_number = "4711"', psu="PSI 9000")
    result = cli("verify", "-p", plant, "--json", *ENERGIZE)
    assert (result.status, psu.times_switched_on) == (1, 0)
    assert "plant file has serial number 4711" in checks(result)["identity"]["text"]
    psu.poke(serial_number="04711")
    assert cli("verify", "-p", plant).status == 0
    plant.write_text(plant.read_text().replace("9080-100", "9080-050"))
    assert "it is rated" in checks(cli("verify", "-p", plant, "--json"))["identity"]["text"]


def test_a_dead_device_is_reported_and_the_others_are_tested(cli, fieldbus_sim, tmp_path):
    plant, dead, _ = plant_of(fieldbus_sim, tmp_path, dead="PSI 9000", psu="PS 8000")
    plant.write_text(plant.read_text().replace("settle=0", "settle=0&timeout=0.05&retries=0", 1))
    dead.faults.offline = True
    result = cli("verify", "-p", plant, "--json", "--junit", tmp_path / "r.xml")
    assert (result.status, [device["status"] for device in result.json["devices"]]) == (3, ["fail", "pass"])
    assert len(ElementTree.parse(tmp_path / "r.xml").findall(".//failure")) == 1


@pytest.mark.parametrize(("allowed", "status"), [(0, "fail"), (5, "warn")])
def test_a_lost_reply_is_not_hidden_by_a_retry(cli, fieldbus_sim, allowed, status):
    psu = bench(fieldbus_sim)
    psu.virtual.faults.inject("drop", after=25)
    link = checks(cli("verify", psu.url, "--allow-loss", allowed, "--json"))["link"]
    assert (link["status"], link["text"][:8]) == (status, "49 of 50")


@pytest.mark.parametrize("series", ["PSI 9000", "EL 9000", "VE3PUID"])
def test_an_alarm_fails_and_is_shown(cli, fieldbus_sim, series):
    device = bench(fieldbus_sim, series)
    device.virtual.raise_alarm("OV")
    alarms = checks(cli("verify", device.url, "--json"))["alarms"]
    assert alarms["status"] == "fail"
    assert "overvoltage" in alarms["details"][0].lower()


def test_keep_alarms_leaves_a_buffer_that_clears_on_reading(cli, fieldbus_sim):
    load = bench(fieldbus_sim, "EL 9000")
    load.virtual.raise_alarm("OV")
    assert checks(cli("verify", load.url, "--keep-alarms", "--json"))["alarms"]["status"] == "skip"
    with load.connect() as device:
        assert [alarm.name for alarm in device.alarms()] == ["OV"]


def test_auto_on_is_a_warning(cli, fieldbus_sim):
    psu = bench(fieldbus_sim)
    psu.virtual.poke(auto_on_after_power_on=True)
    result = cli("verify", psu.url, "--json")
    assert (result.status, checks(result)["auto on"]["status"]) == (0, "warn")


def test_a_node_is_compared_with_its_eds(cli, fieldbus_sim, tmp_path):
    node, eds = bench(fieldbus_sim, "VE3PUID"), tmp_path / "node.eds"
    text = write_eds(dictionary_of(node.virtual.model), eds.name).decode("latin-1")
    eds.write_text(text.replace("[2012", "[2013").replace("=0x2012", "=0x2013"))
    result = cli("verify", f"{node.url}&eds={eds}", "--json", *ENERGIZE)
    assert (result.status, node.virtual.times_switched_on) == (1, 0)
    assert "2013" in checks(result)["dictionary"]["details"][0]
    assert "missing" in checks(result)["dictionary"]["details"][0]


@pytest.mark.parametrize(
    "options",
    [
        ("--energize", "--yes"),
        ("--energize", "--max-voltage", "5", "--yes"),
        ("--energize", "--max-voltage", "5", "--max-current", "1"),  # and no terminal
        ("--energize", "--max-voltage", "nan", "--max-current", "1", "--yes"),
        ("--energize", "--max-voltage", "-5", "--max-current", "1", "--yes"),
        (*ENERGIZE, "--tolerance", "nan"),
        ("--max-voltage", "5", "--max-current", "1", "--yes"),
    ],
)
def test_no_power_without_a_ceiling_and_consent(cli, fieldbus_sim, options):
    psu = bench(fieldbus_sim)
    writes = writes_of(psu.virtual)
    assert (cli("verify", psu.url, *options).status, writes) == (2, [])


def test_steps_keep_below_ceiling_and_plant_limit_and_old_values_return_after_off(
    cli, fieldbus_sim, tmp_path
):
    plant, psu = plant_of(fieldbus_sim, tmp_path, "limits = { current_set = 3 }", psu="PSI 9000")
    psu.poke(voltage_set=70, current_set=2)
    writes = writes_of(psu)
    assert cli("verify", "-p", plant, *ENERGIZE).status == 0
    assert [pair for write in writes for pair in write.items()] == [
        *{
            "remote": True,
            "voltage_set": 5,
            "current_set": 3,
            "power_set": pytest.approx(99.9, abs=0.1),
        }.items(),
        ("output", True),
        *[("voltage_set", volts) for volts in (10, 15, 20)],
        *{"output": False, "voltage_set": 70, "current_set": 2, "power_set": 3000, "remote": False}.items(),
    ]


@pytest.mark.parametrize("gain", [1.1, 0.0])
def test_a_wrong_voltage_fails_at_the_first_step(cli, fieldbus_sim, monkeypatch, gain):
    monkeypatch.setattr("fieldbus_tools.commissioning.verification.energize._GRACE", 0)
    psu = bench(fieldbus_sim)
    true = psu.virtual._set_values
    psu.virtual._set_values = lambda: true() | {"voltage": true()["voltage"] * gain}
    # 0.1 A is within the tolerance of zero, so a dead output must not pass as being in CC.
    check = under_power(cli, psu.url, "--max-current", 0.1, "--max-power", 100)
    assert (check["status"], check["text"][:18]) == ("fail", "step 1: voltage is")
    assert not psu.virtual.get("output")


def test_a_short_circuit_proves_no_voltage(cli, fieldbus_sim):
    psu = bench(fieldbus_sim)
    psu.virtual.load = 0.01
    assert under_power(cli, psu.url)["status"] == "warn"


@pytest.mark.parametrize(
    ("series", "state", "words"),
    [
        ("PSI 9000", {"output": True}, "needs the output off"),
        ("VE3PUID", {"operation_mode": "SEQUENCE"}, "operation_mode = SEQUENCE"),
        ("EL 9000", {"level_mode": "battery"}, "level_mode = battery"),
        ("EL 9000", {}, "48 V, which is above --max-voltage"),
    ],
)
def test_a_device_in_use_is_left_alone(cli, fieldbus_sim, series, state, words):
    device = bench(fieldbus_sim, series)
    device.virtual.poke(**state)
    writes = writes_of(device.virtual)
    check = under_power(cli, device.url)
    assert (check["status"], writes) == ("fail", [])
    assert words in check["text"]


def test_ctrl_c_leaves_a_failed_report_and_energizes_no_more(cli, fieldbus_sim, tmp_path, monkeypatch):
    plant, first, second = plant_of(fieldbus_sim, tmp_path, a="PSI 9000", b="PS 8000")

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("fieldbus_tools.commissioning.verification.energize._judge", interrupt)
    result = cli("verify", "-p", plant, *ENERGIZE, "-o", tmp_path / "r.html", "--junit", tmp_path / "r.xml")
    assert (result.status, first.times_switched_on, second.times_switched_on) == (130, 1, 0)
    assert (first.get("output"), "FAILED" in (tmp_path / "r.html").read_text()) == (False, True)
    assert ElementTree.parse(tmp_path / "r.xml").getroot().get("failures") == "2"


def test_nothing_more_is_energized_after_a_device_refused_to_switch_off(
    cli, fieldbus_sim, tmp_path, monkeypatch
):
    plant, first, second = plant_of(fieldbus_sim, tmp_path, a="PSI 9000", b="PS 8000")
    apply = first._apply

    def go_local_once_on(values):
        apply(values)
        if values.get("output"):
            first.front_panel(local=True)

    monkeypatch.setattr(first, "_apply", go_local_once_on)
    result = cli("verify", "-p", plant, *ENERGIZE)
    assert (result.status, second.times_switched_on) == (1, 0)
    assert "ITS OUTPUT MAY STILL BE ON" in result.out


def test_a_report_that_cannot_be_written_is_refused_before_the_test(cli, fieldbus_sim, tmp_path):
    plant, psu = plant_of(fieldbus_sim, tmp_path, psu="PSI 9000")
    result = cli("verify", "-p", plant, *ENERGIZE, "-o", plant / "below" / "r.html")
    assert (result.status, psu.times_switched_on) == (2, 0)
