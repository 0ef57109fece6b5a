"""A clock that jumps where the test's own thread would sleep, so that waiting costs no time."""

import threading
import time
from types import SimpleNamespace

import pytest


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """``clock.now`` is the seconds since the test began. Other threads keep the real time."""
    clock = SimpleNamespace(now=0.0)
    thread, real_now, real_sleep = threading.get_ident(), time.perf_counter, time.sleep
    start = round(real_now())

    def now():
        if threading.get_ident() != thread:
            return real_now()
        clock.now += 1e-6
        return start + clock.now

    def sleep(seconds):
        if threading.get_ident() != thread:
            return real_sleep(seconds)
        clock.now += seconds
        assert clock.now < 200, "the code under test waits for ever"
        return None

    monkeypatch.setattr(time, "perf_counter", now)
    monkeypatch.setattr(time, "sleep", sleep)
    return clock
