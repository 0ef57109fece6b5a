"""Output to a pipe or a file on Windows is in a code page such as cp1252 or cp850, which lacks some characters."""

from __future__ import annotations

import codecs

#: The name of the error handler, for the ``errors`` of a text stream. It writes 5 mΩ as 5 mOhm.
SPELL_OUT = "fieldbus.spell_out"


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    from eds_dbc.names import ascii_line

    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    spelled = ascii_line(character)
    if not spelled or "?" in spelled:
        spelled = character.encode("ascii", "backslashreplace").decode()
    return spelled, error.start + 1


codecs.register_error(SPELL_OUT, _spell_out)
