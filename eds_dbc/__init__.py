"""Write, read and check DBC, EDS, DCF and XDD files."""

from eds_dbc.dictionary.model import Dictionary, Entry
from eds_dbc.reading import check_file, read_dbc, read_dictionary

__all__ = ["Dictionary", "Entry", "check_file", "read_dbc", "read_dictionary"]
