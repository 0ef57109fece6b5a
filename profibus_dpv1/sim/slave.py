"""A DP-V1 slave's state machine: requests in, replies out. What it serves is an ``Application``."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum
from typing import Protocol

import gsd
from fieldbus.errors import InputError
from profibus_dpv1.dp import acyclic
from profibus_dpv1.dp.acyclic import ErrorCode, Refusal, Transfer
from profibus_dpv1.dp.diagnosis import Diagnosis, Status
from profibus_dpv1.dp.fdl import BROADCAST, FCB, FCV, Ack, Frame, Reply, Request
from profibus_dpv1.dp.services import Command, GlobalControl, Sap

Answer = Frame | Ack
Job = Callable[[], Transfer | Refusal | None]


def finished_job(request: Transfer, reply: bytes | ErrorCode) -> Job:
    """The job of an application that has its data, or its refusal, at once."""
    result = Refusal(request.function, reply) if isinstance(reply, ErrorCode) else request.done(reply)
    return lambda: result


class State(Enum):
    """Where a slave is in its start-up."""

    WAIT_PRM = "waiting for parameters"
    WAIT_CFG = "waiting for the configuration"
    DATA_EXCHANGE = "in data exchange"


class Application(Protocol):
    """The device that a simulated slave serves."""

    @property
    def ident(self) -> int:
        """The ident number."""

    @property
    def config(self) -> bytes:
        """The identifier bytes in force, or the default ones."""

    def accepts(self, parameters: gsd.SetPrm) -> bool:
        """Whether the user parameters are right."""

    def reset(self) -> None:
        """Return to the default configuration."""

    def configure(self, config: bytes) -> bool:
        """Take over a configuration, or refuse it."""

    def inputs(self) -> bytes:
        """The data for the master."""

    def diagnosis(self, *, take: bool) -> tuple[bytes, bool, bool]:
        """The blocks, whether they tell of a fault, and whether they are new. ``take`` marks them read."""

    def start(self, request: Transfer) -> Job:
        """Begin a read or write. The job gives None until it has the reply."""


class Slave:
    """One station. It has no thread: the watchdog is looked at when a request arrives."""

    def __init__(
        self, address: int, application: Application, clock: Callable[[], float], *, dpv1: bool = True
    ):
        self.address = address
        self._has_dpv1 = dpv1
        self.application = application
        self._clock = clock
        self._last: tuple[int, int, Answer] | None = None
        self._heard = 0.0
        self.reset()

    def reset(self, fault: Status | None = None) -> None:
        """Leave data exchange and wait for parameters, with this fault in the diagnosis."""
        self.application.reset()
        self._state = State.WAIT_PRM
        self._fault = fault or Status(0)
        self._master: int | None = None
        self._parameters = gsd.SetPrm(self.application.ident)
        self._job: Job | None = None
        self._frozen: bytes | None = None
        self._synced = self.is_clear = False
        self._received = self.outputs = b""

    @property
    def state(self) -> State:
        """The state now, with the watchdog taken into account."""
        self._watch()
        return self._state

    def _watch(self) -> None:
        watchdog = self._parameters.watchdog
        if watchdog is not None and self._clock() - self._heard > watchdog:
            self.reset()
            self._last = None

    def is_addressed(self, frame: Frame) -> bool:
        """Whether a frame is a request to this station or to all."""
        return frame.is_request and frame.destination in (self.address, BROADCAST)

    def handle(self, frame: Frame) -> Answer | None:
        """The reply to a frame on the line, if it calls for one from this station."""
        if not self.is_addressed(frame):
            return None
        self._watch()
        if frame.function in (Request.SDN_LOW, Request.SDN_HIGH):
            self._global_control(frame)
            return None
        if frame.destination == BROADCAST:
            return None
        if frame.function == Request.FDL_STATUS:
            return frame.reply(Reply.OK)
        if frame.function not in (Request.SRD_LOW, Request.SRD_HIGH):
            return frame.reply(Reply.SAP_NOT_ACTIVE)
        if frame.control & FCV and self._last and self._last[:2] == (frame.source, frame.control & FCB):
            answer = self._last[2]
        else:
            answer = self._serve(frame)
            counted = frame.control & (FCB | FCV)
            self._last = (frame.source, frame.control & FCB, answer) if counted else None
        if frame.source == self._master:
            self._heard = self._clock()
        return answer

    def _serve(self, frame: Frame) -> Answer:
        if frame.dsap == Sap.Slave_Diag:
            return frame.reply(Reply.DATA, self._diagnosis(frame.source).to_bytes())
        if frame.dsap == Sap.Get_Cfg:
            return frame.reply(Reply.DATA, self.application.config)
        if frame.dsap in (Sap.Set_Prm, Sap.Chk_Cfg):
            if self._master in (None, frame.source):
                (self._set_prm if frame.dsap == Sap.Set_Prm else self._chk_cfg)(frame)
            return Ack()
        if self._state is State.DATA_EXCHANGE:
            if frame.dsap in (Sap.Rd_Inp, Sap.Rd_Outp):
                data = self._inputs() if frame.dsap == Sap.Rd_Inp else self.outputs
                return frame.reply(Reply.DATA, data) if data else Ack()
            if frame.source == self._master and frame.dsap is None:
                return self._exchange(frame)
            if frame.source == self._master and frame.dsap == Sap.Acyclic and self._parameters.dpv1_enabled:
                return self._acyclic(frame)
        return frame.reply(Reply.SAP_NOT_ACTIVE)

    def _diagnosis(self, asker: int) -> Diagnosis:
        blocks, is_fault, _ = self.application.diagnosis(take=asker == self._master)
        status = self._fault | Status.ALWAYS_ONE
        for flag, is_set in (
            (Status.NOT_READY, self._state is not State.DATA_EXCHANGE),
            (Status.PRM_REQUEST, self._state is State.WAIT_PRM),
            (Status.EXT_DIAG, is_fault),
            (Status.WATCHDOG_ON, self._parameters.watchdog is not None),
            (Status.FREEZE_MODE, self._frozen is not None),
            (Status.SYNC_MODE, self._synced),
        ):
            if is_set:
                status |= flag
        return Diagnosis(status, self._master, self.application.ident, blocks)

    def _set_prm(self, frame: Frame) -> None:
        try:
            parameters = gsd.SetPrm.from_bytes(frame.data, dpv1_slave=self._has_dpv1)
        except InputError:
            self.reset(Status.PRM_FAULT)
            return
        if parameters.unlock:
            self.reset()
        elif parameters.lock:
            is_ours = parameters.ident == self.application.ident
            if not is_ours or parameters.watchdog == 0 or not self.application.accepts(parameters):
                self.reset(Status.PRM_FAULT)
                return
            self.reset()
            self._state, self._master, self._parameters = State.WAIT_CFG, frame.source, parameters

    def _chk_cfg(self, frame: Frame) -> None:
        if self._state is State.WAIT_PRM:
            return
        if not self.application.configure(frame.data):
            self.reset(Status.CFG_FAULT)
            return
        self._state = State.DATA_EXCHANGE
        self._received = self.outputs = bytes(sum(each.outputs for each in gsd.parse_identifiers(frame.data)))

    def _inputs(self) -> bytes:
        return self.application.inputs() if self._frozen is None else self._frozen

    def _exchange(self, frame: Frame) -> Answer:
        if len(frame.data) not in (0, len(self.outputs)):  # no data at all is the fail-safe telegram
            self.reset(Status.CFG_FAULT)
            return frame.reply(Reply.SAP_NOT_ACTIVE)
        self._received = frame.data if frame.data and not self.is_clear else bytes(len(self.outputs))
        if not self._synced:
            self.outputs = self._received
        inputs = self._inputs()
        if self.application.diagnosis(take=False)[2]:
            return frame.reply(Reply.DATA_HIGH, inputs or b"\0")
        return frame.reply(Reply.DATA, inputs) if inputs else Ack()

    def _acyclic(self, frame: Frame) -> Answer:
        if frame.data:
            self._job = self._begin(frame.data)
            return Ack()
        result = self._job() if self._job else None
        if result is None:
            return Ack()
        self._job = None
        return frame.reply(Reply.DATA, result.to_bytes())

    def _begin(self, data: bytes) -> Job:
        try:
            request = acyclic.parse(data, is_request=True)
        except InputError:
            codes = {acyclic.READ: ErrorCode.INVALID_PARAMETER, acyclic.WRITE: ErrorCode.WRONG_WRITE_LENGTH}
            return lambda: Refusal(data[0], codes.get(data[0], ErrorCode.NOT_SUPPORTED))
        assert isinstance(request, Transfer)
        return self.application.start(request)

    def _global_control(self, frame: Frame) -> None:
        is_ours = self._state is State.DATA_EXCHANGE and frame.source == self._master
        if not is_ours or frame.dsap != Sap.Global_Control or len(frame.data) != 2:
            return
        control = GlobalControl.from_bytes(frame.data)
        if control.groups and not control.groups & self._parameters.group:
            return
        freeze = control.switch(Command.FREEZE, Command.UNFREEZE)
        if freeze is not None and self._parameters.freeze:
            self._frozen = self.application.inputs() if freeze else None
        sync = control.switch(Command.SYNC, Command.UNSYNC)
        if sync is not None and self._parameters.sync:
            self._synced, self.outputs = sync, self._received
        self.is_clear = Command.CLEAR in control.command
        if self.is_clear:
            self._received = self.outputs = bytes(len(self.outputs))
