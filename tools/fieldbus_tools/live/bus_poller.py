"""One thread that sends the queries for all devices of a bus, and collects their replies.

Waking a device's own thread for each query and each reply would cost more than the query itself. So those threads
only run commands, and make each poll that may have to wait. They also take over if this thread is held up.
"""

from __future__ import annotations

import math
import operator
import threading
import time
from collections.abc import Sequence

from fieldbus_tools.live.worker import SHORTEST_BUS_POLL, DeviceWorker

#: Seconds between two rounds of sending and collecting.
TICK = 0.005
_NEXT_STEP = operator.attrgetter("next_step")


def until_tick(earliest: float, delay: float = 0.0) -> float:
    """Seconds until the first tick after the time ``earliest``. All ticks are late by ``delay``."""
    return max(0.0, (math.floor((earliest - delay) / TICK) + 1) * TICK + delay - time.perf_counter())


def poll_bus(workers: Sequence[DeviceWorker], closing: threading.Event) -> None:
    """Poll those of the devices that are ready for it, until ``closing`` is set."""
    idle_time = max(SHORTEST_BUS_POLL, min(0.2, *(worker.entry.poll for worker in workers))) / 2
    while not closing.is_set():
        began = time.perf_counter()
        due = sorted([worker for worker in workers if worker.next_step <= began], key=_NEXT_STEP)
        for worker in due:
            worker.collect_reply()
        for worker in due:
            worker.send_query()
            if time.perf_counter() > began + TICK:  # the bus is full, and the replies must not wait for that
                break
        else:
            now = time.perf_counter()
            time.sleep(until_tick(min(max(now, min(map(_NEXT_STEP, workers))), now + idle_time)))
