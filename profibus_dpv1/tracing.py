"""The lines of ``--trace`` for one station."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

from fieldbus.links.link import Link
from profibus_dpv1.decoder import Decoder
from profibus_dpv1.dp import fdl
from profibus_dpv1.dp.master import Master


@contextlib.contextmanager
def trace_station(link: Link, master: Master, decoder: Decoder) -> Iterator[None]:
    """Trace what is done for the link's caller, if it has asked for that. The background cycle would drown it."""

    def tap(is_sent: bool, raw: bytes) -> None:
        for event in [decoder.decode(*each) for each in fdl.split(raw)]:
            is_wanted = event.kind == "diagnosis" or threading.current_thread() is not master.thread
            if is_wanted and event.station in (link.station, None):
                link.trace(">" if is_sent else "<", raw.hex(" ").upper(), event.__str__)

    with contextlib.ExitStack() as stack:
        if link.address.trace:
            master.requester.taps.append(tap)
            stack.callback(master.requester.taps.remove, tap)
        yield
