"""A device on a virtual one, with a clock that the test moves and a list of what was written."""

import fieldbus
from fieldbus.device.identify import Expectation
from fieldbus.sim.link import SimLink


class Desk:
    def __init__(self, model, *, limits=None, expected=None, remote=True, **options):
        self.now, self.lines = 0.0, []
        self.virtual = fieldbus.virtual_device(model, clock=lambda: self.now, **options)
        link = SimLink(fieldbus.Address("sim", "", name="dut", trace=self.lines.append), self.virtual)
        self.device = fieldbus.Device(link, expected or Expectation(), limits)
        if remote:
            self.virtual.put(remote=True)
        self.lines.clear()

    @property
    def writes(self):
        return [line.rpartition("): ")[2] for line in self.lines if " write " in line]

    def wait(self, seconds):
        self.now += seconds
        self.virtual.advance()
