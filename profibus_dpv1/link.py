"""``dp://``: an IF-PB1, or any other slave if ``gsd`` names that slave's file."""

from __future__ import annotations

import gsd
from fieldbus.links.address import Address
from fieldbus.links.link import Link
from profibus_dpv1.ifpb1.layout import IDENT


def other_slaves_file(address: Address) -> gsd.Gsd | None:
    """The GSD file in an address, unless that address means an IF-PB1. Only a plant's slave always has ``fields``."""
    if "gsd" not in address.options or address.model is not None:
        return None
    file = gsd.load(address.options["gsd"])
    return file if file.ident != IDENT or "fields" in address.options else None


def open_link(address: Address) -> Link:
    """The entry point for ``dp://``."""
    if file := other_slaves_file(address):
        from profibus_dpv1.generic.link import SlaveLink

        return SlaveLink(address, file)
    from profibus_dpv1.ifpb1.link import DpLink

    return DpLink(address)
