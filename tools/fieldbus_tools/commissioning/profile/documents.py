"""The record and the report of a run, which are written however it ends."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from fieldbus import Plant
from fieldbus.device.switching_off import MAY_BE_ON, uninterrupted
from fieldbus.errors import InputError
from fieldbus.links.reporting import log
from fieldbus_tools.commissioning.output_files import check_output
from fieldbus_tools.commissioning.profile.report import RunReport
from fieldbus_tools.commissioning.profile.results import RunResult, fill_in
from fieldbus_tools.commissioning.profile.run_log import RunLog
from fieldbus_tools.commissioning.profile.supervisor import Supervisor
from fieldbus_tools.commissioning.recording.logs import check_log_path


@dataclass(frozen=True)
class Documents:
    """What to write. The attributes are the arguments of ``run``, and ``head`` is the top of the report."""

    record: Path | None
    record_interval: float
    excel: str | None
    overwrite: bool
    report: Path | None
    head: Mapping[str, str]

    def check(self, *inputs: Path) -> None:
        check_log_path(self.record, self.excel, self.overwrite, *inputs)
        if not self.record_interval >= 0:
            raise InputError("--record-interval must be 0 or more.")
        if self.report and self.report.suffix.lower() not in (".html", ".htm"):
            raise InputError("the report's name must end in .html.", self.report)
        check_output(self.report, *inputs)


class Documenter:
    """The constructor opens the recording. ``finish`` fills in the result and writes the files, but only once."""

    def __init__(self, wanted: Documents, result: RunResult, supervisor: Supervisor, plant: Plant | None):
        self._result, self._supervisor = result, supervisor
        self._report = wanted.report and RunReport(wanted.report, wanted.head, supervisor, plant)
        self._log = wanted.record and RunLog(
            wanted.record, supervisor, wanted.record_interval, bool(wanted.excel)
        )
        self._is_finished = False

    @contextlib.contextmanager
    def finishing_after_error(self) -> Iterator[None]:
        """The outputs are off by the time that an error gets here."""
        try:
            yield
        except BaseException as error:
            cause = error
            try:
                uninterrupted(lambda: self.finish(cause))
            except InputError as failure:
                if failure is not error:
                    log.error("%s", failure)
            raise

    def finish(self, error: BaseException | None = None) -> None:
        """Raises the ``InputError`` of a file that could not be written. The other file is written all the same."""
        if self._is_finished:
            return
        result, supervisor = self._result, self._supervisor
        failures: list[InputError] = []

        def write(path: Path, work: Callable[[], None]) -> None:
            try:
                work()
                result.files += [path] * (path not in result.files)
            except InputError as failure:
                failures.append(failure)

        fill_in(result, supervisor, supervisor.timeline.stopped or time.perf_counter(), _in_words(error))
        if self._log:
            write(self._log.path, self._log.close)
        notes = [f"The recording is incomplete. {failure}" for failure in failures]
        notes += [
            f"{channel.device.name} could not be switched off. {MAY_BE_ON}."
            for channel in supervisor.channels.values()
            if error and channel.may_be_on
        ]
        if report := self._report:
            write(report.path, lambda: report.write(result, notes))
        self._is_finished = True
        for other in failures[1:]:
            failures[0].add_note(str(other))
        if failures:
            raise failures[0]


def _in_words(error: BaseException | None) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "it was stopped by the user, or by a signal."
    return "" if error is None else str(error) or type(error).__name__
