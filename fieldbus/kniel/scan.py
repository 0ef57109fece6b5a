"""Finds a VE3PUID on a serial port."""

from __future__ import annotations

import re

from fieldbus.kniel.link import BAUDRATES
from fieldbus.plant.scans import SerialProbe


def _recognise(answer: bytes) -> list[dict[str, int]]:
    return [{}] if re.search(rb"(?m)^VE3[ -~]*\r?$", answer) else []


# The '#' spoils whatever stands unfinished in the device's buffer, so that ending the line cannot run it.
PROBE = SerialProbe("ve3+serial", BAUDRATES, "N", b"#\nID:TYP?\n", _recognise)
