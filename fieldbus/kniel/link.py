"""``ve3+serial``: the VE3PUID on RS232.

A reply does not say what it answers. So after a timeout, a line too many, or an answer that may be a copy of
the last, the link asks for something whose answer has a form of its own, a *fence*, and drops all before that.
"""

from __future__ import annotations

import contextlib
import functools
import re
import time
from collections.abc import Collection, Mapping

from fieldbus.errors import DeviceError, LinkError, NoAnswerError
from fieldbus.kniel import codec
from fieldbus.kniel.codec import Request
from fieldbus.links.address import Address
from fieldbus.links.connection import Connection, MissCounter
from fieldbus.links.link import DoubtfulRefusalError, Link
from fieldbus.links.serialport import SerialPort
from fieldbus.objects.field import Field, Value
from fieldbus.objects.model import DeviceObject

BAUDRATES = (19200, 9600, 4800, 2400, 1200)

_FENCES = {
    "ID:TYP": re.compile(r"VE3[ -~]*"),
    codec.CALIBRATION_DATE: re.compile(r"\d{4}/\d\d/\d\d"),
    "ID:FW": re.compile(r"\d\d\.\d\d\.\d\d"),
}
_ADVICE = {
    codec.MODE: " Take remote control, and leave CONFIG.",
    codec.RANGE: " Check the limits that are set in the device.",
    codec.ENABLE: " Check the slide switch and the enable input, and acknowledge any error.",
}
_ON, _OFF = (Request("OUT", parameters=(state,)) for state in "10")
_RESOLUTIONS = {"W": 0.5, "s": 0.005}


@functools.lru_cache(maxsize=256)
def _query(command: str) -> Request:
    return Request(command, is_query=True)


