"""The one way from any protocol to a device: permission, audit log and watchdog."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Collection, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from fieldbus.device.results import Written
from fieldbus.errors import DeviceError, InputError, LinkError, SafetyError
from fieldbus_tools.bridge.audit import AuditLog
from fieldbus_tools.bridge.watchdog import Watchdog
from fieldbus_tools.live import RETRY, Live, only_switches_off

_log = logging.getLogger("fieldbus")
_TICK = 0.05
_PATIENCE = 15.0


class Status(StrEnum):
    """What became of a command. The order gives the S7 mirror its result codes."""

    OK = "ok"
    READ_ONLY = "read_only"
    INVALID = "invalid"
    REFUSED = "refused"
    OFFLINE = "offline"
    OUTDATED = "outdated"
    DOUBLED = "doubled"
    RETAINED = "retained"
    FAILED = "failed"


@dataclass(frozen=True)
class Outcome:
    status: Status
    error: str = ""
    written: Written | None = None

    @classmethod
    def of(cls, future: Future[Written] | Future[None]) -> Outcome:
        """From a finished call on a device."""
        error = future.exception()
        if error is None:
            return cls(Status.OK, written=future.result())
        text = " ".join([str(error), *getattr(error, "__notes__", [])])
        if isinstance(error, InputError):
            return cls(Status.INVALID, text)
        if isinstance(error, SafetyError | DeviceError):
            return cls(Status.REFUSED, text)
        return cls(Status.OFFLINE, text) if isinstance(error, LinkError) else cls(Status.FAILED, repr(error))


class Commands:
    """Runs commands for the ``writable`` devices, and refuses all others. Any thread may call it."""

    def __init__(self, live: Live, writable: Collection[str], audit: AuditLog | None):
        self.live = live
        self.writable = frozenset(writable)
        self.watchdogs = {
            name: Watchdog(timeout) for name in writable if (timeout := live[name].entry.watchdog) is not None
        }
        #: Outcomes so far, by device and status.
        self.counts: Counter[tuple[str, Status]] = Counter()
        #: After ``close``: the devices that it should have switched off, and could not.
        self.left_on: list[str] = []
        self._audit = audit
        self._lock = threading.RLock()
        self._closing = threading.Event()
        self._running: dict[Future[Outcome], str] = {}
        self._retry_at: dict[str, float] = {}
        self._thread = threading.Thread(target=self._watch, name="fieldbus watchdog", daemon=True)

    def run(self, name: str, values: Mapping[str, object], client: str) -> Future[Outcome]:
        """Pass a command on. The future never raises."""
        self.keep_alive(name, client)
        done: Future[Outcome] = Future()
        done.set_running_or_notify_cancel()
        with self._lock:
            if refusal := self._objection(name, values, client):
                done.set_result(self.report(name, values, client, refusal))
                return done
            self._running[done] = name
            was_online = not self.live[name].state.stale
            call = self.live[name].set(values)

        def finish(call: Future[Written]) -> None:
            outcome = Outcome.of(call)
            with self._lock:
                if outcome.written:
                    self._guard(name, client, outcome.written.values)
                elif outcome.status == Status.OFFLINE and was_online and values.get("output"):
                    self._guard(name, client, {})  # the link failed in mid-command, so the output may be on
                del self._running[done]
            done.set_result(self.report(name, values, client, outcome))

        call.add_done_callback(finish)
        return done

    def _guard(self, name: str, client: str, written: Mapping[str, object]) -> None:
        """Start or end the watchdog, after a command."""
        watchdog, state = self.watchdogs.get(name), self.live[name].state
        if watchdog is None:
            return
        is_off = not state.stale and state.values.get("output") is False
        # To switch off, it would take control again from whoever now stands at the panel.
        if written.get("output") is False or (written.get("remote") is False and is_off):
            watchdog.disarm()
        elif written.keys() != {"remote"} or written["remote"]:
            watchdog.arm(client, time.monotonic())

    def _objection(self, name: str, values: Mapping[str, object], client: str) -> Outcome | None:
        if name not in self.writable:
            how = "Start the bridge without --read-only" if self.live[name].entry.writable else None
            return Outcome(
                Status.READ_ONLY,
                f"{name} is read-only. {how or 'Give it writable = true in the plant file'}.",
            )
        is_off = only_switches_off(values)
        if self._closing.is_set() and not is_off:
            return Outcome(Status.OFFLINE, "the bridge is stopping.")
        watchdog = self.watchdogs.get(name)
        if watchdog and watchdog.tripped and not is_off:
            return Outcome(Status.REFUSED, f"{name}'s watchdog has yet to switch it off.")
        if not self._record(name, client, "received", values) and not is_off:
            return Outcome(
                Status.FAILED, "the audit log cannot be written, so only switching off is allowed."
            )
        return None

    def report(self, name: str, values: Mapping[str, object], client: str, outcome: Outcome) -> Outcome:
        """Count and log an outcome. A protocol calls this for what it refuses by itself."""
        with self._lock:
            self.counts[name, outcome.status] += 1
        self._record(name, client, outcome.status, values, outcome.error)
        asked = ", ".join(f"{key}={value}" for key, value in values.items())[:300] or "a command"
        _log.info("%s: %s from %s: %s. %s", name, asked, client, outcome.status, outcome.error[:500])
        return outcome

    def _record(
        self, name: str, client: str, status: str, values: Mapping[str, object], error: str = ""
    ) -> bool:
        if self._audit:
            try:
                self._audit.add(name, client, status, values, error)
            except OSError as failure:
                _log.error("cannot write the audit log %s: %s.", self._audit.path, failure.strerror)
                return False
        return True

    def keep_alive(self, name: str, client: str) -> None:
        """A sign of life from a client."""
        if watchdog := self.watchdogs.get(name):
            with self._lock:
                watchdog.feed(client, time.monotonic())

    def start(self) -> None:
        if self.watchdogs:
            self._thread.start()

    def _watch(self) -> None:
        while not self._closing.wait(_TICK):
            now = time.monotonic()
            for name, watchdog in self.watchdogs.items():
                with self._lock:
                    if watchdog.trip(now):
                        why = f"{watchdog.client} was silent for {watchdog.timeout:g} s"
                        _log.warning("%s: %s, so the watchdog switches it off.", name, why)
                        self._switch_off(name, is_retry=False)
                    elif watchdog.tripped and self._retry_at[name] <= now:
                        self._switch_off(name, is_retry=True)

    def _switch_off(self, name: str, *, is_retry: bool) -> Future[None]:
        """Unlike a client's command, this is tried until the device answers."""

        def finish(call: Future[None]) -> None:
            outcome = Outcome.of(call)
            is_over = outcome.status != Status.OFFLINE
            with self._lock:
                self._retry_at[name] = time.monotonic() + RETRY
                if is_over:
                    self.watchdogs[name].disarm()
            if is_over or not is_retry:
                self.report(name, {"output": False}, "watchdog", outcome)
                if outcome.error:
                    _log.error("%s was not switched off, and ITS OUTPUT MAY BE ON: %s", name, outcome.error)

        self._retry_at[name] = math.inf
        call = self.live[name].switch_off()
        call.add_done_callback(finish)
        return call

    def close(self) -> None:
        """Take no more commands, and switch off what a watchdog guards: its client can no longer be heard."""
        with self._lock:
            self._closing.set()
            busy = set(self._running.values())
            guarded = [name for name, watchdog in self.watchdogs.items() if watchdog.client or name in busy]
            calls = {name: self._switch_off(name, is_retry=False) for name in guarded}
            everything: list[Future[Any]] = [*calls.values(), *self._running]
        wait(everything, _PATIENCE)
        self.left_on = [name for name, call in calls.items() if not call.done() or call.exception()]
