"""Whether a report is about a simulated device."""

from __future__ import annotations

import contextlib

from fieldbus import Identity, Plant
from fieldbus.links.address import Address
from fieldbus.sim.markers import is_on_loopback, is_served
from fieldbus.sim.plant import FIRST_LINE


def is_simulated(address: Address, identity: Identity | None, plant: Plant | None) -> bool:
    """Whether the device at this address is one of our virtual ones. ``identity`` is None if it gave none.

    The simulator's markers cannot be seen from another container, so two weaker signs count as well: a plant file
    that the simulator has written, and an article number of zeros. They count on loopback only, since such a file may
    have been edited to lead to hardware.
    """
    if is_served(address) or (identity and identity.manufacturer == "Simulated"):
        return True
    article = identity.article_number if identity else None
    has_no_article = bool(article and not article.strip("0."))
    return is_on_loopback(address) and (has_no_article or _is_from_simulator(plant))


def _is_from_simulator(plant: Plant | None) -> bool:
    if plant is not None:
        with contextlib.suppress(OSError), plant.path.open("rb") as file:
            return file.read(len(FIRST_LINE)) == FIRST_LINE.encode()
    return False
