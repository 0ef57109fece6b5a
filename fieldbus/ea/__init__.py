"""EA Elektro-Automatik's own protocol, on a serial line and on CAN."""
