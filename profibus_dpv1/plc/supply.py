"""The function block's logic. The simulated PLC runs it as it stands, and the STL, SCL and ST are made from it.

So it keeps to the part of Python that ``translate`` knows, and its docstrings become their comments.
A REAL takes one operation an assignment, so that Python rounds as a PLC does.
"""

from __future__ import annotations

from enum import IntEnum

from profibus_dpv1.plc import facts
from profibus_dpv1.plc.interface import WRAP, Status, SupplyInterface
from profibus_dpv1.plc.language import Bool, Dint, Real, Word, unsigned, word

LONG_AGO = 100_000_000
REFUSED = -1
RATINGS = 3
FIRST_ERROR = 0x8000
# 80C0 to 80C3 in a record's STATUS: the CPU or the card has no room for it just now.
NO_ROOM_MASK, NO_ROOM = 0x00FFFC00, 0x0080C000


class Phase(IntEnum):
    """The steps of carrying out a change, in their order."""

    IDLE = 0
    TAKE = 1
    TAKEN = 2
    IS_OFF = 3
    ACKNOWLEDGE = 4
    VOLTAGE = 5
    CURRENT = 6
    POWER = 7
    CONFIRM = 8
    IS_ON = 9
    RELEASE = 10
    RELEASED = 11


class Owner(IntEnum):
    """Whose record is under way."""

    NONE = 0
    CHANGE = 1
    ALARMS = 2
    POLL = 3
    MAIL = 4


