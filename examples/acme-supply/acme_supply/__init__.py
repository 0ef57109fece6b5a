"""An invented power supply with a protocol of its own, as a plug-in for fieldbus-toolkit."""
