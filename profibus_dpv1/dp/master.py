"""A DP-V1 class 1 master for a bench: start-up, cyclic exchange, diagnosis, and records."""

from __future__ import annotations

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Self

import gsd
from fieldbus.errors import DeviceError, FieldbusError, InputError, LinkError, NoAnswerError
from fieldbus.links.connection import MissCounter
from fieldbus.links.link import DoubtfulRefusalError
from fieldbus.links.priority import PriorityLock
from profibus_dpv1.dp import acyclic
from profibus_dpv1.dp.acyclic import Refusal, Transfer
from profibus_dpv1.dp.diagnosis import Diagnosis
from profibus_dpv1.dp.fdl import BROADCAST, Frame, Request
from profibus_dpv1.dp.port import PortLine
from profibus_dpv1.dp.requester import Requester
from profibus_dpv1.dp.services import (
    DEFAULT_BAUDRATE,
    MASTER_SAP,
    Command,
    GlobalControl,
    Sap,
    require_baud_rate,
)
from profibus_dpv1.dp.station import PROBE_SECONDS, Station, ask, ask_diagnosis, is_refusal

SLOT_TIME = 0.1
_POLL_SECONDS = 0.01
_PROBE_ROUNDS = 3


class Master:
    """The only master of a line. Get one from ``Master.open``, and close it or use it in a ``with``.

    Its own thread exchanges data with the slaves. Its methods may be called from any thread.

    Args:
        requester: The open line.
        cycle_time: Seconds between two rounds of data exchange.
    """

    def __init__(self, requester: Requester, cycle_time: float = 0.05):
        self.requester = requester
        self._cycle_time = cycle_time
        self._stations: dict[int, Station] = {}
        self._lock = PriorityLock()
        self._missed = MissCounter()
        self._closed = threading.Event()
        self.thread = threading.Thread(target=self._run, name=f"DP master on {requester.name}", daemon=True)
        self.thread.start()

    @classmethod
    def open(
        cls, port: str, baudrate: int = DEFAULT_BAUDRATE, address: int = 0, slot_time: float = SLOT_TIME
    ) -> Self:
        """Become the master on a serial port or pyserial URL, after listening for another one.

        Args:
            port: The serial port or pyserial URL.
            baudrate: One of PROFIBUS's baud rates.
            address: The master's own address.
            slot_time: Seconds to wait for each reply.

        Returns:
            The running master, with no slaves yet.

        Raises:
            InputError: PROFIBUS has no such baud rate.
            LinkError: The port cannot be opened.
            FieldbusError: Another master is active on the line.
        """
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

    def close(self) -> None:
        """Stop cycling, release the stations for another master, and close the line."""
        self._closed.set()
        self.thread.join()
        for station in list(self._stations.values()):
            self.remove(station)
        self.requester.close()

    def reopen(self) -> None:
        """Connect to a device server anew, unless a slave still answers through it."""
        with self._lock:
            if all(station.is_lost for station in self._stations.values()):
                self.requester.reopen()

    def live_list(self, addresses: Iterable[int] = range(BROADCAST)) -> dict[int, str]:
        """Find the stations that answer. This changes nothing on them.

        Args:
            addresses: The addresses to try. By default, all.

        Returns:
            The type of each station, by its address.

        Raises:
            LinkError: The line fails.
        """
        wanted = [address for address in addresses if address != self.requester.address]
        # A probe resets the frame count, which keeps a retry from writing twice. So skip slaves in data exchange.
        running = self._running()
        probed = [address for address in wanted if address not in running]
        for address in probed:
            self.requester.take_status(address)
            with self._turn():
                self._probe(address, is_last=address == probed[-1])
        kinds = {each: "slave" if each in running else self.requester.take_status(each) for each in wanted}
        return {address: kind for address, kind in kinds.items() if kind}

    def diagnosis(self, address: int) -> Diagnosis:
        """Read any slave's diagnosis, whether or not it was added to this master.

        Args:
            address: The slave's address.

        Returns:
            The diagnosis. ``explain_diagnosis`` puts it into words.

        Raises:
            NoAnswerError: The slave does not answer.
        """
        with self._turn():
            station = self._stations.get(address)
            return station.fetch_diagnosis() if station else ask_diagnosis(self.requester, address)

    def get_config(self, address: int) -> bytes:
        """Read any slave's configuration, by Get_Cfg.

        Args:
            address: The slave's address.

        Returns:
            The identifier bytes.

        Raises:
            NoAnswerError: The slave does not answer.
        """
        with self._turn():
            return ask(self.requester, address, Sap.Get_Cfg)

    def global_control(self, *commands: str, groups: int = 0) -> None:
        """Send Global_Control. No slave answers it.

        Args:
            *commands: Any of ``clear``, ``sync``, ``unsync``, ``freeze`` and ``unfreeze``.
            groups: A mask of groups. 0 means all slaves.

        Raises:
            InputError: A command is unknown, or the mask is out of range.
        """
        known = {name.lower(): bit for name, bit in Command.__members__.items()}
        if not known.keys() >= set(commands) or not 0 <= groups <= 0xFF:
            raise InputError(f"Global_Control takes {', '.join(known)}, and a group mask of 0 to 255.")
        control = GlobalControl(Command(sum({known[name] for name in commands})), groups)
        self.requester.broadcast(BROADCAST, Sap.Global_Control, MASTER_SAP, control.to_bytes())

    def add(
        self,
        address: int,
        parameters: gsd.SetPrm,
        config: bytes,
        outputs: bytes | None = None,
        timeout: float = 5.0,
        *,
        clear: bool = False,
        fail_safe: bool = False,
    ) -> Station:
        """Bring a slave to data exchange and keep it there. A slave that fails to get there is not kept.

        Args:
            address: The slave's address.
            parameters: Its Set_Prm.
            config: Its identifier bytes, for Chk_Cfg.
            outputs: The first outputs to send. By default, zeros.
            timeout: Seconds to wait for data exchange.
            clear: Whether to keep its outputs in the clear state until ``change_outputs``, and after each restart.
            fail_safe: Whether the slave takes telegrams without data in that state, in place of zeros.

        Returns:
            The station, which stands for the slave in other calls. Assign its ``outputs`` to send them. Its
            ``inputs`` are None while its ``problem`` says why.

        Raises:
            InputError: The address is out of range or already in use.
            FieldbusError: The slave does not answer, or refuses the parameters or the configuration.
        """
        if not 0 <= address < BROADCAST - 1 or address == self.requester.address:
            raise InputError(
                f"a slave's address must be 0 to 125 and differ from the master's, not {address}."
            )
        station = Station(self.requester, address, parameters, config)
        station.outputs = station.outputs if clear else outputs or station.outputs
        station.is_clear, station.is_fail_safe = clear or None, fail_safe
        with self._lock:
            if address in self._stations:
                raise InputError(f"{station.label} is already in use by this program.")
            self._stations[address] = station
        try:
            self.exchange(station, timeout)
        except BaseException:
            self.remove(station)
            raise
        return station

    def remove(self, station: Station) -> None:
        """Stop exchanging data with a slave, and unlock it.

        Args:
            station: The result of ``add``.
        """
        with self._lock:
            if self._stations.get(station.address) is station:
                del self._stations[station.address]
                station.release()

    def exchange(self, station: Station, timeout: float = 5.0) -> bytes:
        """Exchange data now. The slave is started again if that is needed.

        Args:
            station: The result of ``add``.
            timeout: Seconds to wait for data exchange.

        Returns:
            Its inputs.

        Raises:
            FieldbusError: The slave does not answer, or does not get to data exchange.
        """
        began = time.perf_counter()
        for attempt in itertools.count():
            waited = time.perf_counter() - began
            with self._turn():
                was_lost = station.is_lost
                self._step(station)
                if station.inputs is not None:
                    return station.inputs
                may_yet_answer = was_lost and waited < self.requester.slot_time
                if station.problem is not None and not may_yet_answer:
                    raise station.problem.with_traceback(None)
            if attempt > 2 and waited > timeout:
                break
            time.sleep(self.requester.slot_time if was_lost else _POLL_SECONDS)
        raise NoAnswerError(
            f"{station.label} does not get ready for data exchange. Check the GSD file, the modules and the "
            "parameters."
        )

    def change_outputs(
        self, station: Station, change: Callable[[bytes], bytes], timeout: float = 5.0
    ) -> None:
        """Send new outputs now, and end the slave's clear state.

        Args:
            station: The result of ``add``.
            change: Gets the present outputs, and gives the new ones. No other thread comes between.
            timeout: Seconds to wait for data exchange.

        Raises:
            FieldbusError: The slave does not answer, or is not in data exchange.
        """
        self.exchange(station, timeout)
        with self._turn():
            if station.inputs is not None:
                station.outputs = change(station.outputs)
                station.is_clear = None if station.is_clear is None else False
                self._step(station)
            if station.inputs is None:
                station.start_over(station.problem)  # so that the outputs do not act at some later time
                raise NoAnswerError(f"{station.label} has left data exchange, so its outputs were not set.")

    def read_image(self, address: int, *, outputs: bool = False) -> bytes:
        """Read the inputs or outputs of any master's slave, by Rd_Inp or Rd_Outp. This changes nothing on it.

        Args:
            address: The slave's address.
            outputs: Whether to read its outputs, and not its inputs.

        Returns:
            The bytes.

        Raises:
            DeviceError: The slave is not in data exchange, or lacks the service.
            NoAnswerError: The slave does not answer.
        """
        with self._turn():
            return ask(self.requester, address, Sap.Rd_Outp if outputs else Sap.Rd_Inp)

    def read(
        self, station: Station, slot: int, index: int, length: int = acyclic.MAX_RECORD, timeout: float = 5.0
    ) -> bytes:
        """Read a DP-V1 record.

        Args:
            station: The result of ``add``.
            slot: The slot of the record.
            index: The index of the record.
            length: The most bytes to read.
            timeout: Seconds to wait for the result.

        Returns:
            The data of the record.

        Raises:
            DeviceError: The slave refuses. The error has the DP-V1 error code.
            LinkError: No proper reply came in time.
        """
        return self._transfer(station, Transfer(acyclic.READ, slot, index, length), timeout).data

    def write(self, station: Station, slot: int, index: int, data: bytes, timeout: float = 5.0) -> None:
        """Write a DP-V1 record, at most once.

        Args:
            station: The result of ``add``.
            slot: The slot of the record.
            index: The index of the record.
            data: The bytes to write.
            timeout: Seconds to wait for the result.

        Raises:
            DeviceError: The slave refuses. The error has the DP-V1 error code.
            LinkError: No proper reply came in time. The write may still have been carried out.
        """
        self._transfer(station, Transfer(acyclic.WRITE, slot, index, len(data), data), timeout)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        """Take the line, and first exchange data with each slave whose watchdog is due.

        A lock is not fair, so the master's own thread may not get the line in time.
        """
        with self._lock:
            for station in list(self._stations.values()):
                if station.needs_exchange:
                    self._step(station)
            yield

    def _running(self) -> dict[int, Station]:
        with self._lock:
            return {address: each for address, each in self._stations.items() if each.inputs is not None}

    def _step(self, station: Station) -> None:
        was_running = station.inputs is not None
        station.step()
        if was_running and station.is_lost:
            self._probe_running_stations()
        if not station.is_lost:
            self._missed.reset()
        elif self._missed.count_miss():
            self.reopen()

    def _probe_running_stations(self) -> None:
        """Find the other stations that were lost together with one, as when a rack loses its power.

        Waiting out the retries of each in turn would let the watchdogs of the others run out.
        """
        silent = self._running()
        try:
            for address in list(silent) * _PROBE_ROUNDS:
                if address in silent:
                    self._probe(address, is_last=address == next(reversed(silent)))
                for answered in [each for each in silent if self.requester.take_status(each)]:
                    silent.pop(answered).step()
        except FieldbusError as error:
            for station in silent.values():
                station.start_over(error)
        else:
            for address, station in silent.items():
                station.start_over(self.requester.silence(address))

    def _probe(self, address: int, is_last: bool) -> None:
        """A USB adapter may hand over a reply during a later probe, so only the last waits in full."""
        self.requester.probe(address, self.requester.slot_time if is_last else PROBE_SECONDS)

    def _run(self) -> None:
        while not self._closed.wait(self._cycle_time):
            stations = list(self._stations.values())
            # Only one lost station is tried in a cycle, so that its silence hardly slows the others.
            due = [each for each in stations if each.problem and each.next_try <= time.perf_counter()]
            chosen = sorted(due, key=lambda each: each.next_try)[:1]
            for station in [each for each in stations if not each.problem] + chosen:
                with self._turn():
                    self._step(station)

    def _transfer(self, station: Station, request: Transfer, timeout: float) -> Transfer:
        payload = request.to_bytes()
        verb = "read" if request.function == acyclic.READ else "write"
        what = f"the {verb} of slot {request.slot}, index {request.index}"
        with station.channel:
            self.exchange(station)
            if station.awaits_result:  # the result of an interrupted transfer must not be taken for this one
                with contextlib.suppress(LinkError):
                    self._poll(station, b"", min(timeout, 1.0), what)
                self.exchange(station)
            station.awaits_result = True
            data = self._poll(station, payload, timeout, what)
        try:
            reply = acyclic.parse(data, is_request=False)
        except InputError as error:
            raise LinkError(f"{station.label} sent no valid reply to {what}: {error}") from error
        if isinstance(reply, Refusal):
            kind = DoubtfulRefusalError if reply.is_temporary else DeviceError
            raise kind(f"{station.label} refuses {what}: {reply}.", reply.code, reply.meaning)
        if reply != request.done(reply.data):
            raise LinkError(f"{station.label} answered {what} with {data.hex(' ').upper()}.")
        return reply

    def _poll(self, station: Station, payload: bytes, timeout: float, what: str) -> bytes:
        name, deadline = station.label, time.perf_counter() + timeout
        while True:
            is_last_poll = not payload and time.perf_counter() > deadline
            with self._turn():
                if not station.awaits_result:
                    raise NoAnswerError(f"{name} left data exchange during {what}.")
                reply = self.requester.request(
                    station.address, Sap.Acyclic, Sap.Acyclic, payload, Request.SRD_LOW
                )
                if isinstance(reply, Frame) and reply.data:
                    station.awaits_result = False
                    return reply.data
                if is_refusal(reply):
                    station.awaits_result = False
                    raise DeviceError(f"{name} offers no DP-V1 class 1 service for {what}.")
                if is_last_poll:
                    station.start_over()  # a new start-up makes the slave forget the request
                    raise NoAnswerError(f"{name} did not finish {what} within {timeout:g} s.")
            time.sleep(0 if payload else _POLL_SECONDS)
            payload = b""
