"""Who is on a line. Asking changes nothing on any station."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from fieldbus.errors import DeviceError, LinkError
from fieldbus.links.address import Address
from profibus_dpv1.dp.diagnosis import Diagnosis
from profibus_dpv1.dp.fdl import BROADCAST
from profibus_dpv1.dp.requester import OtherMasterError
from profibus_dpv1.ifpb1.layout import IDENT
from profibus_dpv1.ifpb1.link import BUS_OPTIONS, shared_master


@dataclass(frozen=True, slots=True)
class Found:
    """A station that answered. ``diagnosis`` is None unless it is a DP slave."""

    address: int
    kind: str
    diagnosis: Diagnosis | None

    @property
    def is_card(self) -> bool:
        """Whether it is an IF-PB1."""
        return self.diagnosis is not None and self.diagnosis.ident == IDENT


def live_list(line: Address, addresses: Iterable[int] = range(BROADCAST)) -> list[Found]:
    """The stations on the port of a ``dp://`` address, each with its diagnosis."""
    line.only(*BUS_OPTIONS)
    found = []
    with shared_master(line) as master:
        for address, kind in master.live_list(addresses).items():
            try:
                diagnosis = master.diagnosis(address) if kind == "slave" else None
            except OtherMasterError:
                raise
            except (DeviceError, LinkError):
                diagnosis = None
            found.append(Found(address, kind, diagnosis))
    return found
