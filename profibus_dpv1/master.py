"""A DP-V1 class 1 master for a bench: start-up, cyclic exchange, diagnosis, and records."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Self

import gsd
from fieldbus.errors import DeviceError, FieldbusError, InputError, LinkError, NoAnswerError
from profibus_dpv1 import acyclic
from profibus_dpv1.acyclic import Refusal, Transfer
from profibus_dpv1.diagnosis import Diagnosis, Status
from profibus_dpv1.dp import MASTER_SAP, GlobalControl, Sap, require_baud_rate
from profibus_dpv1.fdl import BROADCAST, Ack, Frame, Reply, Request
from profibus_dpv1.port import PortLine
from profibus_dpv1.requester import OtherMasterError, Requester

DEFAULT_BAUDRATE = 19200
SLOT_TIME = 0.1
_PROBE_SECONDS = 0.02
_POLL_SECONDS = 0.01
_REFUSED_PAUSE = 1.0
_NOT_RUNNING = Status.NOT_READY | Status.STATIC_DIAG | Status.PRM_REQUEST
_REFUSALS = {
    Status.PRM_FAULT: "refuses the parameters",
    Status.CFG_FAULT: "refuses the configuration",
    Status.NOT_SUPPORTED: "does not support a function that the parameters ask for",
}


@dataclass(eq=False)
class Station:
    """A slave that the master keeps in data exchange.

    Assign ``outputs`` to send them. ``inputs`` is None unless the last exchange succeeded, and
    ``problem`` then says why. Each of ``watchers`` is called with every diagnosis that is fetched.
    """

    address: int
    parameters: gsd.SetPrm
    config: bytes
    outputs: bytes
    input_size: int
    output_size: int
    inputs: bytes | None = None
    problem: FieldbusError | None = None
    diagnosis: Diagnosis | None = None
    watchers: list[Callable[[Diagnosis], None]] = field(default_factory=list)
    starts: int = 0
    _configured: bool = False
    _ready: bool = False
    _next_try: float = 0.0
    _awaits_result: bool = False
    _channel: threading.Lock = field(default_factory=threading.Lock)


class Master:
    """The only master of a line. Its thread cycles over the stations; its methods may be called from any."""

    def __init__(self, requester: Requester, cycle_time: float = 0.05):
        self.requester = requester
        self._cycle_time = cycle_time
        self._stations: dict[int, Station] = {}
        self._lock = threading.RLock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"DP master on {requester.name}", daemon=True)
        self._thread.start()

    @classmethod
    def open(
        cls, port: str, baudrate: int = DEFAULT_BAUDRATE, address: int = 0, slot_time: float = SLOT_TIME
    ) -> Self:
        """Become the master on a serial port or pyserial URL, after listening for another one."""
        require_baud_rate(baudrate)
        requester = Requester(PortLine(port, baudrate), port, address, baudrate, slot_time)
        try:
            requester.listen()
        except BaseException:
            requester.close()
            raise
        return cls(requester)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def is_cycling_thread(self) -> bool:
        """Whether the caller runs in the master's own thread, as a tap or a watcher may."""
        return threading.current_thread() is self._thread

    def close(self) -> None:
        """Stop cycling, release the stations for another master, and close the line."""
        self._closed.set()
        self._thread.join()
        for station in list(self._stations.values()):
            self.remove(station)
        self.requester.close()

    def live_list(self, addresses: Iterable[int] = range(BROADCAST)) -> dict[int, str]:
        """The stations that answer, each with its type. This changes nothing on them."""
        wanted = [address for address in addresses if address != self.requester.address]
        found: dict[int, str] = {}
        for address in wanted:
            # A USB adapter may hand over a reply during a later probe, so only the last waits in full.
            seconds = self.requester.slot_time if address == wanted[-1] else _PROBE_SECONDS
            found |= {reply.source: reply.station_type for reply in self.requester.probe(address, seconds)}
            time.sleep(0.001)  # lets the cycle take its turn
        return {address: found[address] for address in wanted if address in found}

    def diagnosis(self, address: int) -> Diagnosis:
        """Any slave's diagnosis, whether or not it is ours."""
        with self._lock:
            try:
                diagnosis = Diagnosis.from_bytes(self._ask(address, Sap.Slave_Diag))
            except InputError as error:
                raise LinkError(f"{self._name(address)} sent no proper diagnosis: {error}") from error
            if station := self._stations.get(address):
                station.diagnosis = diagnosis
                for watcher in station.watchers:
                    watcher(diagnosis)
            return diagnosis

    def get_config(self, address: int) -> bytes:
        """Any slave's identifier bytes, by Get_Cfg."""
        return self._ask(address, Sap.Get_Cfg)

    def global_control(self, control: GlobalControl, address: int = BROADCAST) -> None:
        """Send clear, sync or freeze."""
        self.requester.broadcast(address, Sap.Global_Control, MASTER_SAP, control.to_bytes())

    def add(
        self,
        address: int,
        parameters: gsd.SetPrm,
        config: bytes,
        outputs: bytes | None = None,
        timeout: float = 5.0,
    ) -> Station:
        """Bring a slave to data exchange and keep it there. A slave that fails to get there is not kept.

        ``outputs`` are the first ones to send; by default zeros.
        """
        if not 0 <= address < BROADCAST - 1 or address == self.requester.address:
            raise InputError(f"a slave's address is 0 to 125 and not the master's own, so not {address}.")
        identifiers = gsd.parse_identifiers(config)
        sizes = sum(each.inputs for each in identifiers), sum(each.outputs for each in identifiers)
        station = Station(address, parameters, config, outputs or bytes(sizes[1]), *sizes)
        with self._lock:
            if address in self._stations:
                raise InputError(f"{self._name(address)} is already in use by this program.")
            self._stations[address] = station
        try:
            self.exchange(station, timeout)
        except BaseException:
            self.remove(station)
            raise
        return station

    def remove(self, station: Station) -> None:
        """Stop exchanging data with a slave, and unlock it."""
        with self._lock:
            if self._stations.get(station.address) is not station:
                return
            del self._stations[station.address]
            if station._configured:
                unlock = gsd.SetPrm(station.parameters.ident, lock=False, unlock=True)
                with contextlib.suppress(FieldbusError):
                    self._ask(station.address, Sap.Set_Prm, unlock.to_bytes())
            self._fail(station, LinkError(f"{self._name(station.address)} has been released."))

    def exchange(self, station: Station, timeout: float = 5.0) -> bytes:
        """Exchange data now, starting the slave again if need be, and return its inputs."""
        deadline = time.monotonic() + timeout
        while True:
            with self._lock:
                if self._stations.get(station.address) is station:
                    self._step(station)
                if station.inputs is not None:
                    return station.inputs
                if station.problem is not None:
                    raise station.problem.with_traceback(None)
            if time.monotonic() > deadline:
                raise NoAnswerError(f"{self._name(station.address)} does not get ready for data exchange.")
            time.sleep(_POLL_SECONDS)

    def read(
        self, station: Station, slot: int, index: int, length: int = acyclic.MAX_RECORD, timeout: float = 5.0
    ) -> bytes:
        """Read a record. A refusal is a ``DeviceError`` with the DP-V1 error code."""
        return self._transfer(station, Transfer(acyclic.READ, slot, index, length), timeout).data

    def write(self, station: Station, slot: int, index: int, data: bytes, timeout: float = 5.0) -> None:
        """Write a record, at most once."""
        self._transfer(station, Transfer(acyclic.WRITE, slot, index, len(data), data), timeout)

    def _name(self, address: int) -> str:
        return f"station {address} on {self.requester.name}"

    def _ask(self, address: int, sap: Sap, data: bytes = b"") -> bytes:
        reply = self.requester.request(address, sap, MASTER_SAP, data)
        if isinstance(reply, Ack):
            return b""
        if reply.function not in (Reply.OK, Reply.DATA, Reply.DATA_HIGH, Reply.NO_DATA):
            raise DeviceError(f"{self._name(address)} does not offer {sap.name}.", reply.function)
        return reply.data

    def _run(self) -> None:
        while not self._closed.wait(self._cycle_time):
            stations = list(self._stations.values())
            # Only one lost station is tried in a cycle, so that its silence starves no other's watchdog.
            due = [each for each in stations if each.problem and each._next_try <= time.monotonic()]
            chosen = sorted(due, key=lambda each: each._next_try)[:1]
            for station in [each for each in stations if not each.problem] + chosen:
                with self._lock:
                    if self._stations.get(station.address) is station and not self._closed.is_set():
                        self._step(station)

    def _step(self, station: Station) -> None:
        try:
            station.problem = None
            if not station._configured:
                self._start(station)
            if not station._ready:
                self._check_ready(station)
            if station._ready:
                self._exchange(station)
        except FieldbusError as error:
            self._fail(station, error)

    def _fail(self, station: Station, problem: FieldbusError | None) -> None:
        station._configured = station._ready = station._awaits_result = False
        station.inputs, station.problem = None, problem
        station._next_try = time.monotonic() + _REFUSED_PAUSE * isinstance(
            problem, DeviceError | OtherMasterError
        )

    def _start(self, station: Station) -> None:
        address = station.address
        self.requester.probe(address, self.requester.slot_time)
        self._check_owner(station, self.diagnosis(address))
        self._ask(address, Sap.Set_Prm, station.parameters.to_bytes())
        station._configured = True
        station.starts += 1
        self._ask(address, Sap.Chk_Cfg, station.config)

    def _check_owner(self, station: Station, diagnosis: Diagnosis) -> None:
        if diagnosis.master not in (None, self.requester.address):
            raise DeviceError(
                f"{self._name(station.address)} is locked by master {diagnosis.master}. "
                "Release it there, or switch the slave off and on."
            )

    def _check_ready(self, station: Station) -> None:
        diagnosis = self.diagnosis(station.address)
        self._check_owner(station, diagnosis)
        for flag, refusal in _REFUSALS.items():
            if flag in diagnosis.status:
                if diagnosis.ident != station.parameters.ident:
                    refusal += f": its ident is 0x{diagnosis.ident:04X}, not 0x{station.parameters.ident:04X}"
                elif flag is Status.CFG_FAULT:
                    refusal += f" {station.config.hex(' ').upper()}"
                raise DeviceError(
                    f"{self._name(station.address)} {refusal}. Check the GSD file and the modules."
                )
        station._ready = not diagnosis.status & _NOT_RUNNING
        if Status.PRM_REQUEST in diagnosis.status:
            self._fail(station, None)
        elif not station._ready:
            station.inputs = None

    def _exchange(self, station: Station) -> None:
        name = self._name(station.address)
        if len(station.outputs) != station.output_size:
            raise InputError(f"{name} takes {station.output_size} output bytes, not {len(station.outputs)}.")
        reply = self.requester.request(station.address, data=station.outputs)
        if isinstance(reply, Frame) and reply.function not in (Reply.DATA, Reply.DATA_HIGH, Reply.NO_DATA):
            self._fail(station, None)  # it was restarted, or its watchdog ran out
            return
        data = reply.data if isinstance(reply, Frame) and station.input_size else b""
        if len(data) != station.input_size:
            raise LinkError(
                f"{name} sent {len(data)} input bytes, but is configured for {station.input_size}."
            )
        station.inputs = data
        if isinstance(reply, Frame) and reply.function == Reply.DATA_HIGH:
            self._check_ready(station)

    def _transfer(self, station: Station, request: Transfer, timeout: float) -> Transfer:
        payload = request.to_bytes()
        verb = "read" if request.function == acyclic.READ else "write"
        what = f"the {verb} of slot {request.slot}, index {request.index}"
        with station._channel:
            self.exchange(station)
            if station._awaits_result:  # an interrupted transfer's result must not pass for this one's
                with contextlib.suppress(LinkError):
                    self._poll(station, b"", min(timeout, 1.0), what)
                self.exchange(station)
            station._awaits_result = True
            data = self._poll(station, payload, timeout, what)
        try:
            reply = acyclic.parse(data, is_request=False)
        except InputError as error:
            raise LinkError(
                f"{self._name(station.address)} sent no proper reply to {what}: {error}"
            ) from error
        if isinstance(reply, Refusal):
            status = reply.to_bytes().hex().upper()
            message = f"{self._name(station.address)} refuses {what}: {reply.meaning} ({status})."
            raise DeviceError(message, reply.code, reply.meaning)
        if reply != request.done(reply.data):
            raise LinkError(f"{self._name(station.address)} answered {what} with {data.hex(' ').upper()}.")
        return reply

    def _poll(self, station: Station, payload: bytes, timeout: float, what: str) -> bytes:
        name, deadline = self._name(station.address), time.monotonic() + timeout
        while True:
            with self._lock:
                if not station._awaits_result:
                    raise NoAnswerError(f"{name} left data exchange during {what}.")
                reply = self.requester.request(
                    station.address, Sap.Acyclic, Sap.Acyclic, payload, Request.SRD_LOW
                )
                if isinstance(reply, Frame) and reply.data:
                    station._awaits_result = False
                    return reply.data
                if isinstance(reply, Frame) and reply.function not in (Reply.OK, Reply.NO_DATA):
                    station._awaits_result = False
                    raise DeviceError(f"{name} offers no DP-V1 class 1 service for {what}.", reply.function)
                if time.monotonic() > deadline:
                    self._fail(station, None)  # a new start-up makes the slave forget the request
                    raise NoAnswerError(f"{name} did not finish {what} within {timeout:g} s.")
            time.sleep(0 if payload else _POLL_SECONDS)
            payload = b""
