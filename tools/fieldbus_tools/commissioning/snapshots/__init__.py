"""All settings of devices in a file: taking, comparing and restoring them. ``calls`` has the public calls."""
