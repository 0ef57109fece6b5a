"""SCPI on EA's GPIB card IF-G1 and Ethernet card IF-E1."""