class Ve3SerialLink(Link):
    title = "the RS232 command set"
    probe_series = "VE3PUID"

    def __init__(self, address: Address):
        super().__init__(address)
        address.only("baudrate")
        self._port = SerialPort(address.target, address.integer("baudrate", 1200, 19200, BAUDRATES[0]), "N")
        self._received = b""
        self._owed: list[str] = []
        self._last_request: Request | None = None
        self._last_line: str | None = None
        # The same query got the same answer twice, so the second may have been a copy with its answer to come.
        self._may_lag = False
        self._missed = MissCounter()

    @property
    def tcp_connection(self) -> Connection | None:
        return self._port.connection

    @property
    def generation(self) -> int:
        return self._port.generation

    def close(self) -> None:
        self._port.close()

    def reopen(self) -> None:
        if self._port.is_network:
            self._port.reopen()
            self._received = b""

    def can_read(self, item: DeviceObject, field: Field) -> bool:
        return item.ascii is not None

    can_write = can_read

    def resolution(self, field: Field) -> float:
        return _RESOLUTIONS.get(field.unit, 0.0005)

    def read(self, item: DeviceObject, names: Collection[str]) -> dict[str, Value]:
        values = codec.parse_reply(item, text := self._parameters(item)[item.ascii_position])
        if values is None:
            raise self._garbled(f"{item.ascii}?", text)
        return values

    def write(self, item: DeviceObject, values: Mapping[str, Value]) -> None:
        field = item.fields[0]
        parameters = [] if field.type == "action" else [codec.format_parameter(field, values[field.name])]
        if self._parameter_count(item) > 1:
            own, parameters = parameters[0], self._parameters(item)
            parameters[item.ascii_position] = own
        self._command(Request(str(item.ascii), parameters=tuple(parameters)))

    def reset(self) -> None:
        self._command(Request(codec.RESET))

    def details(self) -> dict[str, str]:
        with contextlib.suppress(LinkError):
            date = self._exchange(_query(codec.CALIBRATION_DATE))
            if _FENCES[codec.CALIBRATION_DATE].fullmatch(date):
                return {"calibration_date": date}
        return {}

    def _parameter_count(self, item: DeviceObject) -> int:
        shares_command = self.objects and str(item.ascii).endswith((":CFG", ":MOD"))
        return len(codec.entries_of(self.objects)[str(item.ascii)]) if self.objects and shares_command else 1

    def _parameters(self, item: DeviceObject) -> list[str]:
        answer = self._exchange(_query(str(item.ascii)))
        count = self._parameter_count(item)
        if count > 1 and not re.fullmatch("_".join(["[0-9]"] * count), answer):
            raise self._garbled(f"{item.ascii}?", answer)
        return answer.split("_") if count > 1 else [answer]

    def _command(self, request: Request) -> None:
        if (answer := self._exchange(request)) not in ("OK", ""):
            raise self._garbled(str(request), answer)

    def _garbled(self, request: str, answer: str) -> LinkError:
        self._owed.append(request.removesuffix("?"))
        return LinkError(
            f"{self.address.label} answered {request} with {answer!r}. Check the cable and baud rate."
        )

    def _exchange(self, request: Request) -> str:
        try:
            self._received += self._port.drain()
        except LinkError:
            if request != _OFF:
                raise
        is_repeat = request.is_query and request is self._last_request
        if self._received or self._owed or (self._may_lag and not is_repeat):
            if request == _OFF:
                return self._switch_off_unfenced()
            self._fence()
            is_repeat = False
        before = self._last_line
        answer = self._line(request, self._send(request))
        self._may_lag |= is_repeat and answer == before
        is_doubtful = (answer == before and not is_repeat) or self._received.strip()
        if is_doubtful and request.command != codec.RESET and self._fence():
            raise LinkError(f"{self.address.label} gave several replies to {request}.")
        self._owed = self._owed[:-1]
        self._port.undo.clear()
        return self._checked(request, answer)

    def _switch_off_unfenced(self) -> str:
        """A fence could fail, so here it comes afterwards. The last line before its answer is the reply."""
        self._received = b""
        deadline = self._send(_OFF)
        lines = [self._line(_OFF, deadline)]
        lines += self._fence()
        try:
            return self._checked(_OFF, lines[-1])
        except DeviceError as error:
            raise DoubtfulRefusalError(str(error), error.code, error.meaning) from None

    def _checked(self, request: Request, answer: str) -> str:
        if (code := codec.parse_error(answer)) is None:
            return answer
        # These errors mean that the request was damaged on its way.
        if code == codec.SYNTAX or (code == codec.INSTRUCTION and request.is_query):
            raise self._garbled(str(request), answer)
        meaning = codec.ERRORS[code]
        message = f"{self.address.label} refused {request}: {meaning} ({answer}).{_ADVICE.get(code, '')}"
        raise DeviceError(message, code, meaning)

    def _fence(self) -> list[str]:
        """Drop what answers earlier requests, and return those lines."""
        command = min(_FENCES, key=lambda name: self._owed.index(name) if name in self._owed else -1)
        request = _query(command)
        deadline = self._send(request)
        dropped = []
        while not _FENCES[command].fullmatch(line := self._line(request, deadline)):
            dropped.append(line)
        self._owed.clear()
        self._port.undo.clear()
        self._may_lag = False
        return dropped

    def _send(self, request: Request) -> float:
        self._owed = [*(command for command in self._owed if command != request.command), request.command]
        self._last_request = request
        self.pace()
        if self.address.trace:
            self.trace(">", str(request), lambda: self._meaning(request))
        if request.parameters and request == _ON:
            self._port.undo[self] = f"{_OFF}\n".encode()
        self._port.write(f"{request}\n".encode())
        return time.perf_counter() + self.timeout + 400 / self._port.baudrate  # 40 characters on the wire

    def _meaning(self, request: Request) -> str:
        entries = codec.entries_of(self.objects).get(request.command, []) if self.objects else []
        names = ", ".join(item.name for item in entries if item) or request.command
        return f"{'query' if request.is_query else 'write'} {names}"

    def _line(self, request: Request, deadline: float) -> str:
        while b"\n" not in self._received:
            if time.perf_counter() > deadline:
                if self._missed.count_miss():
                    self.reopen()
                raise NoAnswerError(
                    f"{self.address.label} did not answer {request} within {self.timeout:g} s. Likely "
                    "causes: its remote interface is set to CAN; another baud rate (the factory setting is "
                    "19200); it was not restarted after these settings were changed; TxD and RxD are "
                    "swapped."
                )
            self._received = self._received[-codec.MAX_LINE :] + self._port.read(1) + self._port.drain()
        self._missed.reset()
        raw, _, self._received = self._received.partition(b"\n")
        line = self._last_line = raw.decode("latin-1").strip("\r ")
        if self.address.trace:
            self.trace("<", line, lambda: codec.ERRORS.get(codec.parse_error(line) or 0, "reply"))
        return line


def open_link(address: Address) -> Ve3SerialLink:
    return Ve3SerialLink(address)
