"""Starting one record at a time, and taking what it brings."""

from __future__ import annotations

from profibus_dpv1.plc import facts
from profibus_dpv1.plc.interface import WRAP, Status
from profibus_dpv1.plc.language import unsigned
from profibus_dpv1.plc.logic.mail import Mail
from profibus_dpv1.plc.logic.memory import Owner, Phase

RATINGS = 3
# 80C0 to 80C3 in a record's STATUS: the CPU or the card has no room for it just now.
NO_ROOM_MASK, NO_ROOM = 0x00FFFC00, 0x0080C000


class Transfers(Mail):
    def start_record(self) -> None:
        """One record at a time. The poll shows that the device is there, and reads the set values back"""
        self.start = False
        if self.owner == Owner.NONE and not self.rec_busy:
            if self.to_write:
                self.begin_write(Owner.CHANGE, self.write_index, self.write_value)
            elif self.paused > self.cycle_ms // 2:
                self.begin_poll()
            elif self.alarms_wanted and self.valid:
                self.begin_read(Owner.ALARMS, facts.INDEX_ALARMS, facts.LENGTH_ALARMS)
            elif self.mail_waits and self.mail_length == 0:
                self.begin_write(Owner.MAIL, self.mail_index, self.mail_value)
            elif self.mail_waits:
                self.begin_read(Owner.MAIL, self.mail_index, self.mail_length)
            self.start = self.owner != Owner.NONE

    def begin_poll(self) -> None:
        """A write takes up to two cycles of the card to show"""
        self.poll_is_late = self.quiet > self.cycle_ms * 2
        self.begin_read(Owner.POLL, facts.INDEX_SET_VALUES, facts.LENGTH_SET_VALUES)
        if self.ratings_read < RATINGS:
            self.length = facts.LENGTH_RATING
            if self.ratings_read == 0:
                self.index = facts.INDEX_RATED_VOLTAGE
            elif self.ratings_read == 1:
                self.index = facts.INDEX_RATED_CURRENT
            else:
                self.index = facts.INDEX_RATED_POWER

    def begin_read(self, owner: int, index: int, length: int) -> None:
        self.owner = owner
        self.is_write = False
        self.index = index
        self.length = length

    def begin_write(self, owner: int, index: int, value: int) -> None:
        self.owner = owner
        self.is_write = True
        self.index = index
        self.length = facts.LENGTH_WRITE
        self.value = value
        self.settled = False

    def finish_record(self) -> None:
        """The end of a record. One that found no room stays wanted, and is started again"""
        self.vouched = False
        if self.owner != Owner.NONE and (self.rec_done or self.rec_error):
            if self.is_write:
                self.quiet = 0
            if self.rec_done and (
                self.is_write or self.owner == Owner.MAIL or self.rec_length >= self.length
            ):
                self.silent = 0
                self.take_record()
            elif self.rec_status & NO_ROOM_MASK != NO_ROOM:
                self.record_status = self.rec_status
                self.lose_record()
            self.owner = Owner.NONE

    def take_record(self) -> None:
        if self.owner == Owner.CHANGE:
            if self.index == self.write_index and self.value == self.write_value:
                self.to_write = False
        elif self.owner == Owner.MAIL:
            self.reply_length = self.rec_length
            self.reply_0 = self.rec_0
            self.reply_1 = self.rec_1
            self.reply_2 = self.rec_2
            self.reply_3 = self.rec_3
            self.reply_4 = self.rec_4
            self.reply_5 = self.rec_5
            self.reply_6 = self.rec_6
            self.reply_7 = self.rec_7
            self.answer(Status.OK)
        elif self.owner == Owner.ALARMS:
            self.alarms_wanted = False
            self.alarms_done = True
        elif self.ratings_read < RATINGS:
            self.take_rating()
        else:
            self.take_poll()
        if self.index == facts.INDEX_ALARMS and (self.owner == Owner.ALARMS or self.rec_0 != 0):
            self.keep_alarms()

    def keep_alarms(self) -> None:
        """Also those that a PC has read, since a PS 8000 has now forgotten them"""
        self.alarm1_type = unsigned(self.rec_0) // 256
        self.alarm1_code = unsigned(self.rec_0) % 256
        self.alarm2_type = unsigned(self.rec_1) // 256
        self.alarm2_code = unsigned(self.rec_1) % 256
        self.alarm3_type = unsigned(self.rec_2) // 256
        self.alarm3_code = unsigned(self.rec_2) % 256

    def take_rating(self) -> None:
        """The device's own ratings scale its readings. If they differ from ours, no set value is sent"""
        if self.ratings_read == 0:
            self.rated_voltage = self.rec_number * self.in_series
            self.compare_rating(self.rated_voltage, self.nominal_voltage)
        elif self.ratings_read == 1:
            self.rated_current = self.rec_number * self.in_parallel
            self.compare_rating(self.rated_current, self.nominal_current)
        else:
            self.rated_power = self.rec_number * self.in_series
            self.rated_power = self.rated_power * self.in_parallel
            self.compare_rating(self.rated_power, self.nominal_power)
        self.ratings_read += 1
        self.quiet = 0

    def compare_rating(self, rated: float, nominal: float) -> None:
        self.scratch = 0.0
        if nominal > 0.0:
            self.scratch = rated / nominal
        if not (self.scratch > 0.9999 and self.scratch < 1.0001):
            self.mismatch = True

    def take_poll(self) -> None:
        self.raw_voltage_set = self.rec_0
        self.raw_current_set = self.rec_1
        self.raw_power_set = self.rec_2
        self.polls = (self.polls + 1) % WRAP
        self.paused = 0
        self.vouched = True
        self.settled = self.poll_is_late
        if self.settled and not self.valid:
            self.valid = True
            self.starts = (self.starts + 1) % WRAP
            self.outcome = Status.OK
            self.pending = self.remote or self.want_release
        if self.want_off and self.phase == Phase.IDLE:
            self.pending = True

    def lose_record(self) -> None:
        if self.owner == Owner.POLL:
            self.go_offline(Status.OFFLINE)
        elif self.owner == Owner.MAIL:
            self.answer(Status.RECORD)
        else:
            if self.owner == Owner.ALARMS:
                self.alarms_wanted = False
            self.end_change(Status.RECORD)

    def go_offline(self, why: int) -> None:
        self.valid = False
        self.settled = False
        self.mismatch = False
        self.ratings_read = 0
        self.owner = Owner.NONE
        self.silent = 0
        self.paused = 0
        self.end_change(why)
