"""The PLC's side of the mailbox: which of a PC's requests may go to the device."""

from __future__ import annotations

from profibus_dpv1.plc import facts
from profibus_dpv1.plc.interface import WRAP, Status
from profibus_dpv1.plc.language import unsigned
from profibus_dpv1.plc.logic.change import Change
from profibus_dpv1.plc.logic.memory import LONG_AGO, REFUSED, Owner, Phase


class Mail(Change):
    def watch_mailbox(self) -> None:
        """A PC's request. It may always read and switch off; other writes pass the same limits as ours"""
        if not self.mail_waits and self.request_token != self.mail_token:
            self.mail_token = self.request_token
            self.mail_life = self.request_life
            self.mail_index = self.request_index
            self.mail_length = self.request_length
            self.mail_value = self.request_value
            self.mail_waits = self.mail_token != 0
        if self.mail_waits and self.owner != Owner.MAIL:
            self.judge_mail()
            if self.verdict != Status.OK:
                self.answer(self.verdict)
            elif self.mail_is_off and self.want_on:
                self.end_change(Status.NEEDS_EDGE)

    def judge_mail(self) -> None:
        self.mail_is_off = (
            self.mail_length == 0
            and self.mail_index == facts.INDEX_CONTROL
            and self.mail_value == facts.SEND_OUTPUT_OFF
        )
        self.amount = LONG_AGO
        if self.mail_life >= 0 and self.mail_life < WRAP:
            self.amount = (self.life - self.mail_life + WRAP) % WRAP
        self.verdict = Status.OK
        if self.amount > self.timeout_ms:
            self.verdict = Status.OUTDATED
        elif (
            self.mail_length < 0
            or self.mail_length > facts.LENGTH_LONGEST
            or self.mail_index < 0
            or self.mail_index > 255
        ):
            self.verdict = Status.BAD_REQUEST
        elif not self.mail_is_off:
            if not self.valid:
                self.verdict = Status.OFFLINE
            elif self.mail_length == 0:
                self.judge_write()

    def judge_write(self) -> None:
        if self.mail_index == facts.INDEX_VOLTAGE_SET:
            self.amount = self.top_voltage
        elif self.mail_index == facts.INDEX_CURRENT_SET:
            self.amount = self.top_current
        elif self.mail_index == facts.INDEX_POWER_SET:
            self.amount = self.top_power
        else:
            self.amount = REFUSED
        if self.pc_locked:
            self.verdict = Status.PC_LOCKED
        elif self.remote or self.phase != Phase.IDLE:
            self.verdict = Status.PLC_IN_CONTROL
        elif self.mismatch and not (
            self.mail_index == facts.INDEX_CONTROL
            and (self.mail_value == facts.SEND_REMOTE_ON or self.mail_value == facts.SEND_REMOTE_OFF)
        ):
            self.verdict = Status.MISMATCH
        elif self.mail_index == facts.INDEX_CONTROL:
            if self.mail_value & facts.SEND_OUTPUT_ON == facts.SEND_OUTPUT_ON and (
                unsigned(self.raw_voltage_set) > self.top_voltage
                or unsigned(self.raw_current_set) > self.top_current
                or (self.has_power_set and unsigned(self.raw_power_set) > self.top_power)
            ):
                self.verdict = Status.ABOVE_LIMIT
        elif self.amount == REFUSED:
            self.verdict = Status.BAD_REQUEST
        elif unsigned(self.mail_value) > self.amount:
            self.verdict = Status.ABOVE_LIMIT

    def answer(self, status: int) -> None:
        self.mail_waits = False
        self.reply_status = status
        self.reply_record_status = self.rec_status
        self.reply_token = self.mail_token
