"""A link to a virtual device that records each request, and fails where a test says so."""

import fieldbus
from fieldbus.device.identify import Expectation

PSI, LOAD, VE3 = "PSI 9080-100", "EL 9080-200", "VE3PUID 30.125"
ON, OFF = {"output": True}, {"output": False}
#: In a script: the request is lost without a word.
LOST = object()


class RecordingLink(fieldbus.ByteLink):
    """``reads`` and ``writes`` list the requests since connecting.

    ``script`` holds, for ("read" or "write", a field's name), what happens to the next such requests: None lets
    one pass, an error is raised, ``LOST`` drops a write, and a function is called before the request passes.
    """

    generation = 0

    def __init__(self, model, *, hidden=(), **options):
        super().__init__(fieldbus.Address("sim", "", name="dut"))
        self.virtual = fieldbus.virtual_device(model, clock=lambda: 0.0, **options)
        self.probe_series = "VE3PUID" if model == VE3 else self.probe_series
        self.hidden, self.read_only, self.answers = set(hidden), set(), {}
        self.reads, self.writes, self.script, self.reopened = [], [], {}, 0

    def connect(self, limits=None, **expected):
        device = fieldbus.Device(self, Expectation(**expected), limits)
        self.reads.clear()
        return device

    def can_read(self, item, field):
        return self.hidden.isdisjoint((field.name, field.also))

    def can_write(self, item, field):
        return field.name not in self.read_only

    def read(self, item, names):
        self.reads.extend(names)
        self._play("read", names)
        if all(name in self.answers for name in names):
            return {name: self.answers[name] for name in names}
        return super().read(item, names)

    def write(self, item, values):
        self.writes.append(dict(values))
        if self._play("write", values) is not LOST:
            super().write(item, values)

    def read_raw(self, number, subindex):
        return self.virtual.read(number, subindex)

    def write_raw(self, number, subindex, data):
        self.virtual.write(number, subindex, data)

    def reopen(self):
        self.reopened += 1

    def close(self):
        pass

    def _play(self, verb, names):
        step = next((self.script[verb, name].pop(0) for name in names if self.script.get((verb, name))), None)
        if isinstance(step, BaseException):
            raise step
        return step() if callable(step) else step


def connected(model, limits=None, *, remote=True, hidden=(), **state):
    """A device and its link. The virtual device holds ``state``."""
    link = RecordingLink(model, hidden=hidden)
    if remote:
        link.virtual.put(remote=True)
    link.virtual.poke(**state)
    return link.connect(limits), link
