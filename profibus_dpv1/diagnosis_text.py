"""A diagnosis in words."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import gsd
from fieldbus.objects.field import Value
from profibus_dpv1.dp.diagnosis import (
    MODULE_STATUS,
    STATUS_MESSAGE,
    Block,
    ChannelBlock,
    DeviceBlock,
    Diagnosis,
    Event,
    IdentifierBlock,
    RevisionBlock,
    Status,
)
from profibus_dpv1.ifpb1.diagnosis import CardStatus
from profibus_dpv1.ifpb1.layout import FACTS, IDENT

NO_FAULT, BETWEEN_FAULTS = "no fault", "; "

_STATUS = {
    Status.NO_STATION: "the station does not answer (set by the master)",
    Status.NOT_READY: "not ready for data exchange",
    Status.CFG_FAULT: "configuration fault: the modules in Chk_Cfg are not the slave's",
    Status.EXT_DIAG: "extended diagnosis: the slave reports a fault",
    Status.NOT_SUPPORTED: "a function was asked for that the slave does not support",
    Status.INVALID_REPLY: "the slave's reply was invalid (set by the master)",
    Status.PRM_FAULT: "parameter fault: wrong ident number or user parameters in Set_Prm",
    Status.MASTER_LOCK: "locked by another master (set by the master: this is what a second master sees)",
    Status.PRM_REQUEST: "the slave asks for parameters",
    Status.STATIC_DIAG: "static diagnosis: the slave has no valid data",
    Status.WATCHDOG_ON: "the watchdog is on",
    Status.FREEZE_MODE: "the inputs are frozen",
    Status.SYNC_MODE: "the outputs are synchronised",
    Status.DEACTIVATED: "deactivated (set by the master)",
    Status.OVERFLOW: "overflow: there is more diagnosis than fits",
}
_FAULTS = Status.CFG_FAULT | Status.PRM_FAULT | Status.NOT_SUPPORTED | Status.STATIC_DIAG | Status.OVERFLOW
_ALARMS = dict(enumerate(["diagnostic", "process", "pull", "plug", "status", "update"], 1))
_STATUSES = {STATUS_MESSAGE: "status message", MODULE_STATUS: "module status"}
_SPECIFIERS = ("", ", coming", ", leaving", ", leaving while the slot is still faulty")
_MODULE_STATES = ("good", "faulty", "wrong module", "missing")
_DIRECTIONS = ("", "input ", "output ", "input and output ")
_WIDTHS = {1: " (1 bit)", **{code: f" ({2 ** (code - 1)} bits)" for code in range(2, 7)}}
CHANNEL_ERRORS = {
    1: "short circuit",
    2: "undervoltage",
    3: "overvoltage",
    4: "overload",
    5: "overtemperature",
    6: "broken wire",
    7: "above the upper limit",
    8: "below the lower limit",
    9: "error",
}


@dataclass(frozen=True, slots=True)
class Explanation:
    """Lines for people, and the same as values by name."""

    lines: tuple[str, ...]
    values: dict[str, Value]


def explain_diagnosis(
    diagnosis: Diagnosis | bytes,
    file: gsd.Gsd | gsd.Configuration | None = None,
    *,
    alarm_active: bool | None = None,
) -> Explanation:
    """Put any slave's diagnosis into words.

    Args:
        diagnosis: The diagnosis, or its bytes.
        file: The slave's GSD, for its texts. A ``Configuration`` adds the modules' names and own texts.
        alarm_active: An IF-PB1's alarm bit, if it is known.

    Returns:
        The ``lines`` of text, and the same facts as ``values``.

    Raises:
        InputError: The bytes are no diagnosis.
    """
    if not isinstance(diagnosis, Diagnosis):
        diagnosis = Diagnosis.from_bytes(bytes(diagnosis))
    placements = file.placements if isinstance(file, gsd.Configuration) else ()
    source = file.gsd if isinstance(file, gsd.Configuration) else file
    is_card = diagnosis.ident in (IDENT, FACTS["printed_ident"]) and (source is None or source.ident == IDENT)
    owner = "no master has parameterised the slave"
    if diagnosis.master is not None:
        owner = f"parameterised by master {diagnosis.master}"
    lines = [*_status_lines(diagnosis.status), owner, _ident_line(diagnosis, source, is_card)]
    if source is not None and source.ident != diagnosis.ident and not is_card:
        source, placements = None, ()
    values: dict[str, Value] = {str(flag.name).lower(): flag in diagnosis.status for flag in _STATUS}
    values["ident"] = diagnosis.ident
    if diagnosis.master is not None:
        values["master"] = diagnosis.master
    for block in diagnosis.blocks:
        status = CardStatus.from_event(block.event) if is_card and isinstance(block, DeviceBlock) else None
        if status is None:
            lines += _block_lines(block, source, placements)
        else:
            lines.append(f"IF-PB1 status: {status.describe(alarm_active)}")
            values |= {"code": status.code, "state": status.state, **status.readings(alarm_active)}
    return Explanation(tuple(lines), values)


def fault_text(diagnosis: Diagnosis, configuration: gsd.Configuration) -> str:
    """Only what is wrong with a slave, in the words of its GSD, or else ``NO_FAULT``."""
    lines = [text for flag, text in _STATUS.items() if flag in diagnosis.status & _FAULTS]
    for block in diagnosis.blocks:
        if not isinstance(block, RevisionBlock) and not _is_empty(block):
            head, *texts = _block_lines(block, configuration.gsd, configuration.placements)
            lines += [text.strip() for text in texts] or [head]
    otherwise = _STATUS[Status.EXT_DIAG] if Status.EXT_DIAG in diagnosis.status else NO_FAULT
    return BETWEEN_FAULTS.join(lines) or otherwise


def _is_empty(block: Block) -> bool:
    """Many slaves always send their blocks, with no bit set while all is well."""
    if isinstance(block, DeviceBlock):
        return not any(block.event.data if block.event and not block.event.is_alarm else block.data)
    return isinstance(block, IdentifierBlock) and not block.modules


def _status_lines(status: Status) -> Iterator[str]:
    for bit in range(24):
        flag, place = Status(1 << bit), f"byte {bit // 8}, bit {bit % 8}"
        if flag is Status.ALWAYS_ONE:
            if flag not in status:
                yield f"{place} is clear, but every slave sets it. These bytes may not be a diagnosis."
        elif flag in status:
            yield f"{place}: {_STATUS.get(flag, 'reserved, but set')}"


def _ident_line(diagnosis: Diagnosis, source: gsd.Gsd | None, is_card: bool) -> str:
    line = f"ident 0x{diagnosis.ident:04X}"
    if is_card and diagnosis.ident != IDENT:
        return (
            f"{line}: a mismatch, since the IF-PB1 has 0x{IDENT:04X}. "
            "EA's guide prints its example this way, so the rest is read as an IF-PB1's."
        )
    if source is not None and source.ident != diagnosis.ident:
        return f"{line}: a mismatch, since the GSD file is for 0x{source.ident:04X}. Its texts are not used."
    return f"{line}: EA IF-PB1" if is_card else f"{line}: {source.vendor} {source.model}" if source else line


def _block_lines(block: Block, source: gsd.Gsd | None, placements: tuple[gsd.Placement, ...]) -> list[str]:
    owners = [placement for placement in placements for _ in placement.module.identifiers]

    def module(number: int) -> str:
        owner = f" (slot {owners[number].slot}, {owners[number].module.name})" if number < len(owners) else ""
        return f"module {number}{owner}"

    if isinstance(block, DeviceBlock):
        return _device_lines(block, source)
    if isinstance(block, IdentifierBlock):
        return [f"with a diagnosis, counted from 0: {', '.join(map(module, block.modules)) or 'none'}"]
    if isinstance(block, ChannelBlock):
        texts = {**CHANNEL_ERRORS, **(source.channel_texts if source else {})}
        texts |= owners[block.module].module.channel_texts if block.module < len(owners) else {}
        unknown = f"{'vendor-specific' if block.error >= 16 else 'reserved'} error {block.error}"
        channel = f"{_DIRECTIONS[block.direction]}channel {block.channel}{_WIDTHS.get(block.width, '')}"
        return [f"{module(block.module)}, {channel}: {texts.get(block.error, unknown)}"]
    if isinstance(block, RevisionBlock):
        return [f"revision {block.revision}"]
    return [
        f"malformed block {block.data.hex(' ').upper()}: its header gives a length of {block.length}, "
        f"with {len(block.data)} bytes left"
    ]


def _device_lines(block: DeviceBlock, source: gsd.Gsd | None) -> list[str]:
    event = block.event if source is None or source.dpv1 else None
    raw = block.data.hex(" ").upper() or "empty"
    head = _event_line(event) if event else f"device diagnosis: {raw}"
    if source is None:
        return [f"device diagnosis {raw}; on a DP-V1 slave: {head}" if event else head]
    by_type = source.diagnosis_by_type.get(block.data[0]) if block.data else None
    texts = (by_type.describe(block.data) if by_type else []) or source.diagnosis.describe(block.data)
    return [head, *(f"  {text}" for text in texts)]


def _event_line(event: Event) -> str:
    specifier = _SPECIFIERS[event.specifier & 3]
    if event.type == MODULE_STATUS:
        bits = int.from_bytes(event.data, "little")
        states = {slot + 1: bits >> 2 * slot & 3 for slot in range(4 * len(event.data))}
        faults = [f"slot {slot} {_MODULE_STATES[state]}" for slot, state in states.items() if state]
        return f"module status{specifier}: {', '.join(faults) or 'all good'}"
    kind = _STATUSES.get(event.type) or (f"{_ALARMS[event.type]} alarm" if event.type in _ALARMS else None)
    kind = kind or f"vendor-specific {'alarm' if event.is_alarm else 'status'} 0x{event.type:02X}"
    line = f"{kind} in slot {event.slot}{specifier}"
    if event.is_alarm:
        line += f", number {event.specifier >> 3}"
        line += ", needs an extra acknowledgement" if event.specifier & 4 else ""
    return line + (f": {event.data.hex(' ').upper()}" if event.data else "")
