"""The acceptance test of a device or a plant."""
