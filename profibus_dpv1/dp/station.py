"""One slave as its master sees it: start-up, data exchange and recovery, a step at a time."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable

import gsd
from fieldbus.errors import DeviceError, FieldbusError, InputError, LinkError, NoAnswerError
from fieldbus.links.reporting import log
from profibus_dpv1.dp.diagnosis import Diagnosis, Status
from profibus_dpv1.dp.fdl import Ack, Frame, Reply
from profibus_dpv1.dp.image_log import ImageLog
from profibus_dpv1.dp.requester import OtherMasterError, Requester
from profibus_dpv1.dp.services import MASTER_SAP, Command, GlobalControl, Sap

PROBE_SECONDS = 0.02
_REFUSED_PAUSE = 1.0
# Nobody acknowledges Global_Control, so it is repeated.
_CONTROL_SECONDS = 0.5
_ACCEPTED = (Reply.OK, Reply.DATA, Reply.DATA_HIGH, Reply.NO_DATA)
_NOT_RUNNING = Status.NOT_READY | Status.STATIC_DIAG | Status.PRM_REQUEST
_REFUSALS = {
    Status.PRM_FAULT: "refuses the parameters",
    Status.CFG_FAULT: "refuses the configuration",
    Status.NOT_SUPPORTED: "does not support a function that the parameters ask for",
}


def is_refusal(reply: Frame | Ack) -> bool:
    """Whether the slave did not take a request."""
    return isinstance(reply, Frame) and reply.function not in _ACCEPTED


def ask(requester: Requester, address: int, sap: Sap, data: bytes = b"") -> bytes:
    """Use one DP-V0 service of any slave."""
    reply = requester.request(address, sap, MASTER_SAP, data)
    if is_refusal(reply):
        raise DeviceError(f"{requester.label(address)} does not offer {sap.name}.")
    return reply.data if isinstance(reply, Frame) else b""


def ask_diagnosis(requester: Requester, address: int) -> Diagnosis:
    """Any slave's diagnosis."""
    try:
        return Diagnosis.from_bytes(ask(requester, address, Sap.Slave_Diag))
    except InputError as error:
        raise LinkError(f"{requester.label(address)} sent no valid diagnosis: {error}") from error


