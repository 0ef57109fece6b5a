"""A simulated rack behind a panel."""

import contextlib

import pytest

from fieldbus_tools.web.panel import Panel
from fieldbus_tools.web.server import PanelServer
from tests.tools.web.rack import PLANT, Rack, simulate


@pytest.fixture
def rack(fieldbus_sim, tmp_path):
    """``rack(writable=True)`` serves the panel, and waits until every device is live."""
    with contextlib.ExitStack() as stack:

        def start(text=PLANT, prepare=lambda devices: None, names=(), **options):
            plant = simulate(fieldbus_sim, tmp_path, text)
            prepare(fieldbus_sim.devices)
            panel = Panel(plant, **options)
            url = stack.enter_context(PanelServer(panel, names=names).serving())
            served = Rack(url, fieldbus_sim.devices, plant, stack.close, panel)
            served.wait_until_live()
            return served

        yield start


@pytest.fixture(scope="module")
def browser(program):
    chromium = program("chromium")
    from playwright.sync_api import sync_playwright

    from tests.tools.web.browsing import QUIET

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def visit(browser):
    """Opens the page. A script error, a breach of the CSP or a request to another place fails the test."""
    contexts, faults = [], []

    def open_page(served, **options):
        contexts.append(browser.new_context(**options))
        page, home = contexts[-1].new_page(), served.url.partition("?")[0]
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda line: "Failed to load" in line.text or faults.append(line.text))
        page.on("request", lambda request: request.url.startswith(home) or faults.append(request.url))
        page.goto(served.url)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert faults == []
