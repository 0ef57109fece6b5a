"""Putting a device's settings back, however the work on it ends."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

from fieldbus.errors import FieldbusError
from fieldbus.links.reporting import log


@contextlib.contextmanager
def afterwards(put_back: Callable[[], object], what: str) -> Iterator[None]:
    """Call ``put_back`` however the block ends. If both fail, the block's error is the one raised."""

    def insist() -> None:
        try:
            put_back()
        except KeyboardInterrupt:
            put_back()
            raise

    try:
        yield
    except BaseException:
        try:
            insist()
        except FieldbusError as failure:
            log.warning("%s could not be put back: %s", what, failure)
        raise
    insist()
