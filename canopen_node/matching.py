"""Finds the description file of a node among many, by its identity."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from pathlib import Path

from canopen_node.host.identity import PLACES, Numbers, disagreements, stated_identity
from eds_dbc.dictionary.model import Dictionary
from eds_dbc.reading import parse_dictionary
from eds_dbc.report import Report
from fieldbus.errors import InputError
from fieldbus.files import read_bytes

_MINOR_BITS = 16  # the upper half of a revision number changes with the node's behaviour


def read_files(paths: Iterable[Path]) -> list[Dictionary]:
    """The files that can be read. Each of the others gives one warning."""
    found = []
    for path in paths:
        try:
            found.append(parse_dictionary(path, read_bytes(path), Report(str(path))))
        except InputError as error:
            logging.getLogger("fieldbus").warning("%s This file is left out.", error)
    return found


def is_configuration(file: Dictionary) -> bool:
    """Whether a file holds the settings of one node, as a backup does, and is not the vendor's description."""
    return Path(file.path).suffix.lower() in (".dcf", ".xdc")


def best_files(files: Iterable[Dictionary], node_id: int, numbers: Numbers, name: str) -> list[Dictionary]:
    """The files that fit a node best, if any. A file fits if it states the vendor, and contradicts nothing.

    Among these, the product code counts first. Then an EDS or XDD comes before a DCF, which may be the backup of
    any node. Then follow the revision, the device's name, and the node ID of a DCF.
    """
    ranks = []
    for file in files:
        stated, wrong = stated_identity(file, node_id), disagreements(file, node_id, numbers.get)
        agreed = {key for key, number in stated.items() if number == numbers.get(key)}
        has_name = bool(name) and name in (file.device.product_name, _device_name(file, node_id))
        is_known = "vendor_id" in agreed or (
            not numbers.get("vendor_id") and ("product_code" in agreed or has_name)
        )
        if not is_known or file.node_id not in (None, node_id) or any(each.forbids_writing for each in wrong):
            continue
        revision, own = stated.get("revision_number", 0), numbers.get("revision_number") or 0
        nearness = (revision == own, revision >> _MINOR_BITS == own >> _MINOR_BITS, -abs(revision - own))
        # A backup always has the product code that it was read with. Only the one from its EDS counts.
        entry = file.entry(*PLACES["product_code"])
        is_product = "product_code" in agreed and bool(
            file.device.product_number or (entry and entry.default)
        )
        ranks.append(
            ((is_product, not is_configuration(file), *nearness, has_name, file.node_id == node_id), file)
        )
    best = max((rank for rank, _ in ranks), default=None)
    return [file for rank, file in ranks if rank == best]


def _device_name(file: Dictionary, node_id: int) -> object:
    entry = file.entry(0x1008)
    return entry and entry.configured(node_id)