class Supply(SupplyInterface):
    """One EA supply behind an IF-PB1. Call it in every scan, and its adapter right after it."""

    started = Bool("static")
    last_clock, elapsed = Dint("static"), Dint("static")
    quiet = Dint("static", "ms since the last write")
    silent = Dint("static", "ms since a record last went well")
    paused = Dint("static", "ms since the last poll")
    waited = Dint("static", "ms in this phase")
    on_age = Dint("static", "ms since the rising edge of output")
    scratch, amount = Real("static"), Dint("static")

    owner = Dint("static", "Whose record is under way")
    ratings_read = Dint("static")
    rated_voltage, rated_current, rated_power = (Real("static", "By the device's word") for _ in range(3))
    mismatch = Bool("static", "The device is not rated as the inputs say")
    vouched = Bool("static", "A poll went well in this scan")
    poll_is_late = Bool("static")
    settled = Bool("static", "The readings show the effect of every write so far")
    alarms_wanted = Bool("static")

    last_remote, last_output, last_read_alarms, last_acknowledge = (Bool("static") for _ in range(4))
    last_valid = Bool("static")
    top_voltage, top_current, top_power = (Dint("static", "The limit in counts") for _ in range(3))
    new_voltage, new_current, new_power = (Dint("static", "The input in counts") for _ in range(3))
    aim_voltage, aim_current, aim_power = (Dint("static", "What this change sends") for _ in range(3))
    pending, want_on, want_off, want_release, want_acknowledge = (Bool("static") for _ in range(5))
    stay_off = Bool("static")
    phase = Dint("static")
    refusal, outcome = Word("static"), Word("static")
    to_write, write_index, write_value = Bool("static"), Dint("static"), Word("static")

    mail_waits, mail_is_off = Bool("static"), Bool("static")
    mail_token, mail_life, mail_index, mail_length = (Dint("static") for _ in range(4))
    mail_value, verdict = Word("static"), Word("static")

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

    def go_offline(self, why: int) -> None:
        self.valid = False
        self.settled = False
        self.mismatch = False
        self.ratings_read = 0
        self.owner = Owner.NONE
        self.silent = 0
        self.paused = 0
        self.end_change(why)

    def end_change(self, outcome: int) -> None:
        self.outcome = outcome
        self.phase = Phase.IDLE
        self.to_write = False
        self.want_on = False
        self.want_acknowledge = False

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

    def give_readings(self) -> None:
        """Readings. A lost station's inputs are all 0, so those count only once a poll has gone well"""
        if self.valid and (
            self.vouched
            or self.in_state != 0
            or self.in_voltage != 0
            or self.in_current != 0
            or self.in_power != 0
        ):
            self.raw_voltage = self.in_voltage
            self.raw_current = self.in_current
            self.raw_power = self.in_power
            self.raw_state = self.in_state
            self.voltage = self.in_units(self.raw_voltage, self.rated_voltage)
            self.current = self.in_units(self.raw_current, self.rated_current)
            self.power = self.in_units(self.raw_power, self.rated_power)
            self.control_location = unsigned(self.raw_state & facts.MASK_LOCATION) // facts.UNIT_LOCATION
            self.regulation = unsigned(self.raw_state & facts.MASK_REGULATION) // facts.UNIT_REGULATION
            self.remote_active = self.control_location == facts.LOCATION_REMOTE
            self.output_state = self.raw_state & facts.MASK_OUTPUT != 0
            self.alarm_active = self.raw_state & facts.MASK_ALARM != 0
            self.menu_active = self.raw_state & facts.MASK_MENU != 0
            self.power_reduced = self.raw_state & facts.MASK_POWER_REDUCED != 0
            self.auto_on_armed = self.raw_state & facts.MASK_AUTO_ON != 0

    def in_units(self, raw: int, rating: float) -> float:
        self.scratch = float(unsigned(raw)) * rating
        return self.scratch / facts.REAL_FULL_SCALE

    def convert_set_values(self) -> None:
        """Set values in counts. One that is out of range, or no number, becomes REFUSED"""
        self.top_voltage = self.top(self.voltage_limit, self.nominal_voltage)
        self.top_current = self.top(self.current_limit, self.nominal_current)
        self.top_power = self.top(self.power_limit, self.nominal_power)
        self.convert(self.voltage_set, self.nominal_voltage, self.voltage_limit, self.top_voltage)
        self.new_voltage = self.noted(self.new_voltage)
        self.convert(self.current_set, self.nominal_current, self.current_limit, self.top_current)
        self.new_current = self.noted(self.new_current)
        self.amount = 0
        if self.has_power_set:
            self.convert(self.power_set, self.nominal_power, self.power_limit, self.top_power)
        self.new_power = self.noted(self.new_power)

    def top(self, limit: float, nominal: float) -> int:
        if limit >= nominal:
            return facts.FULL_SCALE
        if limit > 0.0 and limit < nominal:
            self.scratch = limit / nominal
            self.scratch = self.scratch * facts.REAL_FULL_SCALE
            self.scratch = self.scratch - 0.49
            return round(self.scratch)
        return 0

    def convert(self, value: float, nominal: float, limit: float, top: int) -> None:
        self.amount = REFUSED
        if nominal > 0.0 and value >= 0.0 and value <= nominal and value <= limit:
            self.scratch = value / nominal
            self.scratch = self.scratch * facts.REAL_FULL_SCALE
            self.amount = round(self.scratch)
            if self.amount > top:
                self.amount = top

    def noted(self, before: int) -> int:
        if self.remote and self.amount != before:
            self.pending = True
        return self.amount

    def watch_commands(self) -> None:
        """Edges. Only a rising edge of output, seen while the device is online, can switch on"""
        if self.remote and not self.last_remote:
            self.want_release = False
            self.pending = True
        if self.last_remote and not self.remote:
            self.want_release = True
            self.break_off()
        if self.last_output and not self.output:
            self.want_off = True
            self.break_off()
        if self.output and not self.last_output and self.last_valid and self.valid and self.remote:
            self.want_on = True
            self.on_age = 0
            self.pending = True
        if self.acknowledge and not self.last_acknowledge:
            self.ask_for_alarms()
            if self.valid and self.remote and self.has_acknowledge:
                self.want_acknowledge = True
                self.pending = True
        if self.read_alarms and not self.last_read_alarms:
            self.ask_for_alarms()
        self.last_remote = self.remote
        self.last_output = self.output
        self.last_read_alarms = self.read_alarms
        self.last_acknowledge = self.acknowledge
        self.last_valid = self.valid

    def break_off(self) -> None:
        self.want_on = False
        self.to_write = False
        self.phase = Phase.IDLE
        self.pending = True

    def ask_for_alarms(self) -> None:
        self.alarms_wanted = True
        self.alarms_done = False

    def watch_deadlines(self) -> None:
        """Deadlines. The card reports no refusal, so a step that does not show in time has failed"""
        self.verdict = Status.OK
        if self.phase != Phase.IDLE and self.waited > self.timeout_ms:
            if self.phase <= Phase.TAKEN:
                self.verdict = Status.NO_REMOTE
            elif self.phase == Phase.IS_OFF:
                self.verdict = Status.STILL_ON
            elif self.phase <= Phase.CONFIRM:
                self.verdict = Status.UNCONFIRMED
            elif self.phase == Phase.IS_ON:
                self.verdict = Status.NOT_ON
            else:
                self.verdict = Status.STILL_REMOTE
            if self.settled and not self.to_write:
                self.want_off = False
        elif self.want_on and self.on_age // 3 > self.timeout_ms:
            self.verdict = Status.UNCONFIRMED
        if self.verdict != Status.OK:
            self.end_change(self.verdict)

    def carry_out_change(self) -> None:
        """A change: off at once if asked for, then remote, set values, their read-back, and last on"""
        if self.phase == Phase.IDLE:
            if self.pending and self.valid:
                self.begin_change()
        elif not self.to_write:
            if self.phase <= Phase.ACKNOWLEDGE:
                self.gain_control()
            elif self.phase <= Phase.POWER:
                self.send_set_values()
            elif self.settled:
                self.conclude()

    def begin_change(self) -> None:
        self.pending = False
        self.aim_voltage = self.new_voltage
        self.aim_current = self.new_current
        self.aim_power = self.new_power
        self.stay_off = self.want_off or (self.remote and not self.output)
        if not self.remote:
            self.refusal = Status.OK
        elif self.mismatch:
            self.refusal = Status.MISMATCH
        elif self.aim_voltage == REFUSED:
            self.refusal = Status.BAD_VOLTAGE
        elif self.aim_current == REFUSED:
            self.refusal = Status.BAD_CURRENT
        elif self.aim_power == REFUSED:
            self.refusal = Status.BAD_POWER
        else:
            self.refusal = Status.OK
        if self.want_off:
            self.send(facts.INDEX_CONTROL, facts.SEND_OUTPUT_OFF)
        self.go(Phase.TAKE)

    def gain_control(self) -> None:
        if self.settled:
            if self.phase == Phase.TAKE:
                if self.remote and (self.refusal == Status.OK or (self.stay_off and self.output_state)):
                    if not self.remote_active:
                        self.send(facts.INDEX_CONTROL, facts.SEND_REMOTE_ON)
                    self.go(Phase.TAKEN)
                else:
                    self.go(Phase.IS_OFF)
            elif self.phase == Phase.TAKEN:
                if self.remote_active:
                    if self.stay_off and self.output_state:
                        self.send(facts.INDEX_CONTROL, facts.SEND_OUTPUT_OFF)
                    self.go(Phase.IS_OFF)
            elif self.phase == Phase.IS_OFF:
                if not (self.stay_off and self.output_state):
                    self.go_on_from_off()
            elif not (self.want_acknowledge and self.alarms_wanted):
                if self.want_acknowledge:
                    self.want_acknowledge = False
                    self.send(facts.INDEX_CONTROL, facts.SEND_ACKNOWLEDGE)
                self.go(Phase.VOLTAGE)

    def go_on_from_off(self) -> None:
        self.want_off = False
        if self.refusal != Status.OK:
            self.end_change(self.refusal)
        elif self.want_release:
            self.go(Phase.RELEASE)
        elif self.pending:
            self.phase = Phase.IDLE
        elif self.remote:
            self.go(Phase.ACKNOWLEDGE)
        else:
            self.end_change(Status.OK)

    def send_set_values(self) -> None:
        if self.phase == Phase.VOLTAGE:
            if self.aim_voltage != unsigned(self.raw_voltage_set):
                self.send(facts.INDEX_VOLTAGE_SET, word(self.aim_voltage))
        elif self.phase == Phase.CURRENT:
            if self.aim_current != unsigned(self.raw_current_set):
                self.send(facts.INDEX_CURRENT_SET, word(self.aim_current))
        elif self.has_power_set and self.aim_power != unsigned(self.raw_power_set):
            self.send(facts.INDEX_POWER_SET, word(self.aim_power))
        self.go(self.phase + 1)

    def conclude(self) -> None:
        if self.phase == Phase.CONFIRM:
            if (
                self.remote_active
                and self.aim_voltage == unsigned(self.raw_voltage_set)
                and self.aim_current == unsigned(self.raw_current_set)
                and (not self.has_power_set or self.aim_power == unsigned(self.raw_power_set))
            ):
                self.switch_on()
        elif self.phase == Phase.IS_ON:
            if self.output_state:
                self.finish()
        elif self.phase == Phase.RELEASE:
            self.want_release = False
            self.send(facts.INDEX_CONTROL, facts.SEND_REMOTE_OFF)
            self.go(Phase.RELEASED)
        elif not self.remote_active:
            self.finish()

    def switch_on(self) -> None:
        """Set values that have changed in the meantime go first"""
        if self.pending:
            self.phase = Phase.IDLE
        elif self.want_on:
            self.send(facts.INDEX_CONTROL, facts.SEND_OUTPUT_ON)
            self.go(Phase.IS_ON)
        else:
            self.finish()

    def finish(self) -> None:
        if self.phase == Phase.IS_ON:
            self.want_on = False
        self.outcome = Status.OK
        self.phase = Phase.IDLE

    def go(self, phase: int) -> None:
        self.phase = phase
        self.waited = 0

    def send(self, index: int, value: int) -> None:
        self.to_write = True
        self.write_index = index
        self.write_value = value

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
