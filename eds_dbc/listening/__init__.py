"""Devices that a DBC describes. They are only listened to: the protocol, the link and a simulated sender."""
