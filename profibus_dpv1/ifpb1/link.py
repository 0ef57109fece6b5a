"""``dp://PORT?address=N``: a device behind an IF-PB1, with this program as the line's master."""

from __future__ import annotations

import contextlib
import time
from collections import deque
from dataclasses import dataclass

from fieldbus.ea import codes
from fieldbus.errors import DeviceError, InputError, LinkError, NotSupportedError
from fieldbus.links.address import Address
from fieldbus.links.shared import Shared
from fieldbus.objects.catalogue import require_ratings
from fieldbus.objects.field import Value
from profibus_dpv1.decoder import UNKNOWN_SERIES, Decoder
from profibus_dpv1.dp.diagnosis import Diagnosis
from profibus_dpv1.dp.master import Master
from profibus_dpv1.dp.station import Station
from profibus_dpv1.ifpb1.card_link import CONFIRM_CYCLES, CardLink
from profibus_dpv1.ifpb1.diagnosis import CardStatus
from profibus_dpv1.ifpb1.image import CARD, IfPb1, Record
from profibus_dpv1.ifpb1.layout import CYCLE, IDENT, Layout
from profibus_dpv1.station_link import StationLink

_MAX_QUEUED_DIAGNOSES = 32
# Of the errors that share their code with an alarm, only these answer a request. The others are line faults.
_OBJECT_ERRORS = (0x07, 0x08, 0x09)


def module_order(address: Address) -> list[str]:
    """The ``modules`` option, from a URL or a plant. Empty for the default order."""
    order = address.options.get("modules", ())
    return [kind.strip() for kind in order.split(",")] if isinstance(order, str) else list(order)


@dataclass(eq=False)
class _Claim:
    """A card in data exchange, for all links to it."""

    master: Master
    station: Station
    layout: Layout

    def close(self) -> None:
        self.master.remove(self.station)


_claims: Shared[_Claim] = Shared()


