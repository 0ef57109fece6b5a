"""A simulated IF-PB1: the gateway between a DP slave and a virtual supply."""

from __future__ import annotations

import contextlib
import itertools
from collections import deque
from collections.abc import Callable

import gsd
from fieldbus.ea.virtual.base import VirtualEa, error_code
from fieldbus.errors import InputError
from fieldbus.virtual.base import RefusalError
from profibus_dpv1.dp.acyclic import READ, ErrorCode, Transfer
from profibus_dpv1.ifpb1.diagnosis import CardStatus
from profibus_dpv1.ifpb1.image import IfPb1, Record
from profibus_dpv1.ifpb1.layout import CYCLE, DPV1_ON, IDENT, MODULES, RECORD_SLOT, Layout
from profibus_dpv1.sim.slave import Job, finished_job

_QUEUE_LENGTH = 16


class SimulatedCard:
    """Once a cycle it reads its device, and then passes on the writes that it has taken.

    So a write acts within one cycle and shows in the inputs in the next. ``layout`` has the modules on offer.
    """

    ident = IDENT

    def __init__(
        self,
        device: VirtualEa,
        clock: Callable[[], float],
        cycle: float = CYCLE,
        layout: Layout | None = None,
    ):
        self._device, self._clock, self._cycle = device, clock, cycle
        self._map = self._default = IfPb1(device.model, layout)
        self._layouts = _layouts_by_config(self._default.layout)
        self._writes: deque[tuple[Record, bytes]] = deque()
        self._news: deque[CardStatus] = deque(maxlen=_QUEUE_LENGTH)
        self._alarms: list[int] = []
        self._refusal: int | None = None
        self._sightings: deque[list[int]] = deque(maxlen=_QUEUE_LENGTH)
        self._due = clock() + cycle
        self._sample()
        device.listeners.append(lambda event: self._look_for_alarms())

    @property
    def config(self) -> bytes:
        return self._map.layout.config

    def accepts(self, parameters: gsd.SetPrm) -> bool:
        return len(parameters.user_data) in (0, len(DPV1_ON), len(self._default.layout.user_data))

    def reset(self) -> None:
        self._map = self._default

    def configure(self, config: bytes) -> bool:
        if config in self._layouts:
            self._map = IfPb1(self._device.model, self._layouts[config])
        return config in self._layouts

    def lose_power(self) -> None:
        """Forget what a power cut erases, including the writes that have not been passed on."""
        self._writes.clear()
        self._news.clear()
        self._sightings.clear()
        self._alarms, self._refusal = [], None
        self._sample()

    def inputs(self) -> bytes:
        return self._map.join_inputs(self._objects)

    def diagnosis(self, *, take: bool) -> tuple[bytes, bool, bool]:
        standing = self._refusal or next(reversed(self._alarms), None)
        is_new, status = bool(self._news), CardStatus(standing) if standing else None
        if is_new:
            status = self._news.popleft() if take else self._news[0]
        if not status:
            return b"", False, False
        return status.to_bytes(), bool(standing) or not status.leaving, is_new

    def start(self, request: Transfer) -> Job:
        return finished_job(request, self._serve(request))

    def written_by(self, request: Transfer) -> list[str]:
        """The names of the fields that a request writes."""
        record = self._record(request.index)
        return self._device.fields_written(record.object.number, None, request.data) if record else []

    def _record(self, index: int) -> Record | None:
        return next((each for each in self._map.records if each.index == index), None)

    def _serve(self, request: Transfer) -> bytes | ErrorCode:
        if request.slot != RECORD_SLOT or not self._map.has_parameter_channel:
            return ErrorCode.INVALID_SLOT
        if (record := self._record(request.index)) is None:
            return ErrorCode.INVALID_INDEX
        if (record.access == "read") != (request.function == READ):
            return ErrorCode.ACCESS_DENIED
        if request.function == READ:
            return self._device.read(record.object.number).ljust(record.length, b"\0")
        if request.length != record.length:
            return ErrorCode.WRONG_WRITE_LENGTH
        if len(self._writes) >= _QUEUE_LENGTH:
            return ErrorCode.RESOURCE_BUSY
        self._writes.append((record, request.data))
        return b""

    def advance(self) -> None:
        """Run the cycles that are due. After two, further ones would change nothing."""
        late = self._clock() - self._due
        if late < 0:
            return
        for _ in range(1 if late < self._cycle else 2):
            self._sample()
            self._pass_on()
        self._due += (late // self._cycle + 1) * self._cycle if self._cycle else 0

    def _look_for_alarms(self) -> None:
        with self._device.lock:
            self._sightings.append(
                [each.code for each in self._device.standing_alarms if each.kind == "alarm"]
            )

    def _sample(self) -> None:
        with self._device.lock:
            self._objects = {item.number: self._device.read(item.number) for _, item in self._default.cyclic}
            self._look_for_alarms()
            while self._sightings:
                before, self._alarms = self._alarms, self._sightings.popleft()
                self._news += [CardStatus(code, leaving=True) for code in before if code not in self._alarms]
                self._news += [CardStatus(code) for code in self._alarms if code not in before]

    def _pass_on(self) -> None:
        while self._writes:
            record, data = self._writes.popleft()
            try:
                self._device.write(record.object.number, None, data)
            except RefusalError as refusal:
                self._refusal = error_code(refusal)
                self._news.append(CardStatus(self._refusal))
            else:
                if self._refusal:
                    self._news.append(CardStatus(self._refusal, leaving=True))
                self._refusal = None


def _layouts_by_config(offered: Layout) -> dict[bytes, Layout]:
    layouts: dict[bytes, Layout] = {offered.config: offered}
    for count in range(1, len(MODULES) + 1):
        for order in itertools.permutations(MODULES, count):
            with contextlib.suppress(InputError):
                layouts.setdefault(offered.ordered(order).config, offered.ordered(order))
    return layouts
