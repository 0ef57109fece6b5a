"""Profiles of steps and ramps: read from CSV, checked, and played by the host or by the device."""

from fieldbus_tools.commissioning.profile.checking import check_playable
from fieldbus_tools.commissioning.profile.on_device import Program, program_for
from fieldbus_tools.commissioning.profile.playing import Timing, play, play_programs
from fieldbus_tools.commissioning.profile.sheet import Sheet, read_sheet
from fieldbus_tools.commissioning.profile.tracks import Track, device_names, tracks_of

__all__ = [
    "Program",
    "Sheet",
    "Timing",
    "Track",
    "check_playable",
    "device_names",
    "play",
    "play_programs",
    "program_for",
    "read_sheet",
    "tracks_of",
]
