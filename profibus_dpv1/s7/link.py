"""``s7://HOST?db=N&address=N``: a device behind an IF-PB1, through the PLC that runs the generated block."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable

from fieldbus.errors import (
    DeviceError,
    FieldbusError,
    InputError,
    LinkError,
    NoAnswerError,
    NotSupportedError,
)
from fieldbus.links.address import Address
from fieldbus.links.shared import Shared
from fieldbus.objects.field import Value
from profibus_dpv1.dp import acyclic
from profibus_dpv1.dp.image_log import ImageLog
from profibus_dpv1.dp.services import BEHIND_PLC, SLAVE_ADDRESSES
from profibus_dpv1.ifpb1.card_link import CONFIRM_CYCLES, CardLink
from profibus_dpv1.ifpb1.image import Record
from profibus_dpv1.plc import facts
from profibus_dpv1.plc.interface import WRAP, Status
from profibus_dpv1.s7.connection import ENDPOINT_OPTIONS, Endpoint
from profibus_dpv1.s7.mailbox import Mailbox, Reply
from profibus_dpv1.s7.view import Image, Snapshot, View

_ACTUAL_VALUES, _STATE = (item.number for _, item in facts.CARD.cyclic)
_IN_IMAGE = {
    _ACTUAL_VALUES: ("raw_voltage", "raw_current", "raw_power"),
    _STATE: ("raw_state",),
    facts.SET_VALUES.object.number: ("raw_voltage_set", "raw_current_set", "raw_power_set"),
}
_RATINGS = (facts.INDEX_RATED_VOLTAGE, facts.INDEX_RATED_CURRENT, facts.INDEX_RATED_POWER)
# Three polls span a whole cycle of the card, and the last one shows that it is still there.
_FRESH_POLLS = 3
# A switch-off waits so many seconds for another program's request, and then takes the mailbox.
_PATIENCE_OF_OFF = 0.3
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.002, 0.02

_REFUSALS = {
    Status.MISMATCH: "its ratings differ from the PLC's block. Correct the plant file, export it, and load the "
    "blocks again",
    Status.PLC_IN_CONTROL: "the PLC program controls it. Clear its `remote` in the data block first",
    Status.PC_LOCKED: "the PLC program has set `pc_locked`",
    Status.ABOVE_LIMIT: "a set value is above the limit in the PLC's block",
    Status.BAD_REQUEST: "the block takes no such request",
}
_OFFLINE = "the PLC does not reach it. Check its mains, the cable, and the block's id input"

_views: Shared[View] = Shared()


def open_link(address: Address) -> S7Link:
    """The entry point for ``s7://``."""
    return S7Link(address)


def _data_of(image: Image, number: int) -> bytes:
    return b"".join(image[name].to_bytes(2) for name in _IN_IMAGE[number])


