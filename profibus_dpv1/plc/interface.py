"""The parameters of the two function blocks, and the codes that they give."""

from __future__ import annotations

from enum import IntEnum

from profibus_dpv1.ifpb1.layout import CYCLE
from profibus_dpv1.plc.facts import codes_of
from profibus_dpv1.plc.language import Block, Bool, Dint, Dword, Real, Word

TIMEOUT_MS = 5000
#: ``life``, ``polls`` and ``starts`` go from this back to 0.
WRAP = 1_000_000_000


class Status(IntEnum):
    """The block's ``status``, and from 0x8400 up its answers in the mailbox."""

    OK = 0x0000
    STARTING = 0x7000
    BUSY = 0x7001
    OFFLINE = 0x8001
    MISMATCH = 0x8002
    RECORD = 0x8003
    BAD_VOLTAGE = 0x8101
    BAD_CURRENT = 0x8102
    BAD_POWER = 0x8103
    NEEDS_REMOTE = 0x8104
    NO_REMOTE = 0x8201
    STILL_ON = 0x8202
    UNCONFIRMED = 0x8203
    NOT_ON = 0x8204
    STILL_REMOTE = 0x8205
    CONTROL_LOST = 0x8301
    NEEDS_EDGE = 0x8302
    PLC_IN_CONTROL = 0x8401
    PC_LOCKED = 0x8402
    ABOVE_LIMIT = 0x8403
    OUTDATED = 0x8404
    BAD_REQUEST = 0x8405


class Records(Block):
    """The adapter: the only block that calls RDREC and WRREC. Each language has its own."""

    title = "EA_Records"

    start = Bool("input", "TRUE for one call: begin a transfer")
    is_write = Bool("input")
    index = Dint("input")
    length = Dint("input", "Bytes")
    value = Word("input", "What a write sends, high byte first")

    rec_busy = Bool("output", "A transfer is under way")
    rec_done = Bool("output", "TRUE for one call: it went well")
    rec_error = Bool("output", "TRUE for one call: it failed")
    rec_status = Dword("output", "STATUS of RDREC or WRREC")
    rec_length = Dint("output", "Bytes read")
    rec_number = Real("output", "The first four bytes as IEEE 754")
    rec_0, rec_1, rec_2, rec_3, rec_4, rec_5, rec_6, rec_7 = (Word("output") for _ in range(8))


class SupplyInterface(Block):
    """What a caller sees of ``Supply``. Calls copy parameters in this order, which the mailbox relies on."""

    title = "EA_Supply"

    restart = Bool("input", "TRUE in the first scan after the CPU has started")
    clock_ms = Dint("input", "Any clock that counts up from 0; it may start over")
    cycle_ms = Dint("input", "The card's cycle", round(CYCLE * 1000))
    timeout_ms = Dint("input", "How long a step may take", TIMEOUT_MS)
    nominal_voltage = Real("input", "Rating in V, System Link included")
    nominal_current = Real("input", "Rating in A, System Link included")
    nominal_power = Real("input", "Rating in W, System Link included")
    in_series = Real("input", "Devices in series in a System Link", 1)
    in_parallel = Real("input", "Devices in parallel in a System Link", 1)
    voltage_limit = Real("input", "Highest set value in V")
    current_limit = Real("input", "Highest set value in A")
    power_limit = Real("input", "Highest set value in W")
    has_power_set = Bool("input", "The series can confirm power_set; else it is not sent")
    has_acknowledge = Bool("input", "The series has a command to acknowledge; else reading does it")
    in_voltage, in_current, in_power, in_state = (Word("input", "From the card") for _ in range(4))

    remote = Bool("input", "TRUE: the PLC program controls the device")
    output = Bool("input", "A rising edge switches on, FALSE switches off")
    read_alarms = Bool("input", "A rising edge reads the alarm buffer")
    acknowledge = Bool("input", "A rising edge reads the alarms and acknowledges them")
    pc_locked = Bool("input", "TRUE: a PC may only read and switch off")
    voltage_set = Real("input", "Set value", unit="V")
    current_set = Real("input", "Set value", unit="A")
    power_set = Real("input", "Set value", unit="W")

    request_token = Dint("input", "A new number makes a request; 0 frees the mailbox")
    request_life = Dint("input", "life, as the PC last saw it")
    request_index = Dint("input", "The record")
    request_length = Dint("input", "Bytes to read; 0 writes request_value")
    request_value = Word("input")

    rec_busy, rec_done, rec_error = (Bool("input", "From the adapter") for _ in range(3))
    rec_status = Dword("input")
    rec_length = Dint("input")
    rec_number = Real("input")
    rec_0, rec_1, rec_2, rec_3, rec_4, rec_5, rec_6, rec_7 = (Word("input") for _ in range(8))

    valid = Bool("output", "The device answers. While FALSE, all readings are stale")
    busy = Bool("output", "A change is being carried out")
    done = Bool("output", "Nothing is left to do, and nothing is wrong")
    error = Bool("output", "See status")
    status = Word("output", "0 done, 7xxx busy, 8xxx error")
    record_status = Dword("output", "STATUS of the last record that failed")
    voltage = Real("output", "Actual value", unit="V")
    current = Real("output", "Actual value", unit="A")
    power = Real("output", "Actual value", unit="W")
    control_location = Dint("output", codes_of("control_location"))
    regulation = Dint("output", codes_of("regulation"))
    remote_active = Bool("output", "The device is in remote control")
    output_state = Bool("output", "The output is on")
    alarm_active = Bool("output", "An alarm is active")
    menu_active = Bool("output", "The setup menu is open")
    power_reduced = Bool("output", "The device reduces its power (PSI only)")
    auto_on_armed = Bool("output", "The output is ready to come on by itself (PSI only)")
    alarms_done = Bool("output", "The alarms that were asked for have been read")
    alarm1_type, alarm1_code = (Dint("output", "Newest entry") for _ in range(2))
    alarm2_type, alarm2_code = (Dint("output", "Second entry") for _ in range(2))
    alarm3_type, alarm3_code = (Dint("output", "Oldest entry") for _ in range(2))

    raw_voltage, raw_current, raw_power, raw_state = (Word("output", "As the card sent it") for _ in range(4))
    raw_voltage_set, raw_current_set, raw_power_set = (Word("output", "As read back") for _ in range(3))
    starts = Dint("output", "Counts the times that the device came online")
    polls = Dint("output", "Counts the read-backs, which are over half a card cycle apart")
    life = Dint("output", "Counts milliseconds while the block is called")

    reply_status = Word("output", "0, or why the request failed")
    reply_record_status = Dword("output", "STATUS of the record")
    reply_length = Dint("output", "Bytes read")
    reply_0, reply_1, reply_2, reply_3, reply_4, reply_5, reply_6, reply_7 = (
        Word("output") for _ in range(8)
    )
    reply_token = Dint("output", "The request that this answers")

    start = Bool("output", "To the adapter")
    is_write = Bool("output")
    index = Dint("output")
    length = Dint("output")
    value = Word("output")
