"""The plant file: buses with their devices."""
