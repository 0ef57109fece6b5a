"""Reading, checking and writing DBC files, with CAPL and the ID maps."""
