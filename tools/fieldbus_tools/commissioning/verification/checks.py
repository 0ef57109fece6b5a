"""The checks that only read, and the order of all checks."""

from __future__ import annotations

import contextlib
import dataclasses
import statistics
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from fieldbus import Device, Plant
from fieldbus.device.switching_off import MAY_BE_ON, uninterrupted
from fieldbus.errors import FieldbusError, InputError, LinkError, NotSupportedError, SafetyError
from fieldbus.files import StrPath
from fieldbus.links.address import Trace
from fieldbus.links.link import Link
from fieldbus.plant.protocol import protocol_of
from fieldbus_tools.commissioning.output_files import check_output
from fieldbus_tools.commissioning.progress import Progress, part_of, quiet, stoppable
from fieldbus_tools.commissioning.simulated import is_simulated
from fieldbus_tools.commissioning.targets import DEFAULT_PLANT, TargetList, Targets, plant_path
from fieldbus_tools.commissioning.verification.energize import Energize, check_under_power
from fieldbus_tools.commissioning.verification.reports import write_reports
from fieldbus_tools.commissioning.verification.results import Check, DeviceVerdict, Outcome, Verdict
from fieldbus_tools.report.words import counted

_LINK_SECONDS = 5.0
_FEWEST_REQUESTS = 5


@dataclass(frozen=True)
class _Options:
    energize: Energize | None
    requests: int
    allow_loss: float
    keep_alarms: bool


def verify(
    targets: TargetList = (),
    *,
    plant: Plant | StrPath = DEFAULT_PLANT,
    report: StrPath | None = None,
    junit: StrPath | None = None,
    project: str = "",
    customer: str = "",
    tester: str = "",
    energize: Energize | None = None,
    requests: int = 50,
    allow_loss: float = 0.0,
    keep_alarms: bool = False,
    confirm: Callable[[list[str]], bool] | None = None,
    on_result: Callable[[Verdict], object] | None = None,
    progress: Progress = quiet,
    stop: threading.Event | None = None,
    trace: Trace | None = None,
) -> Verdict:
    """Test each device's identity, link quality, alarms and Auto ON. Without ``energize``, nothing is written.

    After Ctrl-C or ``stop``, the output is switched off, and the reports are written as failed.

    Args:
        targets: Names in the plant, URLs or connected devices. With none, the whole plant.
        plant: A ``Plant``, or the path of its file.
        report: Where to write a printable HTML report.
        junit: Where to write JUnit XML.
        project: For the head of the report.
        customer: For the head of the report.
        tester: For the head of the report.
        energize: **Switch on** each device that failed no other check, one at a time, and step it up so far.
        requests: The number of requests that test each link.
        allow_loss: The percentage of those that may go unanswered.
        keep_alarms: Read no alarm buffer, since some clear on reading.
        confirm: With ``energize``, called first with the devices' names. It returns whether to go on.
        on_result: Called with the verdict at the end, even after a stop or if a report cannot be written.
        progress: Told what is being done, and the share of the work that is over.
        stop: Set it, from any thread, to end the test.
        trace: Called with one line for each telegram.

    Returns:
        The verdict. A device that fails or does not answer raises no error, so look at its ``passed``.

    Raises:
        InputError: An argument or the plant file is wrong, or a report cannot be written.
        SafetyError: ``confirm`` said no.
        Stopped: ``stop`` was set.
    """
    if requests < 1 or not 0 <= allow_loss <= 100:
        raise InputError("--requests must be 1 or more, and --allow-loss takes a number from 0 to 100.")
    html, xml = (Path(path) if path else None for path in (report, junit))
    check_output(html, plant_path(plant))
    check_output(xml, plant_path(plant), html or plant_path(plant))
    with Targets(targets, plant, trace) as devices:
        if energize and confirm and not confirm(devices.names):
            raise SafetyError("switching on was not confirmed, so nothing was written.")
        conditions = {"Plant file": str(devices.plant.path)} if devices.plant else {}
        conditions["Under power"] = str(energize or "no; nothing was written to any device")
        verdict = Verdict(datetime.now().astimezone(), conditions, list(map(DeviceVerdict, devices.names)))
        verdict.project, verdict.customer, verdict.tester = project, customer, tester
        for found in verdict.devices:  # also those that will not answer, or that a stop leaves out
            with contextlib.suppress(FieldbusError):
                address = devices.connector(found.name, with_limits=False).address
                found.is_simulated = is_simulated(address, None, devices.plant)
        options = _Options(energize, requests, allow_loss, keep_alarms)
        interruption = _check_all(devices, verdict, options, stoppable(progress, stop))
        try:
            uninterrupted(lambda: write_reports(verdict, html, xml))
        finally:
            if on_result:
                on_result(verdict)
    if interruption:
        raise interruption
    return verdict


