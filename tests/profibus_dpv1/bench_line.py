"""A line in memory, with slaves on it and faults to order."""

import functools
import queue

from profibus_dpv1.dp import fdl
from profibus_dpv1.dp.acyclic import READ, ErrorCode, Refusal
from tests import waiting

CONFIG = bytes.fromhex("93 A1")


class Terminal:
    """An invented slave with 4 bytes in, 2 out and records in slot 1, whose results take two polls."""

    ident = 0xA000
    config = CONFIG

    def __init__(self):
        self.data = bytes.fromhex("12 34 ED CB")
        self.records = {}
        self.writes = []
        self.blocks = b""
        self.news = False
        self.polls = 2

    def accepts(self, parameters):
        return len(parameters.user_data) == 3

    def reset(self):
        pass

    def configure(self, config):
        return config == CONFIG

    def inputs(self):
        return self.data

    def diagnosis(self, *, take):
        news, self.news = self.news, self.news and not take
        return self.blocks, bool(self.blocks), news

    def start(self, request):
        if request.function != READ:
            self.writes.append(request.data)
            self.records[request.index] = request.data
        result = Refusal(READ, ErrorCode.INVALID_INDEX)
        if request.index in self.records:
            result = request.done(self.records[request.index])
        results = iter([None] * self.polls + [result])
        return lambda: next(results)


class MemoryLine:
    """``spoil(request, reply_bytes)`` gives what arrives in place of a reply."""

    def __init__(self, *slaves):
        self.slaves = list(slaves)
        self.sent = []
        self.spoil = lambda request, reply: reply
        self.incoming = queue.Queue()

    def close(self):
        pass

    def write(self, data):
        self.sent.append(data)
        [(request, _)] = fdl.split(data)
        replies = [slave.handle(request) for slave in self.slaves]
        if arrives := self.spoil(request, b"".join(reply.to_bytes() for reply in replies if reply)):
            self.incoming.put(arrives)

    def read(self, timeout):
        try:
            return self.incoming.get(timeout=timeout)
        except queue.Empty:
            return b""


eventually = functools.partial(waiting.wait_for, seconds=20)


# Recorded between pyprofibus 1.13 as master 2 and a slave 8. Its first three telegrams and the second
# Slave_Diag request also match a published log of a real device.
START_UP = [
    ("10 08 02 49 53 16", "10 02 08 00 0A 16"),
    ("68 05 05 68 88 82 6D 3C 3E F1 16", "68 0B 0B 68 82 88 08 3E 3C 02 05 00 FF A0 00 32 16"),
    ("68 0F 0F 68 88 82 5D 3D 3E 88 1E 01 00 A0 00 01 80 00 00 AA 16", "E5"),
    ("68 07 07 68 88 82 7D 3E 3E 93 A1 37 16", "E5"),
    ("68 05 05 68 88 82 5D 3C 3E E1 16", "68 0B 0B 68 82 88 08 3E 3C 00 0C 00 02 A0 00 3A 16"),
    ("68 05 05 68 08 02 7D 12 34 CD 16", "68 07 07 68 02 08 08 12 34 ED CB 10 16"),
]
