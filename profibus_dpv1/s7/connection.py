"""One connection to an S7 PLC, which reads and writes data blocks and comes back after a drop."""

from __future__ import annotations

import logging
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from fieldbus.errors import InputError, LinkError, NoAnswerError
from fieldbus.links.address import Address
from fieldbus.links.connection import discard_unsent
from fieldbus.links.priority import PriorityLock

S7_PORT = 102
DEFAULT_DB = 100
#: The URL options that ``Endpoint.of`` reads.
ENDPOINT_OPTIONS = ("db", "rack", "slot", "connection")

# The first byte of the CPU's TSAP, by the type of connection.
_CONNECTION_TYPES = {"pg": 1, "op": 2, "basic": 3}
# A connection that has carried a reply within so many seconds is not opened anew.
_RECENTLY = 0.5
_MAX_FRAMES = 64
_SMALLEST_PDU = 240
_READ_OVERHEAD = 18
_T = TypeVar("_T")

# snap7 logs its errors, but we raise them, so its log stays silent.
logging.getLogger("snap7").addHandler(logging.NullHandler())


class BlockError(LinkError):
    """The PLC answers, but refuses the block: it is missing, too short, optimised or protected."""


@dataclass(frozen=True)
class Endpoint:
    """A CPU and one of its data blocks."""

    host: str
    port: int = S7_PORT
    rack: int = 0
    slot: int = 1
    db: int = DEFAULT_DB
    connection: str = "pg"

    @classmethod
    def of(cls, address: Address) -> Endpoint:
        """From ``s7://HOST[:PORT]?db=&rack=&slot=&connection=``. Other options are the caller's to check."""
        place = re.fullmatch(r"([A-Za-z0-9_.-]{1,253})(?::([0-9]{1,5}))?/?", address.target)
        if address.scheme != "s7" or place is None or not 0 < int(place[2] or S7_PORT) < 65536:
            raise InputError(
                f"{address.label}: a PLC's URL looks like s7://192.168.0.1?db={DEFAULT_DB}, "
                "with an IPv4 address or a host name, and a port if it is not 102."
            )
        kind = address.options.get("connection", cls.connection)
        if str(kind).lower() not in _CONNECTION_TYPES:
            raise InputError(f"{address.label}: connection is {kind!r}. Give PG, OP or basic.")
        return cls(
            place[1].lower(),
            int(place[2] or S7_PORT),
            address.integer("rack", 0, 7, cls.rack),
            address.integer("slot", 0, 31, cls.slot),
            address.integer("db", 1, 65535, cls.db),
            str(kind).lower(),
        )

    @property
    def cpu(self) -> tuple[str, int, int, int]:
        """What two endpoints on one CPU have in common."""
        return self.host, self.port, self.rack, self.slot

    def __str__(self) -> str:
        return f"the PLC at {self.host}" + (f":{self.port}" if self.port != S7_PORT else "")


class Connection:
    """Connects on first use and again after a failure. Threads may share it. It never repeats a write."""

    def __init__(self, endpoint: Endpoint, timeout: float = 3.0):
        self.endpoint = endpoint
        self.timeout = timeout
        #: Counts the connections made. After a change, the PLC may hold another program.
        self.generation = 0
        #: The most bytes that one request brings.
        self.largest_read = _SMALLEST_PDU - _READ_OVERHEAD
        self._client: Any = None
        self._lock = PriorityLock()
        self._heard_at = 0.0

    def read(self, start: int, size: int) -> bytes:
        """Bytes of the data block. Beyond ``largest_read`` they come in several requests, so from several scans."""
        what = f"read {size} bytes at DB{self.endpoint.db}.DBB{start}"
        return bytes(self._call(what, lambda client: client.db_read(self.endpoint.db, start, size)))

    def write(self, start: int, data: bytes, *, generation: int | None = None) -> None:
        """Write bytes into the data block. After a ``LinkError`` they may or may not be there.

        With ``generation``, they go only over that connection: the one on which the block was checked.
        """
        what = f"write {len(data)} bytes at DB{self.endpoint.db}.DBB{start}"
        self._call(what, lambda client: client.db_write(self.endpoint.db, start, bytearray(data)), generation)

    def close(self) -> None:
        """Hang up. The next read or write connects again."""
        with self._lock:
            self._drop()

    def reopen(self) -> None:
        """Give up the connection, unless the PLC has just answered on it."""
        with self._lock:
            if time.perf_counter() - self._heard_at > _RECENTLY:
                self._abandon()

    def _abandon(self) -> None:
        discard_unsent(getattr(getattr(self._client, "connection", None), "socket", None))
        self._drop()

    def _drop(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            client.disconnect()

    def _connect(self) -> Any:
        from snap7.error import S7Error

        where, client = self.endpoint, _new_client()
        client.set_connection_type(_CONNECTION_TYPES[where.connection])
        try:
            client.connect(where.host, where.rack, where.slot, where.port)
        except (S7Error, OSError) as error:
            raise NoAnswerError(
                f"cannot connect to {where}, rack {where.rack}, slot {where.slot}: {error}. Check the "
                "address, and the slot: an S7-300 has slot=2, an S7-1200 or 1500 slot=1. If the CPU has no "
                f"free {where.connection.upper()} connection, choose another with connection=PG, OP or basic."
            ) from error
        client.connection.socket.settimeout(max(self.timeout, 0.001))
        self.generation += 1
        self.largest_read = client.pdu_length - _READ_OVERHEAD
        return client

    def _call(self, what: str, request: Callable[[Any], _T], generation: int | None = None) -> _T:
        from snap7.error import S7ProtocolError, S7TimeoutError

        with self._lock:
            if generation is not None and (self._client is None or generation != self.generation):
                raise LinkError(f"the connection to {self.endpoint} dropped, so nothing was written.")
            if self._client is None:
                self._client = self._connect()
            try:
                result = request(self._client)
            except BaseException as error:
                self._abandon()  # also on Ctrl-C: the reply that is under way must not answer the next request
                if isinstance(error, S7TimeoutError):
                    raise NoAnswerError(f"{self.endpoint} did not answer in {self.timeout:g} s.") from error
                if isinstance(error, S7ProtocolError):
                    raise BlockError(
                        f"{self.endpoint} refuses to {what}: {error}. Check that the block is loaded and "
                        "long enough, that it is not optimised, and that the CPU permits PUT/GET."
                    ) from error
                if isinstance(error, Exception):  # snap7 lets struct.error and the like through
                    raise LinkError(f"the connection to {self.endpoint} failed: {error}.") from error
                raise
            self._heard_at = time.perf_counter()
            return result


def _new_client() -> Any:
    """A snap7 client that passes over empty frames, which soft PLCs send before a reply."""
    from snap7.client import Client
    from snap7.error import S7ConnectionError

    client = Client()
    set_up = client._setup_communication

    def set_up_passing_empty_frames() -> None:
        receive_frame = client.connection.receive_data

        def receive() -> bytes:
            for _ in range(_MAX_FRAMES):
                if data := receive_frame():
                    return bytes(data)
            raise S7ConnectionError("the PLC sends only empty frames")

        client.connection.receive_data = receive
        set_up()

    client._setup_communication = set_up_passing_empty_frames
    return client
