"""One scan of the block, with its timers, its restart and its status."""

from __future__ import annotations

from profibus_dpv1.plc.interface import WRAP, Status
from profibus_dpv1.plc.language import unsigned
from profibus_dpv1.plc.logic.memory import LONG_AGO, Phase
from profibus_dpv1.plc.logic.scaling import Scaling
from profibus_dpv1.plc.logic.transfers import Transfers

FIRST_ERROR = 0x8000


class Supply(Scaling, Transfers):
    """One EA supply behind an IF-PB1. Call it in every scan, and its adapter right after it."""

    def scan(self) -> None:
        self.keep_time()
        self.start_over()
        self.finish_record()
        self.give_readings()
        self.convert_set_values()
        self.watch_commands()
        self.watch_deadlines()
        self.carry_out_change()
        self.watch_mailbox()
        self.start_record()
        self.report()

    def keep_time(self) -> None:
        """Timers"""
        self.elapsed = self.clock_ms - self.last_clock
        self.last_clock = self.clock_ms
        if self.elapsed < 0:
            self.elapsed = 0
        elif self.elapsed > LONG_AGO:
            self.elapsed = LONG_AGO
        self.life = (self.life + self.elapsed) % WRAP
        self.quiet = self.older(self.quiet)
        self.silent = self.older(self.silent)
        self.paused = self.older(self.paused)
        self.waited = self.older(self.waited)
        self.on_age = self.older(self.on_age)

    def older(self, age: int) -> int:
        if age < LONG_AGO:
            return age + self.elapsed
        return LONG_AGO

    def start_over(self) -> None:
        """After a restart, no edge and no request from before it counts"""
        if self.restart or not self.started:
            self.started = True
            self.last_remote = self.remote
            self.last_output = self.output
            self.last_read_alarms = self.read_alarms
            self.last_acknowledge = self.acknowledge
            self.want_release = False
            self.alarms_wanted = False
            self.mail_token = self.request_token
            self.answer(Status.OUTDATED)
            self.go_offline(Status.STARTING)
        elif self.silent > self.timeout_ms:
            self.go_offline(Status.OFFLINE)

    def report(self) -> None:
        """Status"""
        self.busy = self.valid and (self.pending or self.phase != Phase.IDLE)
        if self.busy:
            self.status = Status.BUSY
        elif self.outcome != Status.OK:
            self.status = self.outcome
        elif self.mismatch:
            self.status = Status.MISMATCH
        elif self.remote and not self.remote_active:
            self.status = Status.CONTROL_LOST
        elif self.output and not self.remote:
            self.status = Status.NEEDS_REMOTE
        elif self.output and not self.output_state:
            self.status = Status.NEEDS_EDGE
        else:
            self.status = Status.OK
        self.done = self.status == Status.OK
        self.error = unsigned(self.status) >= FIRST_ERROR
