"""Waiting for what another thread or process brings about."""

import time


def wait_for(condition, seconds=60):
    """The condition's value, once it is true."""
    deadline = time.perf_counter() + seconds
    while not (result := condition()):
        assert time.perf_counter() < deadline, f"still not so after {seconds} s"
        time.sleep(0.005)
    return result