class S7Link(CardLink):
    """Actual values, state and set values come from the block's image, and all else goes through its mailbox."""

    _card, _in_image = facts.CARD, _IN_IMAGE

    def __init__(self, address: Address):
        super().__init__(address)
        if "fields" in address.options:
            raise NotSupportedError(f"{address.label}: {BEHIND_PLC}")
        address.only("address", *ENDPOINT_OPTIONS)
        endpoint = Endpoint.of(address)
        self._number = address.integer("address", 0, SLAVE_ADDRESSES[-1], 0)
        self._generation = 0
        self._seen: tuple[int, int] | None = None
        self._ratings: dict[int, bytes] = {}
        self._rated_in = 0
        self._fresh: tuple[float, Image] | None = None
        self._past_images: ImageLog[dict[int, bytes]] = ImageLog()
        self._awaited_alarms: int | None = None
        self._unclaimed: list[bytes] = []
        self._view = _views.acquire((endpoint, self.timeout), lambda: View(endpoint, self.timeout))
        try:
            self._look()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        _views.release(self._view)

    def reopen(self) -> None:
        self._view.connection.reopen()

    @property
    def generation(self) -> int:
        return self._generation

    def take_unclaimed(self) -> list[bytes]:
        taken, self._unclaimed = self._unclaimed, []
        return taken

    def past_values(self, since: float) -> list[tuple[float, dict[str, Value]]]:
        images = self._past_images.since(since, self.measuring_cycle)
        return [(moment, self._decode_objects(image)) for moment, image in images]

    def _look(self, since: float | None = None) -> Image:
        """The device's image, from a read that began after ``since`` or else after now."""
        self._snapshot: Snapshot = self._view.snapshot(time.perf_counter() if since is None else since)
        images, where = self._snapshot.images, self._view.connection.endpoint
        if not self._number and len(images) == 1:
            (self._number,) = images
        if self._number not in images:
            lack = f"has no device at address {self._number}" if self._number else "has several devices"
            known = ", ".join(map(str, images))
            raise InputError(
                f"{self.address.label}: DB{where.db} of {where} {lack}. Give address= one of: {known}."
            )
        image = images[self._number]
        seen = self._snapshot.generation, image["starts"]
        if seen != self._seen:
            self._seen, self._generation = seen, self._generation + 1
        self.confirm_time = CONFIRM_CYCLES * self._snapshot.cycle + 0.3
        self.measuring_cycle = self._snapshot.cycle
        if image["valid"]:
            self._past_images.note({number: _data_of(image, number) for number in (_ACTUAL_VALUES, _STATE)})
        return image

    @property
    def _pause(self) -> float:
        return min(max(self._snapshot.cycle / 10, _SHORTEST_PAUSE), _LONGEST_PAUSE)

    def _await(self, is_enough: Callable[[Image, Image], bool]) -> Image:
        """Wait for an image that shows the PLC running, and for which ``is_enough(first image, this image)`` holds."""
        image = first = self._look()
        seen, life = self._seen, image["life"]
        deadline = time.perf_counter() + self.timeout + CONFIRM_CYCLES * self._snapshot.cycle
        moved = None
        while True:
            asked = time.perf_counter()
            time.sleep(self._pause)
            image = self._look(asked)
            if image["life"] != life:
                life, moved = image["life"], time.perf_counter()
            if seen != self._seen:
                seen, first = self._seen, image
            if moved and is_enough(first, image):
                return image
            if asked > deadline:
                break
        if moved and time.perf_counter() - moved < self.timeout:
            raise NoAnswerError(f"{self.address.label}: {_OFFLINE}.")
        raise NoAnswerError(
            f"{self.address.label}: the life counter in {self._view.connection.endpoint} stands still, so its "
            "values are stale. Check that the CPU is in RUN and calls the block."
        )

    def _fresh_image(self) -> Image:
        if self._fresh is None or not 0 < self.read_began <= self._fresh[0]:
            began = time.perf_counter()
            image = self._await(
                lambda first, now: (
                    first["valid"] and now["valid"] and (now["polls"] - first["polls"]) % WRAP >= _FRESH_POLLS
                )
            )
            self._fresh = began, image
        return self._fresh[1]

    def read_raw(self, number: int, subindex: int | None) -> bytes:
        if number in _IN_IMAGE:
            data = _data_of(self._fresh_image(), number)
            self.trace("<", data.hex(" ").upper(), lambda: f"object {number}, from the image")
            return data
        record = self._require_record(number, "read")
        data = self._transfer(record)
        if record.index in _RATINGS:
            self._ratings[record.index], self._rated_in = data, self._generation
        return data

    def write_raw(self, number: int, subindex: int | None, data: bytes) -> None:
        """The card reports no refusal to the block, so the state is checked before a write, and awaited after it."""
        record = self._require_record(number, "write")
        if len(data) != record.length:
            raise InputError(
                f"{self.address.label}: object {number} takes {record.length} bytes, not {len(data)}."
            )
        value = int.from_bytes(data)
        is_control = record.index == facts.INDEX_CONTROL
        self._fresh = None
        if is_control and value == facts.SEND_OUTPUT_OFF:
            self._transfer(record, value, is_off=True)
            return
        if not (is_control and value in (facts.SEND_REMOTE_ON, facts.SEND_REMOTE_OFF)):
            self._require_remote()
        self._require_same_ratings()
        self._transfer(record, value)
        if not self._can_be_read_back(number, data):
            for _ in range(2):
                self._fresh = None
                self._fresh_image()

    def _can_be_read_back(self, number: int, data: bytes) -> bool:
        if self.objects is None or (item := self.objects.at(number)) is None:
            return False
        return all(self._source(name) for name in item.decode(data, write=True) if name in self.objects)

    def _require_remote(self) -> None:
        def is_remote(image: Image) -> bool:
            location = (image["raw_state"] & facts.MASK_LOCATION) // facts.UNIT_LOCATION
            return bool(image["valid"] and location == facts.LOCATION_REMOTE)

        if not is_remote(self._look()) and not is_remote(self._fresh_image()):
            raise DeviceError(
                f"{self.address.label} is not in remote control, so nothing was sent. Set remote first.",
                meaning="not in remote control",
            )

    def _require_same_ratings(self) -> None:
        """Values are scaled for the ratings that were read. After the device was offline, another may be there."""
        self._await(lambda first, now: now["valid"])
        generation = self._generation
        if self._rated_in != generation:
            if any(self._transfer(facts.CARD.record(index)) != data for index, data in self._ratings.items()):
                raise LinkError(f"{self.address.label} has other ratings than before, so nothing was sent.")
            self._rated_in = generation

    def _transfer(self, record: Record, value: int | None = None, *, is_off: bool = False) -> bytes:
        """One record through the mailbox. Nothing is posted to a PLC that stands still.

        Every write but a switch-off is guarded: it must not reach a restarted device, and must not act late.
        """
        self.pace()
        self._await(lambda first, now: is_off or now["valid"])
        snapshot = self._snapshot
        start, is_guarded = snapshot.mailboxes[self._number], value is not None and not is_off
        mailbox = Mailbox(self._view.connection, start, snapshot.generation, self._pause)
        patience = min(self.timeout, _PATIENCE_OF_OFF) if is_off else self.timeout
        mailbox.wait_until_free(time.perf_counter() + patience, self._keep_late_alarms)
        life = self._look()["life"]
        if is_guarded and self._rated_in != self._generation:
            raise LinkError(f"{self.address.label} has just restarted, so nothing was sent.")
        if self._snapshot.mailboxes != snapshot.mailboxes:
            raise LinkError(f"{self.address.label}: the PLC has just been given another program.")
        if is_guarded:
            # The request is dated back, so that the block drops it from the moment at which we report it as failed.
            life = (life - max(0, snapshot.timeout_ms - round(self.timeout * 1000))) % WRAP
        request = {
            "request_life": life,
            "request_index": record.index,
            "request_length": record.length if value is None else 0,
            "request_value": value or 0,
        }
        sent = "" if value is None else value.to_bytes(2).hex(" ").upper()
        self.trace(">", sent, lambda: f"{record.access} record {record.index} ({record.object.name})")
        if record.index == facts.INDEX_ALARMS:
            self._awaited_alarms = mailbox.token
        try:
            reply = mailbox.ask(request, time.perf_counter() + self.timeout)
        except LinkError as error:
            if mailbox.is_left_behind and is_guarded:
                self._take_back(mailbox)
            raise type(error)(f"{self.address.label}: {error}") from error
        if self._awaited_alarms == mailbox.token:
            self._awaited_alarms = None
        if reply.status != Status.OK:
            raise self._failure(record, reply)
        if value is not None:
            self.written_at = time.perf_counter()
        data = reply.data if value is None else b""
        self.trace("<", data.hex(" ").upper(), lambda: f"record {record.index} done")
        return data

    def _take_back(self, mailbox: Mailbox) -> None:
        """A write that we report as failed must not wait in the mailbox for the PLC."""
        with contextlib.suppress(FieldbusError):
            self._look()
            mailbox.take_back(self._snapshot.mailboxes[self._number], self._snapshot.generation)

    def _keep_late_alarms(self, reply: Reply) -> None:
        if reply.token == self._awaited_alarms:
            self._awaited_alarms = None
            is_forgotten = self.objects and self.objects.object_of("alarm1_code").clears_on_read
            if reply.status == Status.OK and is_forgotten:
                self._unclaimed.append(reply.data)

    def _failure(self, record: Record, reply: Reply) -> FieldbusError:
        label, what = self.address.label, f"the {record.access} of {record.object.name}"
        if reply.status in _REFUSALS:
            why = _REFUSALS[Status(reply.status)]
            return DeviceError(f"{label}: the PLC refuses {what}: {why}.", reply.status, why)
        if reply.status == Status.OFFLINE:
            return NoAnswerError(f"{label}: {_OFFLINE}.")
        if reply.status != Status.RECORD:
            return LinkError(
                f"{label}: the PLC dropped {what}, because it came too late or during a restart."
            )
        status = reply.record_status.to_bytes(4)
        with contextlib.suppress(InputError):
            if isinstance(refusal := acyclic.parse(status, is_request=False), acyclic.Refusal):
                if refusal.is_temporary:
                    return LinkError(f"{label}: {what} failed in the PLC: {refusal.meaning}.")
                return DeviceError(
                    f"{label}: {self.title} refuses {what}: {refusal.meaning}.", refusal.code, refusal.meaning
                )
        return LinkError(f"{label}: {what} failed in the PLC, with STATUS {status.hex().upper()}.")
