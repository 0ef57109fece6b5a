"""Serving virtual devices on loopback: the event loop, serial lines and CAN buses."""
