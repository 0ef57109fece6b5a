"""Writing a snapshot back: the plan, the writes, and the read-back. It never switches on and never resets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from fieldbus import Device
from fieldbus.device.settings import Section, kind_of
from fieldbus.errors import InputError, SafetyError, UnconfirmedError, did_you_mean, with_article
from fieldbus.files import StrPath
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.control import in_control, require_off, require_writable
from fieldbus_tools.commissioning.progress import Progress, quiet
from fieldbus_tools.commissioning.snapshots import taking
from fieldbus_tools.commissioning.snapshots.compare import Difference, model_differences
from fieldbus_tools.commissioning.snapshots.model import (
    DEFAULT_ID,
    DeviceSnapshot,
    error_at,
    follows_node_id,
    in_order,
    listed,
    place_of,
)
from fieldbus_tools.commissioning.snapshots.values import (
    changes,
    may_be_reported,
    plain_value,
    writable_changes,
)


class RestorePlan:
    """What a restore writes to one device. Making the plan only reads.

    Args:
        saved: The settings to restore.
        device: The connected device.
        auto_on: Allow the settings that let the output come on by itself.
        progress: Called while the device is read.
        beside: The file next to which the present settings are kept while sections are selected.

    Attributes:
        present: The device's settings before any write.
        pending: The sections that can be compared only by selecting them, and have not been yet.
        changes: What is written, by section and name.
        held_back: What is left as it is on purpose, and why.
        adjusted: What a device has reported but does not take, with the value that is written in its place.
        unreachable: What the link cannot read or write.
        refused: What another vendor's node has refused, and why. That stops no other write.
        needs_storing: Whether the device forgets its settings at power-off, unless it stores them.

    Raises:
        InputError: The snapshot has a wrong name or value.
        SafetyError: The model differs, or there is something to write and the output is on.
    """

    refused: Sequence[str] = ()

    def __init__(
        self,
        saved: DeviceSnapshot,
        device: Device,
        *,
        auto_on: bool = False,
        progress: Progress = quiet,
        beside: StrPath | None = None,
    ):
        self.device = device
        self.saved, self._auto_on, self._beside = saved, auto_on, beside
        self._settings = device.family.settings(device)
        self.needs_storing = self._settings.needs_storing
        require_writable(device)
        self.present = taking.take(device, progress=progress)
        if differences := model_differences(saved, self.present):
            raise SafetyError(
                f"{device.name} is {with_article(self.present.model)}, but the snapshot is of "
                f"{with_article(saved.model)}: its {differences[0].name} differs. "
                "A snapshot is restored only to the same model."
            )
        self._check_names()
        self.pending = [
            section
            for section in in_order(saved.sections)
            if section not in self.present.sections and self._settings.can_select(section)
        ]
        self.changes: dict[str, Section] = {}
        self.held_back: list[str] = []
        self.adjusted: list[str] = []
        self.unreachable: list[str] = []
        self._plan()

    @property
    def has_work(self) -> bool:
        """Whether anything differs, or has yet to be compared."""
        return bool(self.changes or self.pending)

    @property
    def differences(self) -> list[Difference]:
        """The changes, each from its present value to the snapshot's."""
        name, present = self.device.name, self.present
        return [
            Difference(
                name, section, key, present.sections.get(section, {}).get(key), value, present.units[key]
            )
            for section, values in self.changes.items()
            for key, value in values.items()
        ]

    def _check_names(self) -> None:
        """Only settings may stand in the file, so that no edit can make a restore switch on."""
        device, saved = self.device, self.saved
        possible = self._settings.selectable(saved.sections.get("settings"))
        for section, values in saved.sections.items():
            fields = [device.field(name) for name in self._settings.names(kind_of(section))]
            known = {name for field in fields for name in (field.name, field.also) if name}
            if self._settings.can_select(section) and section not in possible:
                raise error_at(saved, section, "", f"{device.name} has no {section.replace('.', ' ')}.")
            for name in values:
                if name not in known:
                    message = f"{name[:100]!r} is not a setting of the {saved.series} in this section."
                    raise error_at(saved, section, name, message + did_you_mean(name, known))

    def _plan(self) -> None:
        self.changes, self.held_back, self.unreachable, self.adjusted = {}, [], [], []
        for section in in_order(self.saved.sections):
            wanted, present = self.saved.sections[section], self.present.sections.get(section, {})
            if section == "communication" and not present:
                self.held_back.append("the CANopen parameters, which only a canopen link reaches")
            elif section in self.pending:
                for name, value in wanted.items():
                    self._check_range(section, name, value)
            elif values := self._plan_section(section, wanted, present):
                self.changes[section] = values
        if self.has_work:
            require_off(self.device, "a restore")

    def _plan_section(self, section: str, wanted: Section, present: Section) -> Section:
        for name, value in changes(self.device, wanted, present).items():
            self._check_range(section, name, value)
        values, remarks = writable_changes(self.device, wanted, present)
        for name, remark in remarks.items():
            (self.adjusted if name in values else self.held_back).append(place_of(section, remark))
        return {
            name: value
            for name, value in values.items()
            if self._is_to_be_written(section, name, value, name in present)
        }

    def _is_to_be_written(self, section: str, name: str, value: Value, was_read: bool) -> bool:
        device, field = self.device, self.device.field(name)
        place = place_of(section, name)
        # Such as a step that exists only once the restore has made the sequence longer.
        is_new = section not in self.present.sections and self._settings.can_select(section)
        if not ((was_read or is_new) and device.can_write(name)):
            self.unreachable.append(place)
        elif field.guard == "auto_on" and value and not self._auto_on:
            self.held_back.append(f"{place}, which lets the output come on by itself. --auto-on enables it")
        elif follows_node_id(field) and value != DEFAULT_ID and self.saved.node_id != self.present.node_id:
            self.held_back.append(f"{place}, since it belongs to node {self.saved.node_id} and could collide")
        else:
            self._check_limits(section, name, value)
            return True
        return False

    def _check_range(self, section: str, name: str, value: Value) -> None:
        """A value outside its range is a mistake in an edited file, unless a device has reported it."""
        field = self.device.field(name)
        is_reported = place_of(section, name) in self.saved.out_of_range or may_be_reported(field, value)
        try:
            if self.device.can_write(name) and not is_reported:
                field.check(plain_value(self.device, name, value))
        except InputError as error:
            raise error_at(self.saved, section, name, f"{self.device.name}: {error}") from None

    def _check_limits(self, section: str, name: str, value: Value) -> None:
        try:
            self.device.check(**{name: plain_value(self.device, name, value)})
        except InputError as error:
            raise error_at(self.saved, section, name, str(error)) from None

    def read_pending(self, progress: Progress = quiet) -> None:
        """Read the pending sections, which takes control, and complete the plan. Settings stay as they are.

        Args:
            progress: Told what is being done.
        """
        found = taking.read_selected(self.device, self.pending, progress, beside=self._beside)
        taking.add_sections(self.present, self.device, found)
        self.pending = []
        self._plan()

    def write(self, progress: Progress = quiet) -> None:
        """Write the changes, and then read everything back.

        Args:
            progress: Told what is being done.
        """
        if self.pending:
            self.read_pending(progress)
        if not self.changes:
            return
        device, settings = self.device, self._settings
        pages = [section for section in self.changes if "." in section]
        require_off(device, "a restore")
        with in_control(device):
            for section in settings.sections:
                if section in self.changes and section != "communication":
                    settings.write(section, self.changes[section])
            if pages:
                with taking.selecting(device, pages, taking.take(device), self._beside):
                    for number, section in enumerate(pages):
                        progress(f"Writing {device.name}, {section.replace('.', ' ')}", number / len(pages))
                        settings.select(section)
                        settings.write(section, self.changes[section])
            if "communication" in self.changes:
                _write_communication(device, self.changes["communication"])
            self._read_back(progress)

    def store(self) -> None:
        """Have the device keep its settings for the next power-on."""
        self._settings.store()

    def _read_back(self, progress: Progress) -> None:
        """A later write may have moved an earlier one, or a value that needed no writing."""
        device = self.device
        now = taking.take(device, progress=progress)
        rest = self.changes.keys() - now.sections.keys()
        found = now.sections | taking.read_selected(device, rest, progress, now, self._beside)
        wrong = []
        for section in in_order(found.keys() & self.saved.sections.keys()):
            before = self.present.sections.get(section, {})
            expected = {name: before[name] for name in self.saved.sections[section] if name in before}
            expected |= self.changes.get(section, {})
            wrong += [
                f"{place_of(section, name)} = {found[section].get(name)}, not {value}"
                for name, value in changes(device, expected, found[section]).items()
            ]
        if device.peek("output"):
            wrong.insert(0, "output = on, which the restore did not cause")
        if wrong:
            raise UnconfirmedError(f"{device.name} reads back {listed(wrong)}.")


def _write_communication(device: Device, values: Mapping[str, Value]) -> None:
    """CANopen's own parameters, which take an order that is the same for every vendor."""
    from canopen_node.host.configuring import write_parameters
    from canopen_node.host.link import link_of

    wanted = {}
    for name, value in values.items():
        item = device.model.objects.object_of(name)
        wanted[item.number, item.subindex or 0] = item.encode({name: plain_value(device, name, value)})
    with device.locked():
        write_parameters(link_of(device), wanted)
