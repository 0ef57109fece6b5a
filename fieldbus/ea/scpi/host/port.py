"""Lines to and from an instrument through PyVISA: directly, or behind a Prologix-style GPIB adapter."""

from __future__ import annotations

import contextlib
import re
import socket
import threading
from typing import Any

from fieldbus.errors import InputError, LinkError, import_extra
from fieldbus.links.address import Address
from fieldbus.links.connection import Connection, discard_unsent
from fieldbus.links.priority import PriorityLock
from fieldbus.links.shared import Shared

_MAX_REPLY = 4096
_OPEN_TIMEOUT_MS = 5000
_ADAPTER_MARGIN = 0.2  # seconds, so that the adapter gives up before we do
_ADAPTER_ANSWER_TIME = 0.5
_GPIB = re.compile(r"GPIB\d*::(\d{1,2})(?:::INSTR)?", re.IGNORECASE)
_TCP_ADAPTER = re.compile(r"PRLGX-TCPIP\d*::([^:]+)(?:::(\d{1,5}))?::INTFC", re.IGNORECASE)
_SERIAL_ADAPTER = re.compile(r"PRLGX-ASRL\d*::(.+)::INTFC", re.IGNORECASE)
# Without "++savecfg 0", the adapter writes each change of address or timeout to its EEPROM.
_ADAPTER_SETUP = "++savecfg 0\n++mode 1\n++auto 0\n++eoi 1\n++eos 2\n++eot_enable 0\n"


class _Resource:
    """A VISA resource that opens again after a failure."""

    def __init__(self, name: str, backend: str, greeting: str = ""):
        self.lock = PriorityLock()
        #: By sender, the "output off" to send behind an unanswered "output on" before the connection is given up.
        self.undo: dict[object, str] = {}
        self.generation = 0
        self.connection = Connection(name) if name.upper().startswith("TCPIP") else None
        self._name, self._backend, self._greeting = name, backend, greeting
        self._visa = import_extra("pyvisa", "visa")
        self._is_stream = bool(greeting) or name.upper().endswith("::SOCKET")
        if "::" in name:  # anything else may be an alias of the VISA library's
            try:
                self._visa.rname.parse_resource_name(name)
            except ValueError as error:
                raise InputError(
                    f"{name!r} is not a VISA resource. A resource looks like TCPIP::10.0.0.1::INSTR."
                ) from error
        self._handle: Any = None
        self._open()

    @property
    def is_open(self) -> bool:
        return self._handle is not None

    def _open(self) -> None:
        try:
            # The manager is one for the process, and closing it would close the user's own instruments.
            manager = self._visa.ResourceManager(self._backend)
            self._handle = manager.open_resource(self._name, open_timeout=_OPEN_TIMEOUT_MS)
            self._handle.read_termination = "\n"
            if self._greeting:
                self._handle.write_raw(self._greeting.encode())
        except Exception as error:  # the back ends raise anything, bare Exception included
            self.close()
            reason = " ".join(str(error).split()).rstrip(".") or type(error).__name__
            raise LinkError(
                f"cannot open {self._name}: {reason}. Check the address, the cable and the VISA library."
            ) from error

    def exchange(self, text: str, timeout: float, *, read: bool, keep_open: bool = False) -> str | None:
        """Send any text, then read a line if asked to. None means that none came in time.

        With ``keep_open``, the caller decides whether silence ends the connection.
        """
        with self.lock:
            if self._handle is None:
                self._open()
            try:
                self._handle.timeout = max(1, round(timeout * 1000))
                if text:
                    self._handle.write_raw(text.encode("ascii"))
                line: bytes = self._handle.read_bytes(_MAX_REPLY, break_on_termchar=True) if read else b""
            except Exception as error:
                is_silence = getattr(error, "error_code", None) == self._visa.constants.VI_ERROR_TMO
                # On a stream, silence may be a closed connection, and half a line may be under way.
                if (self._is_stream and not (keep_open and read)) or not is_silence:
                    self._abandon()
                if is_silence and read:
                    return None
                raise LinkError(f"the connection to {self._name} failed: {error}") from error
            except BaseException:
                self._abandon()
                raise
            return line.decode("latin-1").strip("\r\n ")

    def clear(self) -> None:
        with self.lock:
            try:
                if self._handle is not None and not self._is_stream:
                    self._handle.clear()
                    return
            except Exception as error:
                self._abandon()
                raise LinkError(f"the connection to {self._name} failed: {error}") from error
            self._abandon()

    def reopen(self) -> None:
        with self.lock:
            if self._handle is not None:
                self._abandon()

    def _abandon(self) -> None:
        """Close without waiting: a VXI-11 client takes seconds to part from a server that is gone."""
        self.generation += 1
        self.connection = self.connection and Connection(self._name)
        undo, self.undo = self.undo, {}
        connection = _socket_of(self._handle)
        if undo and connection is not None:
            with contextlib.suppress(Exception):
                self._handle.timeout = 1
                self._handle.write_raw("".join(undo.values()).encode("ascii"))
        discard_unsent(connection)
        if connection is not None and not self._is_stream:
            connection.close()
        if self._is_stream:
            self.close()
        else:
            handle, self._handle = self._handle, None
            threading.Thread(target=_close, args=(handle,), name="fieldbus VISA close", daemon=True).start()

    def close(self) -> None:
        if self.connection and self.connection.may_hold_write:
            self._abandon()
        handle, self._handle = self._handle, None
        _close(handle)


