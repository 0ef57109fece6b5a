"""A GPIB bus behind an Ethernet adapter that speaks Prologix's ``++`` commands."""

from __future__ import annotations

import re
from collections.abc import AsyncIterator, Callable

from fieldbus.ea.scpi.sim.session import MAX_MESSAGE, Session

_ESCAPE = 0x1B
_ESCAPED = re.compile(rb"\x1b(.)", re.DOTALL)
_ENDINGS = (b"\r\n", b"\r", b"\n", b"")
_ACTIONS = ("read", "clr", "trg", "spoll", "ifc", "llo", "loc", "rst")
# The least and the greatest value of each setting.
_SETTINGS = {
    "addr": (0, 30),
    "auto": (0, 1),
    "eoi": (0, 1),
    "eos": (0, 3),
    "eot_char": (0, 255),
    "eot_enable": (0, 1),
    "mode": (0, 1),
    "read_tmo_ms": (1, 3000),
    "savecfg": (0, 1),
}


class Adapter:
    """One client's adapter. ``session_at`` gives the device at a GPIB address, if there is one."""

    def __init__(self, session_at: Callable[[int], Session | None], address: int):
        self._session_at = session_at
        self._settings = dict.fromkeys(_SETTINGS, 0)
        self._settings.update(addr=address, auto=1, eoi=1, mode=1, read_tmo_ms=500)
        self._line = bytearray()
        self._escaped = False

    async def feed(self, data: bytes) -> AsyncIterator[bytes]:
        """Take bytes from the client, and yield what goes back."""
        for byte in data:
            if byte in b"\r\n" and not self._escaped:
                line, self._line = bytes(self._line), bytearray()
                if line and (answer := await self._handle(line)):
                    yield answer
            elif len(self._line) <= 2 * MAX_MESSAGE + 2:
                self._line.append(byte)
            self._escaped = byte == _ESCAPE and not self._escaped

    async def _handle(self, line: bytes) -> bytes:
        if line.startswith(b"++"):
            return await self._command(*line[2:].decode("latin-1").lower().split()[:2])
        session = self._session_at(self._settings["addr"])
        if session is None:
            return b""
        data = _ESCAPED.sub(rb"\1", line) + _ENDINGS[self._settings["eos"]]
        session.write(data, end=bool(self._settings["eoi"]))
        return await self._read(session) if self._settings["auto"] and b"?" in data else b""

    async def _read(self, session: Session) -> bytes:
        reply = await session.read(self._settings["read_tmo_ms"] / 1000)
        end = bytes([self._settings["eot_char"]]) if self._settings["eot_enable"] else b""
        return reply and reply + end

    async def _command(self, name: str = "", argument: str = "") -> bytes:
        number = int(argument) if re.fullmatch("[0-9]{1,4}", argument) else None
        if name in _SETTINGS:
            low, high = _SETTINGS[name]
            if number is not None and low <= number <= high:
                self._settings[name] = number
            return b"" if argument else b"%d\r\n" % self._settings[name]
        if name == "ver":
            return b"fieldbus-toolkit virtual GPIB adapter\r\n"
        if name not in _ACTIONS:
            return b"Unrecognized command\r\n"
        is_addressed = name in ("spoll", "trg") and number is not None
        session = self._session_at(number or 0 if is_addressed else self._settings["addr"])
        if session is None or session.is_offline:
            return b""
        if name == "spoll":
            return b"%d\r\n" % session.status_byte()
        if name == "clr":
            session.clear()
        if name == "trg":
            session.trigger()
        return await self._read(session) if name == "read" else b""
