"""A verdict as a printable page, and as JUnit XML."""

from __future__ import annotations

import math
import re
from pathlib import Path
from xml.etree import ElementTree

from fieldbus.errors import InputError
from fieldbus.files import StrPath, write_result
from fieldbus.objects.field import RATING_UNITS
from fieldbus_tools.commissioning.verification.results import DeviceVerdict, Verdict
from fieldbus_tools.report.page import render
from fieldbus_tools.report.plots import Curve, plot
from fieldbus_tools.report.words import time_text

_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


def _plots(device: DeviceVerdict) -> dict[str, str]:
    plots: dict[str, str] = {}
    if device.samples:
        times = [sample.time for sample in device.samples]
        curves = [
            Curve("Actual value", times, [sample.actual for sample in device.samples], "points"),
            Curve("Set value", times, [sample.expected for sample in device.samples], "steps"),
        ]
        plots["power"] = plot(curves, y_label=f"{device.stepped} ({RATING_UNITS[device.stepped]})")
    if any(device.reply_times):
        replies = [math.nan if seconds is None else seconds * 1000 for seconds in device.reply_times]
        curve = Curve("Reply time", range(1, len(replies) + 1), replies, "points")
        plots["link"] = plot([curve], x_label="request", y_label="ms", height=150)
    return plots


def _head(verdict: Verdict) -> dict[str, str]:
    texts = {"Project": verdict.project, "Customer": verdict.customer, "Tester": verdict.tester}
    return {title: text for title, text in texts.items() if text}


def write_html(verdict: Verdict, path: StrPath) -> None:
    """One self-contained page, with plots and lines to sign on."""
    sections = [(device, _plots(device)) for device in verdict.devices]
    template = Path(__file__).with_name("verify.html")
    head = _head(verdict) | {"Started": time_text(verdict.started), **verdict.conditions}
    context = {"title": "Acceptance test", "verdict": verdict, "sections": sections}
    write_result(path, render(template, head=head, simulated=verdict.simulated, **context))


def write_junit(verdict: Verdict, path: StrPath) -> None:
    """A test suite for each device, and a test case for each check. A warning passes, with its text."""
    root = ElementTree.Element("testsuites", name="fieldbus verify")
    for device in verdict.devices:
        started = verdict.started.replace(tzinfo=None).isoformat(timespec="seconds")
        suite = ElementTree.SubElement(root, "testsuite", name=device.name, timestamp=started)
        properties = ElementTree.SubElement(suite, "properties")
        simulated = {"Simulated": "yes"} if device.is_simulated else {}
        for name, value in (device.facts | _head(verdict) | simulated).items():
            ElementTree.SubElement(properties, "property", name=name, value=value)
        for check in device.checks:
            case = ElementTree.SubElement(
                suite, "testcase", classname=device.name, name=check.name, time=f"{check.seconds:.3f}"
            )
            lines = "\n".join([check.text, *check.details])
            if check.status in ("fail", "skip"):
                tag = "failure" if check.status == "fail" else "skipped"
                ElementTree.SubElement(case, tag, message=check.text).text = lines
            else:
                prefix = "warning: " if check.status == "warn" else ""
                ElementTree.SubElement(case, "system-out").text = prefix + lines
    for group in (root, *root):
        for attribute, tag in (("tests", "testcase"), ("failures", "failure"), ("skipped", "skipped")):
            group.set(attribute, str(len(group.findall(f".//{tag}"))))
        group.set("errors", "0")
    ElementTree.indent(root)
    text = _NOT_XML.sub(lambda match: ascii(match[0])[1:-1], ElementTree.tostring(root, "unicode"))
    write_result(path, f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n')


def write_reports(verdict: Verdict, html: Path | None, junit: Path | None) -> None:
    """Write those that have a path, and list them in the verdict. One that fails does not cost the other."""
    errors = []
    for path, write in ((html, write_html), (junit, write_junit)):
        if path and path not in verdict.reports:
            try:
                write(verdict, path)
                verdict.reports.append(path)
            except InputError as error:
                errors.append(error)
    for other in errors[1:]:
        errors[0].add_note(str(other))
    if errors:
        raise errors[0]
