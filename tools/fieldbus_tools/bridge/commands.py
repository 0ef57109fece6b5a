"""The one way from any protocol to a device: permission, audit log and watchdog."""

from __future__ import annotations

import math
import threading
import time
from collections import Counter
from collections.abc import Collection, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass

from fieldbus.device.device import ONLY_OFF_WAS_WRITTEN
from fieldbus.device.results import Written
from fieldbus.device.switching_off import MAY_BE_ON, may_be_on
from fieldbus.errors import DeviceError, FieldbusError, InputError, LinkError, NotSupportedError, SafetyError
from fieldbus.links.reporting import log
from fieldbus_tools.bridge.audit import AuditLog, AuditQueue
from fieldbus_tools.bridge.watchdog import Watchdog
from fieldbus_tools.live import RETRY, LivePlant, require_all_off
from fieldbus_tools.served import Status as Status

_TICK = 0.05
# Seconds for which a stopping bridge tries again to switch off, and seconds after which it waits no longer.
_STOP_RETRIES, _PATIENCE = 5.0, 25.0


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
        if isinstance(error, LinkError):
            return cls(Status.OFFLINE, text)
        return cls(Status.FAILED, text if isinstance(error, FieldbusError) else repr(error))


class Commands:
    """Runs commands for the ``writable`` devices, and refuses all others. Any thread may call it."""

    def __init__(self, live: LivePlant, writable: Collection[str], audit: AuditLog | None):
        self.live = live
        self.writable = frozenset(writable)
        self.watchdogs = {
            name: Watchdog(timeout) for name in writable if (timeout := live[name].entry.watchdog) is not None
        }
        #: Outcomes so far, by device and status.
        self.counts: Counter[tuple[str, Status]] = Counter()
        self._audit = audit and AuditQueue(audit)
        self._lock = threading.RLock()
        self._closing = threading.Event()
        self._running: dict[Future[Outcome], str] = {}
        self._retry_at: dict[str, float] = {}
        self._thread = threading.Thread(target=self._watch, name="fieldbus watchdog", daemon=True)

    def run(
        self, name: str, values: Mapping[str, object], client: str, refusal: Outcome | None = None
    ) -> Future[Outcome]:
        """Pass a command on. This never waits, and the future never raises.

        ``refusal`` is a mistake that the protocol has found in the command. If the command asks to switch off,
        that is done all the same, and only the rest is refused.
        """
        if name not in self.writable:
            return self.refuse(name, values, client, refusal or self.read_only(name, values))
        is_off = self.live[name].asks_off(values)
        done: Future[Outcome] = Future()
        done.set_running_or_notify_cancel()
        with self._lock:
            refusal = refusal or self._rejection(name, values)
            if refusal and not is_off:
                return self.refuse(name, values, client, refusal)
            self._running[done] = name
            if watchdog := self.watchdogs.get(name):
                watchdog.command_began(done, client, time.perf_counter())
            was_online = not self.live[name].state.stale
            call = self.live[name].set(
                {"output": False} if refusal else values,
                after=self._record(name, client, "received", values),
                on_off=lambda: self._update_watchdog(name, client, {"output": False}),
            )

        def finish(call: Future[Written]) -> None:
            outcome = Outcome.of(call)
            is_in_doubt = (outcome.status == Status.OFFLINE and was_online) or MAY_BE_ON in outcome.error
            if watchdog:
                with self._lock:
                    if outcome.written:
                        self._update_watchdog(name, client, outcome.written.values)
                    elif is_in_doubt and values.get("output") and not (is_off or watchdog.client):
                        watchdog.arm(client, time.perf_counter())  # it failed in mid-command
                    watchdog.command_ended(done)
            if refusal and outcome.written:
                outcome = Outcome(refusal.status, f"{refusal.error} {ONLY_OFF_WAS_WRITTEN}")
            self._conclude(name, values, client, outcome, done)

        call.add_done_callback(finish)
        return done

    def refuse(
        self, name: str, values: Mapping[str, object], client: str, outcome: Outcome
    ) -> Future[Outcome]:
        """Reject a whole command, even one to switch off. The future is done once the audit log has had its turn."""
        done: Future[Outcome] = Future()
        done.set_running_or_notify_cancel()
        self._conclude(name, values, client, outcome, done)
        return done

    def _conclude(
        self, name: str, values: Mapping[str, object], client: str, outcome: Outcome, done: Future[Outcome]
    ) -> None:
        with self._lock:
            self.counts[name, outcome.status] += 1

        def answer(_: object) -> None:
            done.set_result(outcome)
            self._running.pop(done, None)

        self._record(name, client, outcome.status, values, outcome.error).add_done_callback(answer)
        asked = ", ".join(f"{key}={value}" for key, value in values.items())[:300] or "a command"
        why = f": {outcome.error[:500]}" if outcome.error else "."
        log.info("%s: %s from %s: %s%s", name, asked, client, outcome.status, why)

    def _update_watchdog(self, name: str, client: str, written: Mapping[str, object]) -> None:
        """Start, feed or end the watchdog, after a command that was carried out."""
        watchdog, state = self.watchdogs.get(name), self.live[name].state
        if watchdog is None:
            return
        is_off = not state.stale and state.values.get("output") is False
        # To switch off, it would take control again from whoever now stands at the panel.
        with self._lock:
            if not self.live[name].is_supply_or_load:
                watchdog.arm(client, time.perf_counter())
            elif written.get("output") is False or (written.get("remote") is False and is_off):
                watchdog.disarm()
            elif written.keys() != {"remote"} or written["remote"]:
                watchdog.arm(client, time.perf_counter())
            else:
                watchdog.feed(client, time.perf_counter())

    def read_only(self, name: str, values: Mapping[str, object]) -> Outcome:
        if not self.live[name].is_supply_or_load and (refusal := self.live[name].refusal(values)):
            return Outcome(Status.READ_ONLY, refusal)
        is_overridden = self.live[name].entry.writable
        how = (
            "Start the bridge without --read-only"
            if is_overridden
            else "Give it writable = true in the plant file"
        )
        return Outcome(Status.READ_ONLY, f"{name} is read-only. {how}.")

    def _rejection(self, name: str, values: Mapping[str, object]) -> Outcome | None:
        device = self.live[name]
        if self._closing.is_set() and not device.only_switches_off(values):
            return Outcome(Status.OFFLINE, "the bridge is stopping.")
        if refusal := device.refusal(values):
            return Outcome(Status.READ_ONLY, refusal)
        watchdog = self.watchdogs.get(name)
        if watchdog and watchdog.tripped and not device.asks_off(values):
            return Outcome(Status.REFUSED, f"{name}'s watchdog has not switched it off yet.")
        return None

    def _record(
        self, name: str, client: str, status: str, values: Mapping[str, object], error: str = ""
    ) -> Future[None]:
        if self._audit:
            return self._audit.add(name, client, status, values, error)
        nothing: Future[None] = Future()
        nothing.set_result(None)
        return nothing

    def is_busy(self, name: str) -> bool:
        """Whether a command to this device is waiting or running."""
        return any(own == name and not done.done() for done, own in self._running.copy().items())

    def keep_alive(self, name: str, client: str) -> None:
        """A sign of life from a client."""
        if watchdog := self.watchdogs.get(name):
            with self._lock:
                watchdog.feed(client, time.perf_counter())

    def start(self) -> None:
        if not self.watchdogs:
            return
        self._thread.start()
        if left := [
            name for name in self.live if name in self.writable and not self.live[name].is_supply_or_load
        ]:
            log.warning(
                "The watchdog cannot switch off %s. If a client stops sending, the values that it wrote "
                "stay in the device.",
                ", ".join(left),
            )

    def _watch(self) -> None:
        while not self._closing.wait(_TICK):
            now, tripped = time.perf_counter(), {}
            with self._lock:
                for name, watchdog in self.watchdogs.items():
                    if watchdog.trip(now):
                        tripped[name] = f"{watchdog.client} was silent for {watchdog.timeout:g} s"
                        self._switch_off(name, is_retry=False)
                    elif watchdog.tripped and self._retry_at[name] <= now:
                        self._switch_off(name, is_retry=True)
            for name, why in tripped.items():
                if self.live[name].is_supply_or_load:
                    log.warning("%s: %s, so the watchdog switches it off.", name, why)
                else:
                    log.warning("%s: %s, but the watchdog cannot switch it off.", name, why)

    def _switch_off(self, name: str, *, is_retry: bool) -> Future[None]:
        """One effort. The watchdog stays tripped, and so comes back here, until the output has read back off."""

        def finish(call: Future[None]) -> None:
            outcome = Outcome.of(call)
            is_over = outcome.status == Status.OK or isinstance(call.exception(), NotSupportedError)
            with self._lock:
                self._retry_at[name] = time.perf_counter() + RETRY
                if is_over:
                    self.watchdogs[name].disarm()
            if is_over or not is_retry:
                self._conclude(name, {"output": False}, "watchdog", outcome, Future())
                if outcome.error:
                    is_said = MAY_BE_ON in outcome.error
                    log.error("%s", outcome.error if is_said else may_be_on(name, outcome.error))

        self._retry_at[name] = math.inf
        call = self.live[name].switch_off()
        call.add_done_callback(finish)
        return call

    def close(self) -> None:
        """Take no more commands, and switch off what a watchdog guards: its client can no longer be heard.

        Raises ``NoAnswerError`` if one of those outputs may still be on.
        """
        began = time.perf_counter()
        with self._lock:
            self._closing.set()
            running = self._running.copy()
            busy = {name for done, name in running.items() if not done.done()}
            left_on = [name for name, watchdog in self.watchdogs.items() if watchdog.client or name in busy]
            calls = {name: self._switch_off(name, is_retry=False) for name in left_on}
        while calls and time.perf_counter() < began + _PATIENCE:
            time.sleep(_TICK)
            for name, call in list(calls.items()):
                if call.done() and call.exception() is None:
                    left_on.remove(name)
                    del calls[name]
                elif (
                    call.done()
                    and time.perf_counter() < began + _STOP_RETRIES
                    and self.live[name].is_supply_or_load
                ):
                    calls[name] = self._switch_off(name, is_retry=True)
                elif call.done():
                    del calls[name]
        wait(running, max(0.0, began + _PATIENCE - time.perf_counter()))
        require_all_off(left_on)

    def close_audit_log(self) -> None:
        """Write the last lines, once no command can come in any more."""
        if self._audit:
            self._audit.close()
