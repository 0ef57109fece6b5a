"""What Linux says about a SocketCAN interface. python-can can neither read nor change these settings."""

from __future__ import annotations

import json
import os
import shlex
import shutil
import subprocess
from dataclasses import dataclass


@dataclass(frozen=True)
class InterfaceState:
    """``bitrate`` is None for a virtual interface, and for one that has never been given a rate."""

    is_up: bool
    bitrate: int | None = None
    is_virtual: bool = False
    listens_only: bool = False
    is_bus_off: bool = False


def interface_state(name: str) -> InterfaceState | None:
    """Ask iproute2 about an interface. Returns None if it is not installed, or does not know the name."""
    program = shutil.which("ip", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"]))
    if program is None:
        return None
    try:
        command = [program, "-details", "-json", "link", "show", "dev", name]
        link = json.loads(subprocess.run(command, capture_output=True, timeout=2, check=True).stdout)[0]
        details = link.get("linkinfo", {})
        controller = details.get("info_data", {})
        return InterfaceState(
            is_up="UP" in link["flags"],
            bitrate=controller.get("bittiming", {}).get("bitrate") or controller.get("bittiming_bitrate"),
            is_virtual=details.get("info_kind") in ("vcan", "vxcan"),
            listens_only="LISTEN-ONLY" in controller.get("ctrlmode", ()),
            is_bus_off=controller.get("state") == "BUS-OFF",
        )
    except (OSError, subprocess.SubprocessError, ValueError, LookupError, AttributeError):
        return None


def restart_command(name: str, settings: str = "") -> str:
    """The shell command that restarts an interface, with CAN settings such as ``bitrate 500000``."""
    start = f"sudo ip link set {shlex.quote(name)}"
    return f"{start} down && {start} up" + (f" type can {settings}" if settings else "")


def down_message(name: str, bitrate: int | None, is_virtual: bool = False) -> str:
    """Says that an interface is down, and how to start it."""
    settings = "" if is_virtual else f" type can bitrate {bitrate or 'RATE'}"
    return f"the SocketCAN interface {name} is down. Start it with: sudo ip link set {shlex.quote(name)} up{settings}"
