"""The page in real Chromium."""

import dataclasses
import re
from concurrent.futures import Future

import pytest
from playwright.sync_api import expect

from fieldbus import SafetyError
from tests.tools import described
from tests.tools.web.browsing import TABLET, button, card
from tests.tools.web.rack import PLANT
from tests.waiting import wait_for


def test_read_only_shows_values_trends_objects_traffic_and_files_and_no_control(rack, visit):
    def running(devices):
        devices["psu"].load = 4
        devices["psu"].poke(voltage_set=24.0, current_set=10.0, power_set=3000.0, output=True)

    served = rack(prepare=running)
    page = visit(served)
    expect(card(page, "psu").locator("[data-value]")).to_have_text(["24.00", "6.0", "144"])
    expect(card(page, "psu")).to_contain_text("Output on")
    expect(page.locator("#plots path[d^=M]")).to_have_count(9)
    expect(page.get_by_text("Read-only")).to_be_visible()
    expect(page.locator("#cards input, #all-off")).to_have_count(0)

    page.get_by_role("link", name="Objects").click()
    page.get_by_label("Filter objects").fill("nominal_power")
    expect(page.locator("#object-rows tr:visible")).to_have_count(1)
    button(page, "Read all listed").click()
    expect(page.locator("#object-rows tr:visible .value")).to_contain_text("3000 W")
    expect(page.get_by_text("Write\u2026")).to_have_count(0)

    page.get_by_role("link", name="Traffic").click()
    page.get_by_label("Show polling").uncheck()
    expect(page.locator("#traffic-rows tr")).to_have_count(2)
    expect(page.locator("#traffic-rows tr").first).to_contain_text("0DF#04453B8000")

    page.get_by_role("link", name="Files").click()
    with page.expect_download() as download:
        page.get_by_role("link", name="kniel.eds").click()
    assert download.value.suggested_filename == "kniel.eds"
    assert b"[DeviceInfo]" in download.value.path().read_bytes()
    assert not any(device.get("remote") for device in served.devices.values())


def test_switching_on_asks_first(rack, visit):
    served = rack(writable=True)
    psu, virtual = card(visit(served), "psu"), served.devices["psu"]
    psu.get_by_label("Voltage set value").fill("70")
    button(psu, "Set").click()
    expect(psu.get_by_role("status")).to_contain_text("limit")
    psu.get_by_label("Voltage set value").fill("12,5")
    button(psu, "Switch on\u2026").click()
    expect(psu.get_by_role("status")).to_contain_text("has not been sent")
    button(psu, "Set").click()
    expect(psu).to_contain_text("set 12.50")

    button(psu, "Switch on\u2026").dblclick()
    expect(psu.get_by_role("alertdialog")).to_be_hidden()
    button(psu, "Switch on\u2026").click()
    psu.page.keyboard.press("Escape")
    button(psu, "Switch on\u2026").click()
    expect(psu.get_by_role("alertdialog")).to_contain_text("12.50\u00a0V")
    assert virtual.times_switched_on == 0
    button(psu, "Yes, switch on").click()
    expect(psu).to_contain_text("Output on")
    assert virtual.get("output")

    button(psu, "Switch off").click()
    expect(psu).to_contain_text("Output off")
    button(psu, "Go local").click()
    expect(psu).to_contain_text("Local")


def test_all_off_is_one_tap_on_a_tablet_and_reports_each_device(rack, visit):
    served = rack(writable=True)
    served.switch_on("psu", voltage_set=5)
    served.switch_on("load", current_set=1)
    page = visit(served, **TABLET)
    for view in ("Objects", "Traffic", "Files", "Overview"):
        page.get_by_role("link", name=view).tap()
        expect(page.locator(f"#{view.lower()} :is(tbody tr, svg)").first).to_be_visible()
        page.mouse.wheel(0, 5000)
        expect(button(page, "All outputs off")).to_be_in_viewport(ratio=1)
        assert page.evaluate("document.documentElement.scrollWidth") == TABLET["viewport"]["width"]
    button(card(page, "kniel"), "Switch on\u2026").tap()
    served.devices["load"].faults.offline = True
    button(page, "All outputs off").tap()
    expect(page.get_by_role("alertdialog")).to_be_hidden()
    expect(page.locator("#off-report")).to_contain_text("1 of 3 outputs may still be on")
    expect(page.locator("#off-report li.done")).to_have_text(["psu is off", "kniel is off"])
    expect(page.locator("#off-report li.failed")).to_have_text([re.compile("^load ")])
    assert [served.devices[name].get("output") for name in ("psu", "load", "kniel")] == [False, True, False]
    served.devices["load"].faults.offline = False  # or closing the panel would wait for it


