"""PLC code for supplies behind an IF-PB1: one description, rendered as STL, SCL, Structured Text and PLCopen XML."""
