"""Write, read and check DBC, EDS, DCF and XDD files."""

from typing import TYPE_CHECKING

from fieldbus.plugins import lazy_exports

if TYPE_CHECKING:
    from eds_dbc.dictionary.model import Dictionary, Entry
    from eds_dbc.reading import check_file, read_dbc, read_dictionary

__all__ = ["Dictionary", "Entry", "check_file", "read_dbc", "read_dictionary"]

__getattr__ = lazy_exports(
    __name__,
    dict.fromkeys(("Dictionary", "Entry"), "dictionary.model")
    | dict.fromkeys(("check_file", "read_dbc", "read_dictionary"), "reading"),
)
