"""The plant keys: a bus has ``type = "acme"``, and each device on it has a ``unit_id``."""

from fieldbus.extension import Addressing, Protocol


class AcmeProtocol(Protocol):
    bus_type = "acme"
    addressings = (Addressing("Acme line", {"unit_id": range(1, 32)}),)
