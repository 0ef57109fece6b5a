"""One handle for several users."""

import gc
import weakref

from fieldbus.links.shared import Shared


class Handle:
    closes = 0

    def close(self):
        self.closes += 1


def test_a_handle_is_closed_after_its_last_user_and_its_key_is_forgotten():
    shared, key = Shared(), Handle()
    first, second = shared.acquire(key, Handle), shared.acquire(key, Handle)
    shared.release(first)
    assert (second, first.closes) == (first, 0)
    shared.release(second)
    assert first.closes == 1
    key = weakref.ref(key)
    gc.collect()
    assert key() is None
