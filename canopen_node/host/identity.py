"""Who a node is, and whether a description file is for it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from canopen_node.host.sdo_client import OUT_OF_STEP
from eds_dbc.dictionary.entry_names import Place
from eds_dbc.dictionary.model import Dictionary
from fieldbus.errors import DeviceError

PLACES = {
    "vendor_id": (0x1018, 1),
    "product_code": (0x1018, 2),
    "device_type": (0x1000, 0),
    "revision_number": (0x1018, 3),
}
_WORDS = {"vendor_id": "vendor ID", "revision_number": "revision"}

Numbers = Mapping[str, int | None]


class Disagreement(NamedTuple):
    """One number in which a node differs from a file. ``found`` is None if the node does not give it."""

    name: str
    stated: int
    found: int | None

    @property
    def forbids_writing(self) -> bool:
        """Another revision is only a warning."""
        return self.name != "revision_number"

    def text(self, file: str, node: str) -> str:
        """Such as ``drive.eds is for vendor ID 0x99, but the node has 0x98``."""
        has = "none" if self.found is None else f"0x{self.found:X}"
        return f"{file} is for {_word(self.name)} 0x{self.stated:X}, but {node} has {has}"


def _word(name: str) -> str:
    return _WORDS.get(name, name.replace("_", " "))


def in_words(numbers: Numbers) -> str:
    """Such as ``vendor ID 0x99, product code 0x1``."""
    return ", ".join(f"{_word(name)} 0x{number:X}" for name, number in numbers.items() if number is not None)


def read_number(read: Callable[[int, int], bytes], place: Place) -> int | None:
    """One number of a node's identity, or None if the node does not give it."""
    try:
        return int.from_bytes(read(*place)[:4], "little")
    except DeviceError as error:
        if error.code in OUT_OF_STEP:  # it must not count as "the node has none"
            raise
        return None


def stated_identity(dictionary: Dictionary, node_id: int) -> dict[str, int]:
    """What a file says, in its entries or else in its head. Zero means "not stated", as it does for a master."""
    device = dictionary.device
    head = {
        "vendor_id": device.vendor_number,
        "product_code": device.product_number,
        "revision_number": device.revision_number,
    }
    numbers = {name: dictionary.number(*place, node_id) or head.get(name) for name, place in PLACES.items()}
    return {name: number for name, number in numbers.items() if number}


def disagreements(
    dictionary: Dictionary, node_id: int, reported: Callable[[str], int | None]
) -> list[Disagreement]:
    """How a node differs from a file. ``reported`` is asked only for the numbers that the file states.

    A node may lack a number that is only in the file's head, since the file then does not promise the entry.
    """
    found = [
        Disagreement(name, stated, reported(name))
        for name, stated in stated_identity(dictionary, node_id).items()
    ]
    return [
        each
        for each in found
        if each.found != each.stated and (each.found or dictionary.number(*PLACES[each.name], node_id))
    ]
