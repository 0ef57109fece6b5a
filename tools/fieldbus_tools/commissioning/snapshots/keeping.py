"""Keeping a device's settings through work that overwrites some of them, such as a program of its own."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from fieldbus import Device
from fieldbus.device.settings import kind_of
from fieldbus.errors import InputError
from fieldbus.files import StrPath
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.progress import Progress, quiet
from fieldbus_tools.commissioning.snapshots import taking
from fieldbus_tools.commissioning.snapshots.backup import put_back_now, save_present
from fieldbus_tools.commissioning.snapshots.model import DeviceSnapshot, listed, place_of
from fieldbus_tools.commissioning.snapshots.restore_plan import RestorePlan
from fieldbus_tools.commissioning.snapshots.values import nearest_writable

_log = logging.getLogger("fieldbus")


@contextlib.contextmanager
def settings_kept(
    device: Device,
    sections: Collection[str],
    *,
    beside: StrPath | None = None,
    after_success: bool = True,
    prepare: Callable[[], object] | None = None,
    progress: Progress = quiet,
) -> Iterator[Path]:
    """Save the settings before a block changes them, and put them back afterwards. Yields the file's path.

    ``sections`` names what the block overwrites besides the plain settings, such as ``function``, ``bank.3``,
    or ``step`` for every step. The file goes next to the file ``beside``, or else into the temporary folder,
    and is deleted once all is back. With ``after_success=False``, or if the block leaves the output on, a block
    that succeeds keeps its changes, and a warning names the file. ``prepare`` is called first in each try to
    put the settings back, for example to switch off.

    Raises ``InputError`` before any change if the file cannot be written. If the settings cannot be put back,
    a note on the error names the file.
    """
    saved, was_remote = taking.take(device, progress=progress), device.peek("remote")
    backup = save_present(saved, beside)
    try:
        selectable = device.family.settings(device).selectable()
        wanted = {name for name in selectable if name in sections or kind_of(name) in sections}
        found = taking.read_selected(device, wanted - saved.sections.keys(), progress, saved, beside)
        taking.add_sections(saved, device, found)
        backup.update([saved])
    except BaseException:
        backup.delete()  # selecting has a backup of its own, and nothing else has been changed
        raise

    def put_back() -> list[str]:
        if prepare:
            prepare()
        allowed, above = _within_limits(device, saved)
        plan = RestorePlan(allowed, device, auto_on=True, beside=beside)
        plan.write()
        if was_remote is False and device.peek("remote") and not device.peek("output"):
            device.set(remote=False)
        left_out = [f"{listed(above)}, which the plant's limits forbid"] if above else []
        return [*left_out, *plan.adjusted, *plan.held_back, *plan.unreachable]

    try:
        yield backup.path
        is_kept = not after_success or device.peek("output")
    except BaseException as error:
        put_back_now(device.name, backup, put_back, error)
        raise
    if is_kept:
        _log.warning(
            "%s keeps what was written to it. Its earlier settings are in %s.", device.name, backup.path
        )
    else:
        put_back_now(device.name, backup, put_back)


def _within_limits(device: Device, saved: DeviceSnapshot) -> tuple[DeviceSnapshot, list[str]]:
    """The snapshot without the values that are above the plant's limits, and the names of those."""

    def is_allowed(name: str, value: Value) -> bool:
        field = device.field(name)
        try:
            if field.set_value and device.can_write(name):
                device.check(**{name: nearest_writable(field, value)})
        except InputError:
            return False
        return True

    sections = {
        section: {name: value for name, value in values.items() if is_allowed(name, value)}
        for section, values in saved.sections.items()
    }
    above = [
        place_of(key, name) for key in sections for name in saved.sections[key] if name not in sections[key]
    ]
    return dataclasses.replace(saved, sections=sections), above
