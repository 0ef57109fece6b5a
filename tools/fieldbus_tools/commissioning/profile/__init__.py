"""Profiles of steps and ramps: read from CSV, checked, and played by the host or by the device."""
