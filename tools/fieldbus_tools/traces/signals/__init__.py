"""The signals of any DBC, a column at a time."""