class DpLink(StationLink, CardLink):
    """Reads come from the cyclic image or a record. A write waits for the card to pass it on."""

    def __init__(self, address: Address):
        super().__init__(address, "modules")
        self._cycle = self.measuring_cycle = address.number("cycle", CYCLE, 60)
        self.confirm_time = CONFIRM_CYCLES * self._cycle + 0.3
        self._statuses: deque[tuple[float, CardStatus]] = deque(maxlen=_MAX_QUEUED_DIAGNOSES)
        # The object that a write has just waited for, and until when its read-back need not wait again.
        self._awaited: tuple[int, float] | None = None
        self._fresh_since = 0.0
        planned = Layout.from_file(address.options.get("gsd"), module_order(address))
        decoder = Decoder({self._number: IfPb1(address.model or UNKNOWN_SERIES, planned)})
        with contextlib.ExitStack() as stack:
            self._open_master(stack, decoder)
            claim = _claims.acquire((self._master, self._number), lambda: self._claim(planned))
            stack.callback(_claims.release, claim)
            self._station = claim.station
            self._station.watchers.append(self._watch)
            stack.callback(self._station.watchers.remove, self._watch)
            self._card = IfPb1(UNKNOWN_SERIES, claim.layout)
            self._in_image = [item.number for _, item in self._card.cyclic]
            if not self._card.has_parameter_channel:
                self._take_model_from_address()
            self._cleanup = stack.pop_all()

    def _claim(self, layout: Layout) -> _Claim:
        ident = self._master.diagnosis(self._number).ident
        if ident != IDENT:
            raise NotSupportedError(
                f"{self.address.label}: station {self._number} has ident 0x{ident:04X}, so it is not an "
                f"{CARD}, which has 0x{IDENT:04X}. For another slave, name its own file with 'gsd'."
            )
        if "gsd" not in self.address.options:
            config = self._master.get_config(self._number)
            try:
                layout = Layout.from_config(config)
                layout = layout.ordered(order) if (order := module_order(self.address)) else layout
            except InputError as error:
                raise InputError(f"{self.address.label}: {error} Name EA's GSD file with 'gsd'.") from error
        station = self._master.add(self._number, layout.set_prm(self._watchdog), layout.config)
        return _Claim(self._master, station, layout)

    def _take_model_from_address(self) -> None:
        if self.address.model is None:
            raise InputError(
                f"{self.address.label}: without the parameter channel the {CARD} cannot tell which device "
                "it is in. Add ?model=... to the URL."
            )
        self.fixed_model = require_ratings(self.address.model, "Give nominal.{} in a plant file.")
        self.title = f"the {CARD} without its parameter channel"

    @property
    def generation(self) -> int:
        return self._station.starts

    def read_raw(self, number: int, subindex: int | None) -> bytes:
        if number in self._in_image:
            return self._card.split_inputs(self._fresh_inputs(number))[number]
        return self._read_at_once(number)

    def past_values(self, since: float) -> list[tuple[float, dict[str, Value]]]:
        images = self._station.past_inputs.since(since, self._cycle)
        return [(moment, self._decode_objects(self._card.split_inputs(image))) for moment, image in images]

    def _fresh_inputs(self, number: int) -> bytes:
        """The image, once the card has renewed it: when it changes, or else after a whole cycle."""
        awaited, self._awaited = self._awaited, None
        image = first = self._exchange()
        since = self.read_began or time.perf_counter()
        if since == self._fresh_since or (awaited and awaited[0] == number and since < awaited[1]):
            return image
        deadline = since + self._cycle
        is_over = False
        while image == first and not is_over:
            time.sleep(self._cycle / 10)
            is_over = time.perf_counter() > deadline
            image = self._exchange()
        self._fresh_since = since
        return image

    def _exchange(self) -> bytes:
        return self._master.exchange(self._station, self.timeout)

    def _read_at_once(self, number: int) -> bytes:
        if number in self._in_image:
            return self._card.split_inputs(self._exchange())[number]
        record = self._require_record(number, "read")
        self.pace()
        return self._master.read(self._station, record.slot, record.index, record.length, self.timeout)

    def write_raw(self, number: int, subindex: int | None, data: bytes) -> None:
        """The card takes a write at once, passes it on within a cycle, and reports a refusal later still.

        So wait until it shows, is refused or can no longer be refused. Else the refusal would be taken for that
        of the next write.
        """
        record = self._require_record(number, "write")
        self.pace()
        is_off = self._switches_off(number, data)
        if not is_off:
            self._fetch_statuses()
        self._statuses.clear()
        wanted = self._readable_part(number, data)
        changes = bool(wanted) and (is_off or not self._shows(wanted))
        self._master.write(self._station, record.slot, record.index, data, self.timeout)
        self.written_at = time.perf_counter()
        if is_off and changes:  # nothing is read before a switch-off, since that could fail
            changes = not self._shows(wanted)
        # A value that is there already needs no cycle to show.
        deadline = time.perf_counter() + (CONFIRM_CYCLES if changes or not wanted else 2) * self._cycle
        is_over = False
        while not is_over:
            time.sleep(self._cycle / 10)
            is_over = time.perf_counter() > deadline
            self._fetch_statuses()
            if changes and self._shows(wanted):
                break
            self._raise_refusal(record, is_over, is_harmless=bool(wanted) and not changes)
        if source := self._source(next(iter(wanted), "")):
            self._awaited = source.number, time.perf_counter() + self._cycle / 10

    def _watch(self, diagnosis: Diagnosis) -> None:
        if status := CardStatus.from_diagnosis(diagnosis):
            self._statuses.append((time.perf_counter(), status))

    def _fetch_statuses(self) -> None:
        """Exchange data until the card reports no new status."""
        for _ in range(_MAX_QUEUED_DIAGNOSES):
            newest = self._statuses[-1] if self._statuses else None
            self._exchange()
            if not self._statuses or self._statuses[-1] is newest:
                return

    def _readable_part(self, number: int, data: bytes) -> dict[str, Value]:
        item = self.objects.at(number) if self.objects else None
        values = item.decode(data, write=True) if item and item.fits(data) else {}
        return {name: value for name, value in values.items() if self._source(name)}

    def _peek(self, name: str) -> Value | None:
        item = self._source(name)
        data = self._read_at_once(item.number) if item else b""
        return item.decode(data)[name] if item and item.fits(data) else None

    def _shows(self, wanted: dict[str, Value]) -> bool:
        try:
            return all(self._peek(name) == value for name, value in wanted.items())
        except LinkError:
            return False  # no reason to hold back a write

    def _raise_refusal(self, record: Record, is_over: bool, is_harmless: bool) -> None:
        """Raise a refusal that the card has reported. A code can also mean an alarm, which the alarm bit then shows."""
        for arrived, status in list(self._statuses):
            readings = status.readings()
            if status.leaving or not status.code or list(readings) == ["alarm"]:
                continue
            alarm_active = None
            if "alarm" in readings:
                if not is_over and time.perf_counter() < arrived + self._cycle:
                    continue  # the alarm bit may follow a cycle later
                if self._peek("alarm_active") is False:
                    alarm_active = False
                elif is_harmless or not is_over or status.code not in _OBJECT_ERRORS:
                    continue
            what = status.describe(alarm_active).removeprefix("coming: ")
            message = f"{self.address.label} refuses the write of {record.object.name}: {what}."
            advice, meaning = codes.error_advice(status.code), codes.error_meaning(status.code)
            raise DeviceError(f"{message} {advice}".strip(), status.code, meaning)