def test_a_device_that_confirms_late_is_no_longer_reported_as_on(rack, visit, monkeypatch):
    monkeypatch.setattr("fieldbus_tools.web.panel.OFF_PATIENCE", 0)
    served = rack(writable=True)
    page, answer = visit(served), Future()
    monkeypatch.setattr(served.panel.controls("load"), "switch_off", lambda: answer)
    button(page, "All outputs off").click()
    expect(page.locator("#off-report")).to_contain_text("outputs may still be on")
    answer.set_result({"message": "is off", "confirmed": True})
    expect(page.locator("#off-report")).to_contain_text("All outputs were switched off")


def test_values_look_stale_when_a_device_or_the_server_falls_silent(rack, visit):
    served = rack(writable=True)
    page = visit(served)
    voltage = card(page, "load").locator("[data-value=voltage]")
    expect(voltage).to_have_css("text-decoration-line", "none")
    served.devices["load"].faults.offline = True
    expect(card(page, "load")).to_contain_text(re.compile(r"Stale \d+ s"))
    expect(voltage).to_have_css("text-decoration-line", "line-through")
    expect(button(card(page, "load"), "Switch on\u2026")).to_be_disabled()
    expect(button(card(page, "load"), "Switch off")).to_be_enabled()
    served.devices["load"].faults.offline = False
    expect(page.locator(".card.stale")).to_have_count(0)

    served.stop()
    expect(page.locator(".card.stale")).to_have_count(3)
    expect(page.get_by_role("alert")).to_contain_text("all values are old")
    button(page, "All outputs off").click()
    expect(page.locator("#off-report")).to_contain_text("Outputs may still be on")


def test_text_from_devices_and_files_stays_text(rack, visit):
    name, text = "<i>a</i> & \u00e4/?", "<img src=x>"
    served = rack(
        PLANT.replace("[device.psu]", f'[device."{name}"]\ndescription = "<u>b</u>"'),
        prepare=lambda devices: devices[name].poke(user_text=text),
        writable=True,
    )
    page = visit(served)
    expect(card(page, name)).to_contain_text("<u>b</u>")
    served.devices[name].raise_alarm("OV")
    button(card(page, name), "Read alarms").click()
    expect(card(page, name).locator(".alarms")).to_contain_text("OV")

    page.get_by_role("link", name="Objects").click()
    row = page.get_by_role("row").filter(has_text="user_text")
    button(row, "Read").click()
    expect(row).to_contain_text(text)
    button(row, "Write\u2026").click()
    row.get_by_label("New user_text").fill("<u>rack 7</u>")
    button(row, "Write").click()
    wait_for(lambda: served.devices[name].get("user_text") == "<u>rack 7</u>")
    page.get_by_role("link", name="Traffic").click()
    page.get_by_label("Show polling").uncheck()
    expect(page.locator("#traffic-rows")).to_contain_text("<img s")
    expect(page.locator("main :is(img, u), h2 i")).to_have_count(0)


def test_an_old_value_shows_its_own_age(rack, visit):
    served = rack(PLANT.replace("poll = 0.03", "poll = 3600"))
    live = served.panel.controls("psu").live
    times = {**live.state.times, "voltage_set": live.state.time - 7200}
    live.state = dataclasses.replace(live.state, times=times)
    page = visit(served)
    expect(card(page, "psu").get_by_role("group", name="Voltage")).to_contain_text(re.compile("set: 2.* ago"))
    expect(card(page, "psu").get_by_role("group", name="Current")).not_to_contain_text(
        re.compile("set: 2.* ago")
    )


def test_other_vendors_devices_show_values_take_listed_writes_and_are_named_by_all_off(rack, visit):
    served = rack(described.PLANT, lambda devices: devices["node"].poke(temperature=21.5), writable=True)
    page = visit(served)
    node, bms = card(page, "node"), card(page, "bms")
    expect(node.locator("[data-value=temperature]")).to_have_text("21.5")
    expect(bms).to_contain_text("0 (idle)")
    expect(node.locator("input")).to_have_count(2)
    expect(bms.locator("input, select")).to_have_count(0)
    expect(button(card(page, "psu1"), "Switch on\u2026")).to_be_disabled()

    node.get_by_label("New outputs").fill("5")
    button(node, "Write outputs").click()
    expect(node.locator("[data-value=outputs]")).to_have_text("5")
    served.devices["bms"].stop("Cells")
    expect(bms.locator("li.old")).to_have_count(5)

    page.locator("#all-off").click()
    expect(page.locator("#off-report")).to_contain_text("Not switched: node, bms, io.")
    expect(page.locator("#off-report")).not_to_contain_text("All outputs were")
    assert served.devices["node"].get("outputs") == 5
    for name, values in (("node", {"location": "x"}), ("io", {"lamp": "on"}), ("psu1", {"current_set": "1"})):
        with pytest.raises(SafetyError, match="To allow it, give the device writable"):
            served.panel.controls(name).set(values)