class Station:
    """A slave that a ``Master`` keeps in data exchange. Only the master calls its methods.

    Assign ``outputs`` to send them. ``inputs`` is None unless the last exchange succeeded, and
    ``problem`` then says why. Each of ``watchers`` is called with every diagnosis that is fetched.
    ``starts`` counts its start-ups. ``is_clear`` is None unless its outputs are kept in the clear state until
    they are written. Each new start-up then returns to that state.
    """

    def __init__(self, requester: Requester, address: int, parameters: gsd.SetPrm, config: bytes):
        identifiers = gsd.parse_identifiers(config)
        self.address, self.parameters, self.config = address, parameters, config
        self.label = requester.label(address)
        self.input_size = sum(each.inputs for each in identifiers)
        self.output_size = sum(each.outputs for each in identifiers)
        self.outputs = bytes(self.output_size)
        self.inputs: bytes | None = None
        self.past_inputs: ImageLog[bytes] = ImageLog()
        self.problem: FieldbusError | None = None
        self.diagnosis: Diagnosis | None = None
        self.watchers: list[Callable[[Diagnosis], None]] = []
        self.starts = 0
        self.is_clear: bool | None = None
        self.is_fail_safe = False
        self._announced: tuple[bool | None, float] = None, 0.0
        self.next_try = 0.0
        self.channel = threading.Lock()
        self.awaits_result = False
        self._requester = requester
        self._is_configured = self._is_ready = self._is_released = False
        self._served = 0.0

    @property
    def is_lost(self) -> bool:
        """Whether it has stopped answering."""
        return isinstance(self.problem, NoAnswerError)

    @property
    def needs_exchange(self) -> bool:
        """Whether its watchdog needs an exchange soon."""
        watchdog = self.parameters.watchdog
        return self._is_ready and watchdog is not None and time.perf_counter() - self._served > watchdog / 4

    def step(self) -> None:
        """Go on with the start-up, and exchange data if the slave is ready for it."""
        if self._is_released:
            return
        try:
            if not self._is_configured:
                self._start()
            if not self._is_ready:
                self._check_ready()
            if self._is_ready:
                self._exchange()
            self.problem, self._served = None, time.perf_counter()
        except FieldbusError as error:
            self.start_over(error)

    def start_over(self, problem: FieldbusError | None = None) -> None:
        """Make the next step a new start-up."""
        self._is_configured = self._is_ready = self.awaits_result = False
        self.inputs, self.problem = None, problem
        self._announced = None, 0.0
        if self.is_clear is False:
            self.is_clear, self.outputs = True, bytes(self.output_size)
            log.warning(
                "%s has left data exchange. Its outputs stay clear until they are set again.", self.label
            )
        is_refused = isinstance(problem, DeviceError | OtherMasterError)
        self.next_try = time.perf_counter() + (_REFUSED_PAUSE if is_refused else 0)

    def release(self) -> None:
        """Unlock the slave for another master. This station is not used again."""
        if self._is_configured:
            if self.is_clear is False:
                self.is_clear, self.outputs = True, bytes(self.output_size)
                with contextlib.suppress(FieldbusError):
                    self._exchange()
            unlock = gsd.SetPrm(self.parameters.ident, lock=False, unlock=True)
            with contextlib.suppress(FieldbusError):
                ask(self._requester, self.address, Sap.Set_Prm, unlock.to_bytes())
        self._is_released = True
        self.start_over(LinkError(f"{self.label} has been released."))

    def fetch_diagnosis(self) -> Diagnosis:
        """Ask for the diagnosis, and tell the watchers."""
        self.diagnosis = diagnosis = ask_diagnosis(self._requester, self.address)
        for watcher in list(self.watchers):
            watcher(diagnosis)
        return diagnosis

    def _start(self) -> None:
        requester = self._requester
        requester.probe(self.address, PROBE_SECONDS if self.is_lost else requester.slot_time)
        if not requester.take_status(self.address) and self.is_lost:
            raise requester.silence(self.address)
        self._own_diagnosis()
        ask(requester, self.address, Sap.Set_Prm, self.parameters.to_bytes())
        ask(requester, self.address, Sap.Chk_Cfg, self.config)
        self._is_configured = True
        self.starts += 1

    def _own_diagnosis(self) -> Diagnosis:
        diagnosis = self.fetch_diagnosis()
        if diagnosis.master not in (None, self._requester.address):
            raise DeviceError(
                f"{self.label} is locked by master {diagnosis.master}. "
                "Release it there, or switch the slave off and on."
            )
        return diagnosis

    def _check_ready(self) -> None:
        diagnosis = self._own_diagnosis()
        for flag, refusal in _REFUSALS.items():
            if flag in diagnosis.status:
                if diagnosis.ident != self.parameters.ident:
                    refusal += f": its ident is 0x{diagnosis.ident:04X}, not 0x{self.parameters.ident:04X}"
                elif flag is Status.CFG_FAULT:
                    refusal += f" {self.config.hex(' ').upper()}"
                raise DeviceError(f"{self.label} {refusal}. Check the GSD file and the modules.")
        self._is_ready = not diagnosis.status & _NOT_RUNNING
        if Status.PRM_REQUEST in diagnosis.status:
            self.start_over()
        elif not self._is_ready:
            self.inputs = None

    def _announce_mode(self) -> None:
        """Send Global_Control to this slave alone, since the others on the line may be in another state."""
        is_clear, (announced, when) = self.is_clear, self._announced
        if is_clear is not None and (announced != is_clear or time.perf_counter() - when > _CONTROL_SECONDS):
            control = GlobalControl(Command.CLEAR if is_clear else Command(0))
            self._requester.broadcast(self.address, Sap.Global_Control, MASTER_SAP, control.to_bytes())
            self._announced = is_clear, time.perf_counter()

    def _exchange(self) -> None:
        if len(self.outputs) != self.output_size:
            raise InputError(f"{self.label} takes {self.output_size} output bytes, not {len(self.outputs)}.")
        self._announce_mode()
        outputs = b"" if self.is_clear and self.is_fail_safe else self.outputs
        reply = self._requester.request(self.address, data=outputs)
        if is_refusal(reply):  # it was restarted, or its watchdog ran out
            self.start_over()
            return
        data = reply.data if isinstance(reply, Frame) and self.input_size else b""
        if len(data) != self.input_size:
            raise LinkError(f"{self.label} sent {len(data)} input bytes, not {self.input_size}.")
        self.inputs = data
        self.past_inputs.note(data)
        if isinstance(reply, Frame) and reply.function == Reply.DATA_HIGH:
            self._check_ready()
