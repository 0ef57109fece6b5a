"""Decode whole traces in columns.

The modules behind ``decode`` need the ``traces`` extra; watching a live bus does not.
"""

from fieldbus_tools.traces.decoding import Decoding, decode

__all__ = ["Decoding", "decode"]