def _check_all(
    targets: Targets, verdict: Verdict, options: _Options, progress: Progress
) -> KeyboardInterrupt | None:
    """Fill in the verdict, first by reading and then under power. Returns the Ctrl-C that has cut it short."""
    count = len(verdict.devices) * (2 if options.energize else 1)
    unfinished = list(verdict.devices)
    try:
        for number, found in enumerate(verdict.devices):
            progress(f"Checking {found.name}", number / count)
            _read_only_checks(targets, found, options)
            if not options.energize:
                unfinished.remove(found)
        for number, found in enumerate(verdict.devices if options.energize else [], len(verdict.devices)):
            _under_power(targets, found, options, verdict, part_of(progress, number, count))
            unfinished.remove(found)
    except KeyboardInterrupt as interruption:
        verdict.stopped = True
        for found in unfinished:
            text = "the test was stopped before its end" + f", and {MAY_BE_ON}" * found.may_be_on
            found.checks.append(Check("complete", "fail", text))
        return interruption
    return None


def _under_power(
    targets: Targets, found: DeviceVerdict, options: _Options, verdict: Verdict, progress: Progress
) -> None:
    lost = [
        other.name for other in verdict.devices if other.may_be_on or (other.stepped and other.link_failed)
    ]
    if lost or found.status == "fail":
        why = f"control of {lost[0]} was lost while its output was on" if lost else "it failed a check"
        found.checks.append(Check("under power", "skip", f"not energized, since {why}"))
    else:
        device = targets[found.name]
        _attempt(found, "under power", check_under_power, device, options.energize, found, progress)


def _attempt(found: DeviceVerdict, name: str, check: Callable[..., Outcome], *arguments: object) -> None:
    started = time.perf_counter()
    try:
        status, text, *details = check(*arguments)
    except FieldbusError as error:
        status, text, details = "fail", str(error), getattr(error, "__notes__", [])
        found.link_failed |= isinstance(error, LinkError)
    found.checks.append(Check(name, status, text, tuple(details), time.perf_counter() - started))


def _read_only_checks(targets: Targets, found: DeviceVerdict, options: _Options) -> None:
    name = found.name
    try:
        device = targets[name]
    except FieldbusError as error:
        if isinstance(error, InputError) and not isinstance(error, NotSupportedError):
            raise
        found.checks.append(Check("identity", "fail", str(error)))
        found.link_failed = isinstance(error, LinkError)
        return
    checks: list[tuple[str, Callable[..., Outcome], *tuple[object, ...]]] = [
        ("identity", _identity, targets, found),
        ("link", _link_quality, options, found),
    ]
    if device.has_output:
        checks += [("alarms", _alarms, options), ("auto on", _auto_on)]
    checks += protocol_of(device.link.address.scheme).device_checks().items()
    for title, check, *arguments in checks:
        if found.link_failed:
            found.checks.append(Check(title, "skip", "the link has failed"))
        else:
            _attempt(found, title, check, device, *arguments)


