"""The checks that only read, and the order of all checks."""

from __future__ import annotations

import contextlib
import dataclasses
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from fieldbus import Device
from fieldbus.errors import FieldbusError, InputError, LinkError, NotSupportedError
from fieldbus.links.link import Link
from fieldbus.plant.model import PlantDevice
from fieldbus_tools.commissioning.progress import Progress, part_of, quiet
from fieldbus_tools.commissioning.targets import Targets
from fieldbus_tools.commissioning.traits import is_foreign
from fieldbus_tools.commissioning.verify.energize import Energize, check_under_power
from fieldbus_tools.commissioning.verify.results import Check, DeviceVerdict, Outcome, Verdict

_LINK_SECONDS = 5.0
_FEWEST_REQUESTS = 5
_DEVICE_TYPE = 0x1000


@dataclass(frozen=True)
class Options:
    """``allowed_loss`` is the percentage of ``requests`` that may go unanswered."""

    energize: Energize | None = None
    requests: int = 50
    allowed_loss: float = 0.0
    read_alarms: bool = True


def verify(targets: Targets, options: Options, progress: Progress = quiet) -> Verdict:
    """Check every device by reading, and then put each one that passed under power, one at a time.

    After Ctrl-C, the verdict has failed and holds what was found so far.
    """
    conditions = {"Plant file": str(targets.plant.path)} if targets.plant else {}
    conditions["Under power"] = str(options.energize or "no; nothing was written to any device")
    verdict = Verdict(datetime.now().astimezone(), conditions, list(map(DeviceVerdict, targets.names)))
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
    except KeyboardInterrupt:
        verdict.stopped = True
        for found in unfinished:
            text = (
                "the test was stopped before its end" + ", and ITS OUTPUT MAY STILL BE ON" * found.may_be_on
            )
            found.checks.append(Check("complete", "fail", text))
    return verdict


def _under_power(
    targets: Targets, found: DeviceVerdict, options: Options, verdict: Verdict, progress: Progress
) -> None:
    lost = [
        other.name for other in verdict.devices if other.may_be_on or (other.stepped and other.link_failed)
    ]
    if lost or found.status == "fail":
        why = f"control of {lost[0]} was lost under power" if lost else "it failed a check"
        found.checks.append(Check("under power", "skip", f"not energized, since {why}"))
    else:
        device = targets[found.name]
        _attempt(found, "under power", check_under_power, device, options.energize, found, progress)


def _attempt(found: DeviceVerdict, name: str, check: Callable[..., Outcome], *arguments: object) -> None:
    started = time.monotonic()
    try:
        status, text, *details = check(*arguments)
    except FieldbusError as error:
        status, text, details = "fail", str(error), getattr(error, "__notes__", [])
        found.link_failed |= isinstance(error, LinkError)
    found.checks.append(Check(name, status, text, tuple(details), time.monotonic() - started))


def _read_only_checks(targets: Targets, found: DeviceVerdict, options: Options) -> None:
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
        ("identity", _identity, targets.entry(name), found),
        ("link", _link_quality, options, found),
    ]
    if not is_foreign(device):
        checks += [("alarms", _alarms, options), ("auto on", _auto_on)]
    if device.link.address.scheme == "canopen":
        checks.append(("dictionary", _dictionary))
    for title, check, *arguments in checks:
        if found.link_failed:
            found.checks.append(Check(title, "skip", "the link has failed"))
        else:
            _attempt(found, title, check, device, *arguments)


def _identity(device: Device, entry: PlantDevice | None, found: DeviceVerdict) -> Outcome:
    identity = device.identity()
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
        return "warn", f"{text}; its serial number cannot be read, to compare it with {planned}"
    if planned and _without_zeros(planned) != _without_zeros(serial):
        return "fail", f"{text}, but the plant file has serial number {planned}"
    is_planned = entry is not None and (entry.model is not None or planned)
    return "pass", text + (", as in the plant file" if is_planned else "")


def _without_zeros(serial: str) -> str:
    return serial.lstrip("0") if serial.isdecimal() else serial


def _link_quality(device: Device, options: Options, found: DeviceVerdict) -> Outcome:
    """Time single requests, with the retries that would hide a loss turned off."""
    link, times = device.link, found.reply_times
    deadline = time.monotonic() + _LINK_SECONDS
    retries, link.retries = link.retries, 0
    try:
        while len(times) < options.requests and (
            len(times) < _FEWEST_REQUESTS or time.monotonic() < deadline
        ):
            started = time.perf_counter()
            try:
                _ = device.read_object(_DEVICE_TYPE) if is_foreign(device) else device.get("voltage")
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
        return (
            "fail",
            "queries are answered twice: two devices have this address. Give each its own.",
            *conflict,
        )
    if doubles := link.double_answers:
        text += f"; {doubles} answer{'s' * (doubles > 1)} came twice"
    is_too_lossy = 100 * lost > options.allowed_loss * len(times)
    return "fail" if is_too_lossy else "warn" if lost or doubles else "pass", text


def _is_answered_twice(link: Link) -> bool:
    for _ in range(link.retries):
        with contextlib.suppress(LinkError):
            return link.probe_double_answers()
    return link.probe_double_answers()


def _alarms(device: Device, options: Options) -> Outcome:
    is_active = device.read_available("alarm_active").get("alarm_active")
    is_readable = options.read_alarms and device.can_read("alarms")
    alarms = device.alarms() if is_readable else []
    details = [str(alarm) for alarm in alarms]
    if is_active or any(alarm.active and alarm.kind == "alarm" for alarm in alarms):
        return "fail", "an alarm is active", *details
    if alarms:
        return "warn", "no alarm is active, but the device has noted these:", *details
    if is_active is None and not is_readable:
        return "skip", "its alarms were not read"
    return "pass", "none"


def _auto_on(device: Device) -> Outcome:
    objects = device.model.objects
    if objects.protocol == "canopen":
        return "skip", "SAVE OUT-STATE cannot be read. Check it at the panel."
    names = [field.name for item in objects for field in item.fields if field.guard == "auto_on"]
    found = device.read_available(*names)
    if not found:
        return "skip", f"{device.link.title} cannot read it" if names else "the series has no such object"
    if enabled := [name for name in found if found[name]]:
        return "warn", f"the output can come on by itself: {', '.join(enabled)} is on"
    return "pass", "off"


def _dictionary(device: Device) -> Outcome:
    from canopen_node import compare_with_eds

    comparison = compare_with_eds(device)
    if differences := comparison.differences:
        text = f"{len(differences)} of {comparison.checked} entries differ from its EDS"
        return "fail", text, *map(str, differences)
    return "pass", f"all {comparison.checked} readable entries agree with its EDS"
