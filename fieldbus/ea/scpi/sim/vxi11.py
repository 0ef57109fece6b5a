"""The device's side of VXI-11's core channel, which is ONC RPC (RFC 5531) on TCP."""

from __future__ import annotations

import asyncio
import enum
import itertools
import struct
from collections.abc import Callable

from fieldbus.ea.scpi.sim.session import MAX_MESSAGE, Session

FIRST_BYTES = (b"\x00", b"\x80")  # of a record of any size that we take

_CORE_PROGRAM, _CORE_VERSION = 0x0607AF, 1
_LAST_FRAGMENT = 0x8000_0000
_MAX_RECORD = 2**16
_MAX_LINKS = 16
_LONGEST_WAIT = 3600.0
_WAIT_FOR_LOCK, _END = 0x01, 0x08
_REASON_COUNT, _REASON_END = 0x01, 0x04


class _Accept(enum.IntEnum):
    SUCCESS = 0
    NO_PROGRAM = 1
    NO_PROCEDURE = 3
    GARBAGE = 4


class _Error(enum.IntEnum):
    NONE = 0
    INVALID_LINK = 4
    NOT_SUPPORTED = 8
    OUT_OF_RESOURCES = 9
    LOCKED = 11
    NO_LOCK_HELD = 12
    TIMEOUT = 15


class _Procedure(enum.IntEnum):
    NULL = 0
    CREATE_LINK = 10
    WRITE = 11
    READ = 12
    READ_STATUS = 13
    TRIGGER = 14
    CLEAR = 15
    REMOTE = 16
    LOCAL = 17
    LOCK = 18
    UNLOCK = 19
    ENABLE_SRQ = 20
    COMMAND = 22
    DESTROY_LINK = 23
    CREATE_INTERRUPT = 25
    DESTROY_INTERRUPT = 26


# How many words follow the error code in a result.
_RESULT_WORDS = {
    _Procedure.CREATE_LINK: 3,
    _Procedure.WRITE: 1,
    _Procedure.READ: 2,
    _Procedure.READ_STATUS: 1,
    _Procedure.COMMAND: 1,
}


class _RefusedError(Exception):
    def __init__(self, error: _Error):
        self.error = error


class _Arguments:
    """XDR data, read from the front."""

    def __init__(self, data: bytes):
        self._data = data
        self._position = 0

    def words(self, count: int) -> tuple[int, ...]:
        self._position += 4 * count
        return struct.unpack_from(f">{count}I", self._data, self._position - 4 * count)

    def opaque(self) -> bytes:
        (size,) = self.words(1)
        data: bytes = struct.unpack_from(f"{min(size, _MAX_RECORD)}s", self._data, self._position)[0]
        self._position += size + -size % 4
        return data


def _words(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)


class DeviceLock:
    """The one lock of a device, which the links of all connections contend for."""

    def __init__(self) -> None:
        self._released = asyncio.Event()
        self._holder: Session | None = None

    async def admit(self, session: Session, seconds: float, *, keep: bool = False) -> None:
        """Wait until no other link holds the lock, and take it if ``keep``."""
        try:
            async with asyncio.timeout(seconds):
                while self._holder not in (None, session):
                    self._released.clear()
                    await self._released.wait()
        except TimeoutError:
            raise _RefusedError(_Error.LOCKED) from None
        if keep:
            self._holder = session

    def release(self, session: Session) -> bool:
        """Give the lock up. False if this link did not hold it."""
        held = self._holder is session
        if held:
            self._holder = None
            self._released.set()
        return held