def _socket_of(handle: Any) -> socket.socket | None:
    """The connection under a resource of PyVISA-py. Other libraries do not show theirs."""
    with contextlib.suppress(Exception):
        interface = handle.visalib.sessions[handle.session].interface
        if isinstance(connection := getattr(interface, "sock", interface), socket.socket):
            return connection
    return None


def _close(handle: Any) -> None:
    if handle is not None:
        with contextlib.suppress(Exception):
            handle.close()


class Port:
    """A resource of its own: VXI-11, a GPIB card or a raw socket."""

    def __init__(self, resource: _Resource):
        self._resource = resource
        self._select = ""

    @property
    def generation(self) -> int:
        """How often it has dropped."""
        return self._resource.generation

    @property
    def connection(self) -> Connection | None:
        """The TCP connection in use, if there is one."""
        return self._resource.connection

    def send(self, command: str, timeout: float, undo: str | None = None) -> None:
        """Send a command that has no reply. ``undo`` follows it if the connection ends before the next reply."""
        with self._resource.lock:
            if undo:
                self._resource.undo[self] = f"{self._select}{undo}\n"
            self._resource.exchange(f"{self._select}{command}\n", timeout, read=False)

    def forget_undo(self) -> None:
        """The device has answered, so the last command has reached it."""
        self._resource.undo.pop(self, None)

    def reopen(self) -> None:
        """Give up the connection, so that the next call opens a new one."""
        self._resource.reopen()

    def ask(self, query: str | None, timeout: float) -> str | None:
        """Send a query, if any, and read the next reply. None means silence."""
        return self._resource.exchange(f"{query}\n" if query else "", timeout, read=True)

    def clear(self, timeout: float) -> None:
        """Have the device forget its unread replies."""
        self._resource.clear()

    def close(self) -> None:
        self._resource.close()


_adapters: Shared[_Resource] = Shared()


class _AdapterPort(Port):
    """One GPIB address behind an adapter that several devices may share.

    We speak the ``++`` commands ourselves. PyVISA-py 0.8's own session reads only once after a write, and
    loops for ever when the adapter has closed the connection.
    """

    def __init__(self, resource: _Resource, gpib_address: int):
        super().__init__(resource)
        self._select = f"++addr {gpib_address}\n"

    def reopen(self) -> None:
        """The connection stays while the adapter itself answers, since other devices may be using it."""
        with self._resource.lock:
            if not self._resource.is_open:
                return
            # No device answers with this number, so a late reply cannot pass for the adapter's.
            answer = self._resource.exchange(
                "++read_tmo_ms 2999\n++read_tmo_ms\n", _ADAPTER_ANSWER_TIME, read=True
            )
            if answer != "2999":
                self._resource.reopen()

    def ask(self, query: str | None, timeout: float) -> str | None:
        wait = min(max(round(timeout * 1000), 1), 3000)
        line = f"{query}\n" if query else ""
        text = f"{self._select}++read_tmo_ms {wait}\n{line}++read eoi\n"
        with self._resource.lock:
            reply = self._resource.exchange(text, wait / 1000 + _ADAPTER_MARGIN, read=True, keep_open=True)
            if reply is None:
                self.reopen()
            return reply

    def clear(self, timeout: float) -> None:
        self.send("++clr", timeout)

    def close(self) -> None:
        _adapters.release(self._resource)


def open_port(address: Address) -> Port:
    """Open the resource that an address names."""
    if not address.target:
        raise InputError(
            f"{address.label} names no VISA resource. Write it like scpi+visa://GPIB0::5::INSTR."
        )
    # Only PyVISA-py takes a port after the host, and an adapter needs no other library.
    needs_py = "adapter" in address.options or re.match(r"TCPIP\d*::[^:]+,", address.target, re.IGNORECASE)
    backend = str(address.options.get("backend", "py" if needs_py else ""))
    backend = f"@{backend}" if backend.isalpha() else backend
    if "adapter" not in address.options:
        return Port(_Resource(address.target, backend))
    gpib = _GPIB.fullmatch(address.target)
    if gpib is None or int(gpib[1]) > 30:
        raise InputError(
            f"{address.label}: behind an adapter, name a GPIB address from 0 to 30, as in GPIB0::5::INSTR."
        )
    name = _adapter_resource(address)
    return _AdapterPort(
        _adapters.acquire(name, lambda: _Resource(name, backend, _ADAPTER_SETUP)), int(gpib[1])
    )


def _adapter_resource(address: Address) -> str:
    adapter = str(address.options["adapter"])
    if match := _TCP_ADAPTER.fullmatch(adapter):
        return f"TCPIP::{match[1]}::{match[2] or 1234}::SOCKET"
    if match := _SERIAL_ADAPTER.fullmatch(adapter):
        return f"ASRL{re.sub('(?i)^COM', '', match[1])}::INSTR"
    raise InputError(
        f"{address.label}: adapter must be PRLGX-TCPIP0::HOST::1234::INTFC or PRLGX-ASRL::PORT::INTFC, not "
        f"{adapter!r}."
    )
