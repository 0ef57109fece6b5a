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