class Channel:
    """One client's connection, with the links that it has created."""

    def __init__(self, new_session: Callable[[], Session], lock: DeviceLock):
        self._new_session = new_session
        self._lock = lock
        self._links: dict[int, Session] = {}
        self._link_ids = itertools.count(1)

    async def serve(self, first: bytes, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Answer calls until the client leaves, or sends a record too long to be VXI-11."""
        record = b""
        try:
            while True:
                mark = int.from_bytes(first + await reader.readexactly(4 - len(first)))
                first, size = b"", mark & ~_LAST_FRAGMENT
                if len(record) + size > _MAX_RECORD:
                    return
                record += await reader.readexactly(size)
                if mark & _LAST_FRAGMENT:
                    writer.write(await self._answer(record))
                    await writer.drain()
                    record = b""
        finally:
            for session in self._links.values():
                self._lock.release(session)

    async def _answer(self, record: bytes) -> bytes:
        """The bytes to send back for one call."""
        call = _Arguments(record)
        try:
            _, _, _, program, version, procedure = call.words(6)
            for _ in ("credentials", "verifier"):
                call.words(1)
                call.opaque()
            if (program, version) != (_CORE_PROGRAM, _CORE_VERSION):
                result = _words(_Accept.NO_PROGRAM)
            elif procedure not in set(_Procedure):
                result = _words(_Accept.NO_PROCEDURE)
            else:
                result = _words(_Accept.SUCCESS) + await self._result(_Procedure(procedure), call)
        except struct.error:
            result = _words(_Accept.GARBAGE)
        reply = record[:4].ljust(4, b"\0") + _words(1, 0, 0, 0) + result
        return _words(_LAST_FRAGMENT | len(reply)) + reply

    async def _result(self, procedure: _Procedure, call: _Arguments) -> bytes:
        if procedure is _Procedure.NULL:
            return b""
        try:
            return _words(_Error.NONE) + await self._run(procedure, call)
        except _RefusedError as refusal:
            return _words(refusal.error, *[0] * _RESULT_WORDS.get(procedure, 0))

    async def _run(self, procedure: _Procedure, call: _Arguments) -> bytes:
        match procedure:
            case _Procedure.CREATE_LINK:
                return await self._create_link(call)
            case _Procedure.WRITE:
                link, _, lock_ms, flags = call.words(4)
                data = call.opaque()
                (await self._session(link, flags, lock_ms)).write(data, end=bool(flags & _END))
                return _words(len(data))
            case _Procedure.READ:
                return await self._read(call)
            case _Procedure.READ_STATUS:
                return _words((await self._session(*call.words(3))).status_byte())
            case _Procedure.TRIGGER:
                (await self._session(*call.words(3))).trigger()
            case _Procedure.CLEAR:
                (await self._session(*call.words(3))).clear()
            case _Procedure.LOCK:
                await self._session(*call.words(3), keep=True)
            case _Procedure.UNLOCK:
                if not self._lock.release(self._link(*call.words(1))):
                    raise _RefusedError(_Error.NO_LOCK_HELD)
            case _Procedure.DESTROY_LINK:
                (link,) = call.words(1)
                self._lock.release(self._link(link))
                del self._links[link]
            case _:
                raise _RefusedError(_Error.NOT_SUPPORTED)
        return b""

    async def _create_link(self, call: _Arguments) -> bytes:
        _, wants_lock, lock_ms = call.words(3)
        if len(self._links) >= _MAX_LINKS:
            raise _RefusedError(_Error.OUT_OF_RESOURCES)
        session = self._new_session()
        if wants_lock:
            await self._lock.admit(session, _seconds(lock_ms), keep=True)
        link = next(self._link_ids)
        self._links[link] = session
        return _words(link, 0, MAX_MESSAGE)  # no abort channel

    async def _read(self, call: _Arguments) -> bytes:
        link, size, wait_ms, lock_ms, flags = call.words(5)
        session = await self._session(link, flags, lock_ms)
        data = await session.read(_seconds(wait_ms), size)
        if size and not data:
            raise _RefusedError(_Error.TIMEOUT)
        reason = _REASON_END if data.endswith(b"\n") else _REASON_COUNT
        return _words(reason, len(data)) + data + bytes(-len(data) % 4)

    def _link(self, link: int) -> Session:
        if link not in self._links:
            raise _RefusedError(_Error.INVALID_LINK)
        return self._links[link]

    async def _session(self, link: int, flags: int, lock_ms: int, *, keep: bool = False) -> Session:
        session = self._link(link)
        await self._lock.admit(session, _seconds(lock_ms) if flags & _WAIT_FOR_LOCK else 0, keep=keep)
        return session


def _seconds(milliseconds: int) -> float:
    return min(milliseconds / 1000, _LONGEST_WAIT)