def _identity(device: Device, targets: Targets, found: DeviceVerdict) -> Outcome:
    entry = targets.entry(found.name)
    found.is_simulated = is_simulated(device.link.address, None, targets.plant)
    identity = device.identity()
    found.is_simulated |= is_simulated(device.link.address, identity, targets.plant)
    facts = dataclasses.asdict(identity)
    ratings = zip(dataclasses.astuple(device.nominal), "VAW", strict=False)
    facts["ratings"] = ", ".join(f"{value:g} {unit}" for value, unit in ratings if value)
    facts |= {"address": device.link.address.url, "description": entry.description if entry else ""}
    found.facts = {key.replace("_", " ").capitalize(): text for key, text in facts.items() if text}
    if device.mismatch:
        return "fail", device.mismatch
    serial, planned = (identity.serial_number or "").strip(), entry.serial_number if entry else None
    text = identity.model + (f", serial number {serial}" if serial else "")
    if planned and not serial:
        return "warn", f"{text}; its serial number cannot be read, so it was not compared with {planned}"
    if planned and _without_zeros(planned) != _without_zeros(serial):
        return "fail", f"{text}, but the plant file has serial number {planned}"
    is_planned = entry is not None and (entry.model is not None or planned)
    return "pass", text + (", as in the plant file" if is_planned else "")


def _without_zeros(serial: str) -> str:
    return serial.lstrip("0") if serial.isdecimal() else serial


def _link_quality(device: Device, options: _Options, found: DeviceVerdict) -> Outcome:
    """Time single requests, with the retries that would hide a loss turned off."""
    link, times = device.link, found.reply_times
    names = ["voltage"] * device.has_output + device.model.objects.names
    name = next((name for name in names if device.can_read(name) and not device.is_alarm_buffer(name)), None)
    if name is None:
        return "skip", "it has no value that can be read"
    deadline = time.perf_counter() + _LINK_SECONDS
    retries, link.retries = link.retries, 0
    try:
        while len(times) < options.requests and (
            len(times) < _FEWEST_REQUESTS or time.perf_counter() < deadline
        ):
            started = time.perf_counter()
            try:
                device.get(name)
                times.append(time.perf_counter() - started)
            except LinkError:
                times.append(None)
    finally:
        link.retries = retries
    answered = [seconds * 1000 for seconds in times if seconds is not None]
    if not answered:
        raise LinkError(f"none of {len(times)} requests was answered.")
    lost = len(times) - len(answered)
    text = (
        f"{len(answered)} of {len(times)} requests answered; "
        f"median {statistics.median(answered):.1f} ms, slowest {max(answered):.1f} ms"
    )
    with device.locked():
        # A line may repeat a telegram now and then. A second device answers each time.
        is_shared = all(_is_answered_twice(link) for _ in range(2))
    if link.address_conflict or is_shared:
        conflict = [link.address_conflict] if link.address_conflict else []
        text = "queries are answered twice: two devices have this address. Give each device its own address."
        return "fail", text, *conflict
    if doubles := link.double_answers:
        text += f"; {counted(doubles, 'answer')} came twice"
    is_too_lossy = 100 * lost > options.allow_loss * len(times)
    return "fail" if is_too_lossy else "warn" if lost or doubles else "pass", text


def _is_answered_twice(link: Link) -> bool:
    for _ in range(link.retries):
        with contextlib.suppress(LinkError):
            return link.probe_double_answers()
    return link.probe_double_answers()


def _alarms(device: Device, options: _Options) -> Outcome:
    is_active = device.peek("alarm_active")
    is_readable = not options.keep_alarms and device.can_read("alarms")
    alarms = device.alarms() if is_readable else []
    details = [str(alarm) for alarm in alarms]
    if is_active or any(alarm.active and alarm.kind == "alarm" for alarm in alarms):
        return "fail", "an alarm is active", *details
    if alarms:
        return "warn", "no alarm is active, but the device has stored these earlier alarms:", *details
    if is_active is None and not is_readable:
        return "skip", "its alarms were not read"
    return "pass", "none"


def _auto_on(device: Device) -> Outcome:
    objects = device.model.objects
    if advice := device.family.playback(device).unreadable_auto_on:
        return "skip", advice
    names = [field.name for item in objects for field in item.fields if field.guard == "auto_on"]
    found = device.read_available(*names)
    if not found:
        return "skip", f"{device.link.title} cannot read it" if names else "the series has no such object"
    if enabled := [name for name in found if found[name]]:
        return "warn", f"the output can come on by itself: {', '.join(enabled)} is on"
    return "pass", "off"
