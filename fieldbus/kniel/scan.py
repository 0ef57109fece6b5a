"""Finds a VE3PUID on a serial port."""

from __future__ import annotations

import re

from fieldbus.kniel.link import BAUDRATES
from fieldbus.plant.scans import SerialProbe


def _recognise(answer: bytes) -> list[dict[str, int]]:
    return [{}] if re.search(rb"(?m)^VE3[ -~]*\r?$", answer) else []


# The '#' invalidates an unfinished command in the device's buffer, so the line end cannot run it.
PROBE = SerialProbe("ve3+serial", BAUDRATES, "N", b"#\nID:TYP?\n", _recognise)
