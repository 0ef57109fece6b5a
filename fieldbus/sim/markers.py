"""Which ports of this computer a running simulator serves.

A node from an EDS or a slave from a GSD answers exactly as the real one does, and a real device can be on loopback
too, behind a tunnel. So the simulator keeps an empty file for each of its ports in the folder for temporary files.
A file counts only while its process lives: Windows deletes it then, and elsewhere its lock ends.
"""

from __future__ import annotations

import contextlib
import hashlib
import sys
import tempfile
from pathlib import Path
from typing import Any

from fieldbus.errors import FieldbusError
from fieldbus.links.address import Address
from fieldbus.plant.addresses import endpoint_of

if sys.platform == "win32":

    def _hold(marker: Any) -> None:
        """Windows deletes the file when its process ends."""

    def _is_held(path: Path) -> bool:
        return True

else:
    import fcntl

    def _hold(marker: Any) -> None:
        fcntl.flock(marker, fcntl.LOCK_EX)
        Path(marker.name).chmod(0o644)  # other users can reach the port too

    def _is_held(path: Path) -> bool:
        try:
            with path.open("rb") as marker:
                fcntl.flock(marker, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False


_LOOPBACK = ("127.0.0.1", "localhost")


def marker_prefix(address: Address) -> str | None:
    """How the file for this address's port begins. None for a port of another computer."""
    try:
        endpoint = endpoint_of(address)
    except FieldbusError:  # a link that no protocol describes
        return None
    if endpoint.host and endpoint.host not in _LOOPBACK:
        return None
    port = repr((endpoint.route, endpoint.selectors.get("port")))
    return f"fieldbus-simulator-{hashlib.sha256(port.encode(errors='replace')).hexdigest()[:20]}-"


def open_marker(prefix: str, stack: contextlib.ExitStack) -> None:
    """Mark a port as simulated until ``stack`` closes. A simulator also runs where no file can be written."""
    with contextlib.suppress(OSError):
        marker = tempfile.NamedTemporaryFile(prefix=prefix)  # noqa: SIM115

        @stack.callback
        def remove() -> None:
            with contextlib.suppress(OSError):  # somebody may have emptied the folder
                marker.close()

        _hold(marker)


def is_served(address: Address) -> bool:
    """Whether a simulator that runs on this computer serves the address's port, or this process does."""
    if address.scheme == "sim":
        return True
    prefix = marker_prefix(address)
    with contextlib.suppress(OSError):
        return bool(prefix) and any(map(_is_held, Path(tempfile.gettempdir()).glob(f"{prefix}*")))
    return False


def is_on_loopback(address: Address) -> bool:
    """Whether the address leads to a program on this computer, by TCP or a pseudo-terminal."""
    with contextlib.suppress(FieldbusError):
        endpoint = endpoint_of(address)
        return endpoint.host in _LOOPBACK or any(str(part).startswith("/dev/pts/") for part in endpoint.route)
    return False
