"""The table of a full rack, in real Chromium."""

from playwright.sync_api import expect

from tests.tools import described
from tests.tools.web.browsing import TABLET, button, card
from tests.waiting import wait_for

NAMES = [f"psu{number}" for number in range(14, 0, -1)]
PLANT = "".join(
    f'[device.{name}]\nmodel = "PSI 9080-100"\nurl = "ea+tcp://127.0.0.1:{port}"\npoll = 0.2\n'
    f'description = "<u>shelf</u> {"AB"[port % 2]}{"AB"[port % 2]}"\n'
    for port, name in enumerate(NAMES, 1)
)


def names(page):
    return page.locator("#device-rows th")


def switch_all_on(devices):
    for name, device in devices.items():
        device.poke(voltage_set=float(name[3:]), current_set=10.0, power_set=3000.0, output=True)


def test_a_rack_is_sorted_and_searched_and_all_off_ignores_the_search(rack, visit):
    served = rack(PLANT, switch_all_on, writable=True)
    page = visit(served)
    expect(names(page)).to_have_text(NAMES)
    button(page, "Device").click()
    expect(names(page)).to_have_text(NAMES[::-1])
    served.devices["psu7"].raise_alarm("OV")
    expect(names(page).first).to_have_text("psu7")
    button(page, "Voltage").click()
    expect(names(page)).to_have_text(["psu7", *(name for name in NAMES if name != "psu7")])
    page.get_by_label("Faults first").uncheck()
    expect(names(page).last).to_have_text("psu7")

    page.get_by_label("Search devices").fill("PSU1  bb")
    expect(names(page)).to_have_text(["psu14", "psu12", "psu10"])
    expect(page.locator("#faults")).to_have_text("1 fault: psu7")
    expect(page.locator("main u")).to_have_count(0)
    button(page, "All outputs off").click()
    expect(page.locator("#off-report li.done")).to_have_count(len(NAMES))
    assert not any(device.get("output") for device in served.devices.values())


def test_no_row_moves_under_the_mouse(rack, visit):
    served = rack(PLANT, switch_all_on, writable=True)
    page = visit(served)
    (off := button(page, "Switch psu12 off")).hover()
    place = off.bounding_box()
    page.mouse.down()
    served.devices["psu1"].raise_alarm("OV")
    expect(page.locator("#faults")).to_have_text("1 fault: psu1")
    page.mouse.up()
    expect(card(page, "psu12").get_by_role("status")).to_contain_text("is off")
    assert off.bounding_box() == place
    assert [name for name in NAMES if not served.devices[name].get("output")] == ["psu12", "psu1"]
    page.mouse.move(0, 0)
    expect(names(page).first).to_have_text("psu1")

    off.hover()
    place = off.bounding_box()
    served.stop()
    expect(page.get_by_role("alert")).to_contain_text("all values are old")
    expect(page.locator("#device-rows .stale")).to_have_count(len(NAMES))
    expect(page.locator("#device-rows .output")).to_have_text(["Unknown"] * len(NAMES))
    assert off.bounding_box() == place


def test_on_a_tablet_a_tap_on_a_row_that_has_just_moved_does_nothing(rack, visit):
    served = rack(PLANT, switch_all_on, writable=True)
    page = visit(served, **TABLET)
    expect(names(page)).to_have_text(NAMES)
    page.evaluate("""() => {
        const body = document.getElementById("device-rows");
        new MutationObserver((_, observer) => {
            observer.disconnect();
            const off = body.rows[1].querySelector(".switch button");
            for (const name of ["pointerdown", "pointerup", "click"])
                off.dispatchEvent(new PointerEvent(name, { bubbles: true, pointerType: "touch", detail: 1 }));
        }).observe(body, { childList: true });
    }""")
    served.devices["psu1"].raise_alarm("OV")
    expect(page.locator("#table-note")).to_contain_text("Press again")
    expect(page.locator("#table-note")).to_be_empty()
    assert served.devices["psu14"].get("output")
    button(page, "Switch psu14 off").tap()
    wait_for(lambda: not served.devices["psu14"].get("output"))

    button(card(page, "psu14"), "Switch on\u2026").tap()
    button(page.locator("#rack"), "psu13").tap()
    button(page.locator("#rack"), "psu14").tap()
    expect(page.get_by_role("alertdialog")).to_be_hidden()
    expect(button(page, "All outputs off")).to_be_in_viewport(ratio=1)
    assert page.evaluate("document.documentElement.scrollWidth") == TABLET["viewport"]["width"]


def test_a_small_read_only_plant_can_be_shown_as_a_table_too(rack, visit):
    served = rack(described.PLANT, lambda devices: devices["node"].poke(temperature=21.5))
    page = visit(served)
    button(page, "Table").click()
    expect(page.locator("#device-rows")).to_contain_text("temperature 21.5")
    expect(page.locator("#rack .switch")).to_have_count(0)
    served.devices["bms"].stop("Cells")
    expect(page.locator("#device-rows tr").first).to_contain_text("Stale values")
    button(page.locator("#rack"), "bms").click()
    expect(page.get_by_role("article")).to_have_count(1)
    button(page, "Cards").click()
    expect(page.get_by_role("article")).to_have_count(len(served.plant.devices))
