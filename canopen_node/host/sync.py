"""A SYNC producer."""

from __future__ import annotations

import threading
import time
from typing import Self

from canopen_node.host.by_pdo import sync_id
from canopen_node.host.link import link_of
from fieldbus import Device
from fieldbus.errors import InputError, LinkError
from fieldbus.links.reporting import log


class SyncProducer:
    """Sends SYNC within a ``with`` block. It reaches every node, so use it only where no other master sends SYNC.

    Args:
        device: A connected device. SYNC goes to its bus, on the identifier that it expects.
        period: The seconds between two SYNCs, from 0.001 to 3600.

    Raises:
        InputError: The period is outside that range.
        NotSupportedError: The device is not connected by ``canopen://``.
        LinkError: The node does not answer.
    """

    def __init__(self, device: Device, period: float):
        if not 0.001 <= period <= 3600:
            raise InputError(f"the SYNC period must be 0.001 to 3600 s, not {period!r}.")
        self._link = link_of(device)
        with device.locked():
            self._can_id = sync_id(self._link)
        self._period = period
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="fieldbus SYNC", daemon=True)
        #: How many have been sent.
        self.count = 0

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop.set()
        self._thread.join()

    def _run(self) -> None:
        due, is_failing = time.perf_counter(), False
        while not self._stop.wait(max(0.0, due - time.perf_counter())):
            try:
                self._link.hub.send(self._can_id, b"")
                self.count, is_failing = self.count + 1, False
            except LinkError as error:
                if not is_failing:
                    log.warning("SYNC is not being sent: %s", error)
                is_failing = True
            # After a stall, skip what was missed: a burst of SYNCs would overrun the nodes.
            due += self._period * (1 + max(0.0, time.perf_counter() - due) // self._period)
