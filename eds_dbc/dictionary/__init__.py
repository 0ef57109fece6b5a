"""The CANopen object dictionary, which EDS, DCF and XDD files share."""
