"""The PLC program's commands, and the steps that carry them out."""

from __future__ import annotations

from profibus_dpv1.plc import facts
from profibus_dpv1.plc.interface import Status
from profibus_dpv1.plc.language import unsigned, word
from profibus_dpv1.plc.logic.memory import REFUSED, Memory, Phase


class Change(Memory):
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

    def end_change(self, outcome: int) -> None:
        self.outcome = outcome
        self.phase = Phase.IDLE
        self.to_write = False
        self.want_on = False
        self.want_acknowledge = False

    def go(self, phase: int) -> None:
        self.phase = phase
        self.waited = 0

    def send(self, index: int, value: int) -> None:
        self.to_write = True
        self.write_index = index
        self.write_value = value
