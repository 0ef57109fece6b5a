"""Write, read and check DBC, EDS, DCF and XDD files."""

from typing import TYPE_CHECKING

from fieldbus.exports import lazy_exports

if TYPE_CHECKING:
    from eds_dbc.dictionary.model import Dictionary as Dictionary
    from eds_dbc.dictionary.model import Entry as Entry
    from eds_dbc.reading import check_file as check_file
    from eds_dbc.reading import read_dbc as read_dbc
    from eds_dbc.reading import read_dictionary as read_dictionary

_MODULES = {
    "eds_dbc.dictionary.model": ["Dictionary", "Entry"],
    "eds_dbc.reading": ["check_file", "read_dbc", "read_dictionary"],
}

__all__, __getattr__, __dir__ = lazy_exports(__name__, _MODULES)
