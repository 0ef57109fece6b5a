"""Makes Wine more like Windows. The build copies this file to where Windows' Python loads it at its start."""

import functools
import os
import socket
import sys
import time
import types

STEP = 1 / 64


def stepping(clock, ahead=0):
    """A clock that steps by 15.6 ms, as those of Windows do before Python 3.13. Wine's own are fine."""
    # Like a built-in function, a partial does not become a method when a class holds it.
    return functools.partial(lambda: clock() // STEP * STEP + ahead)


if __name__ == "sitecustomize":
    # On Windows, monotonic and perf_counter are two clocks that drift apart. On Linux and Wine they are one.
    time.monotonic, time.time = stepping(time.monotonic, ahead=1000), stepping(time.time)
    # Wine 8 refuses these options, which python-snap7 sets where Python has them.
    del socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL, socket.TCP_KEEPCNT
    # Wine 8 lacks a function that this module of pyserial needs, and PyVISA-py imports it. So no port is listed.
    ports = sys.modules["serial.tools.list_ports_windows"] = types.ModuleType("list_ports_windows")
    ports.comports = lambda include_links=False: []
    # Only the tests need asammdf. But python-can imports it where it is installed, and with it pandas, which
    # takes many seconds under Wine. So a command that a test starts runs without it, as it does for a user.
    if "PYTEST_CURRENT_TEST" in os.environ:
        sys.modules["asammdf"] = None
