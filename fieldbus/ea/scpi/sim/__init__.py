"""The simulated GPIB and Ethernet cards."""
