"""What the block keeps from one scan to the next."""

from __future__ import annotations

from enum import IntEnum

from profibus_dpv1.plc.interface import SupplyInterface
from profibus_dpv1.plc.language import Bool, Dint, Real, Word

LONG_AGO = 100_000_000
REFUSED = -1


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


class Memory(SupplyInterface):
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
