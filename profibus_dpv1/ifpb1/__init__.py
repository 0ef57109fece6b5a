"""EA's PROFIBUS card IF-PB1: its modules, records and diagnosis, and the link to it."""
