"""The plant mirrored into a PLC's data block, and commands taken from it."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
import time
from concurrent.futures import Future
from typing import NamedTuple

from fieldbus.errors import LinkError
from fieldbus_tools.bridge import s7_codec as codec
from fieldbus_tools.bridge.adapter import ProtocolAdapter
from fieldbus_tools.bridge.commands import Commands, Outcome, Status
from fieldbus_tools.bridge.settings import BridgeSettings, MirrorBlock, longest_pause
from fieldbus_tools.live import RETRY, only_switches_off
from profibus_dpv1.s7.connection import Connection

PERIOD = 0.1
# Whole records that fit the smallest PDU, so that no number is ever torn between two requests.
_REQUEST_BYTES = 192


class _Header(NamedTuple):
    #: The bridge's life counter, as the header and as the first status record hold it.
    life_counters: tuple[int, int]
    plc_life: int


class S7Adapter(ProtocolAdapter):
    """A command runs only if its number changes while we watch. What we find after any gap is outdated.

    With other life counters than we left there, the block was loaded or reset in the meantime. They are written in
    turns, and each is read after the other was written, so that no write of ours can cover a download up.
    """

    def __init__(self, plc: MirrorBlock, settings: BridgeSettings, commands: Commands):
        where = plc.endpoint
        super().__init__(f"DB{where.db} in {where}", commands)
        self._plc, self._longest_pause = plc, longest_pause(settings)
        self._client = f"s7 {where.host} DB{where.db}"
        self._connection = Connection(where)
        self._layout = codec.Layout(list(commands.live))
        self._lock = threading.Lock()
        self._forget_numbers()
        self._life = self._life_before = 0
        self._plc_life: int | None = None
        self._watched: float | None = None

    def start(self) -> str:
        self._thread.start()
        where = self._plc.endpoint
        return f"s7://{where.host}:{where.port}?db={where.db}"

    def _run(self) -> None:
        while not self._closing.wait(PERIOD):
            try:
                self._cycle()
            except Exception as error:  # the life counter tells the PLC, and the next cycle may do better
                self._watched = None
                self.health.down(str(error))
                self._closing.wait(RETRY)
            else:
                self.health.up()
        with contextlib.suppress(LinkError):
            if self._watched:
                self._read_header()
                self._write_states(stopping=True)
        self._connection.close()

    def _read_header(self) -> _Header:
        data = self._connection.read(0, self._layout.status_at(1))
        has_ages = codec.HEADER.unpack_from(data)[1] == codec.VERSION_WITH_AGES
        if has_ages != self._layout.has_ages:
            self._layout = dataclasses.replace(self._layout, has_ages=has_ages)
        if not data.startswith(self._layout.signature):
            raise LinkError(
                "the block is not the mirror of these devices, so nothing is written to it. "
                "Load the source that --s7-source writes."
            )
        *_, bridge_life, plc_life = codec.HEADER.unpack_from(data)
        return _Header((bridge_life, codec.decode_status(data[codec.HEADER.size :])[1]), plc_life)

    def _cycle(self) -> None:
        began, header = time.perf_counter(), self._read_header()
        watched, self._watched = self._watched, None
        if header.life_counters[0] not in (self._life, self._life_before):
            self._forget_numbers()
        records = again = self._read_commands()
        changed = [name for name in records if codec.command_number(records[name]) != self._numbers[name]]
        if (
            changed
        ):  # the PLC may have been in the middle of a record, or of a restart: a second look must agree
            again = self._read_commands()
            if self._read_header().life_counters != header.life_counters:
                return
        is_unbroken = (
            watched is not None
            and time.perf_counter() - watched < self._longest_pause
            and header.life_counters == (self._life, self._life)
        )
        for name in records if changed else ():
            if not is_unbroken or codec.is_same_command(records[name], again[name]):
                self._take(name, again[name], is_new=is_unbroken)
        if is_unbroken and header.plc_life != self._plc_life:
            for name in self._commands.watchdogs:
                self._commands.keep_alive(name, self._client)
        self._plc_life, self._life_before = header.plc_life, header.life_counters[0]
        self._life = self._life_before % 0x7FFF + 1
        self._write_states()
        if self._read_header().life_counters[0] == self._life_before:
            self._connection.write(codec.BRIDGE_LIFE, self._life.to_bytes(2))
            self._watched = began

    def _forget_numbers(self) -> None:
        """A program that has started over uses its numbers again, and must not get an earlier command's answer."""
        with self._lock:
            self._numbers = dict.fromkeys(self._layout.names, 0)
            self._answers = dict.fromkeys(self._layout.names, (0, Status.OK))

    def _read_commands(self) -> dict[str, bytes]:
        start, end, size = self._layout.command_at(0), self._layout.ages_at, codec.COMMAND.size
        data = b"".join(
            self._connection.read(at, min(_REQUEST_BYTES, end - at))
            for at in range(start, end, _REQUEST_BYTES)
        )
        return {
            name: data[index * size : (index + 1) * size] for index, name in enumerate(self._layout.names)
        }

    def _take(self, name: str, record: bytes, *, is_new: bool) -> None:
        number, values = codec.command_number(record), codec.decode_command(record)
        if number == self._numbers[name]:
            return
        is_due = is_new or (only_switches_off(values) and self._done_in_block(name) != number)

        def answer(status: Status) -> None:
            with self._lock:
                if self._numbers[name] == number:
                    self._answers[name] = number, status

        def finish(call: Future[Outcome]) -> None:
            answer(call.result().status)

        with self._lock:
            self._numbers[name] = number
        if number == 0:
            answer(Status.OK)
        elif refusal := self._refusal(name, is_due):
            self._commands.refuse(name, values, self._client, refusal).add_done_callback(finish)
        else:
            self._commands.run(name, values, self._client).add_done_callback(finish)

    def _refusal(self, name: str, is_due: bool) -> Outcome | None:
        if not is_due:
            why = "the command was already in the block when the bridge started to read it."
            return Outcome(Status.OUTDATED, why)
        if self._plc.commands is False:
            return Outcome(Status.READ_ONLY, "the PLC's URL says commands=off.")
        if not self._commands.live[name].is_supply_or_load:
            return Outcome(Status.READ_ONLY, "the data block has commands only for supplies and loads.")
        return None

    def _done_in_block(self, name: str) -> int:
        """Tells a request to switch off that nobody has answered, which runs however old, from one that is done."""
        start = self._layout.status_at(self._layout.names.index(name))
        return codec.decode_status(self._connection.read(start, codec.STATUS.size))[0]

    def _write_states(self, *, stopping: bool = False) -> None:
        data = ages = b""
        for name, device in self._commands.live.items():
            done, result = self._answers[name]  # first, so that the state is no older than the answer
            state = dataclasses.replace(device.state, error="stopped") if stopping else device.state
            writable = name in self._commands.writable and self._plc.commands is not False
            writable &= device.is_supply_or_load
            data += codec.encode_status(state, writable, done, result, self._life)
            ages += codec.encode_ages(state) if self._layout.has_ages else b""
        # The ages go last, so that the PLC never sees an old value with a new age.
        for start, part in (self._layout.status_at(0), data), (self._layout.ages_at, ages):
            for at in range(0, len(part), _REQUEST_BYTES):
                self._connection.write(start + at, part[at : at + _REQUEST_BYTES])
