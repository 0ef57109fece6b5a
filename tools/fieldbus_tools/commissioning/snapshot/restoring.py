"""Writing a snapshot back: the plan, the writes, and the read-back. It never switches on and never resets."""

from __future__ import annotations

from fieldbus import Device
from fieldbus.errors import InputError, SafetyError, UnconfirmedError, did_you_mean
from fieldbus.files import StrPath
from fieldbus.objects.field import Value
from fieldbus_tools.commissioning.control import in_control, require_off, require_writable
from fieldbus_tools.commissioning.progress import Progress, quiet
from fieldbus_tools.commissioning.snapshot import taking, writing
from fieldbus_tools.commissioning.snapshot.compare import Difference, model_differences
from fieldbus_tools.commissioning.snapshot.model import (
    DEFAULT_ID,
    PAGED,
    DeviceSnapshot,
    Section,
    follows_node_id,
    in_order,
    kind_of,
    listed,
    number_of,
    place_of,
    setting_names,
)
from fieldbus_tools.commissioning.snapshot.writable import may_be_reported, writable_changes
from fieldbus_tools.commissioning.traits import peek


class Restore:
    """The plan for one device, made by reading only. ``read_rest`` completes it and ``present``.

    ``auto_on`` allows settings that let the output come on by itself. ``beside`` says where the present
    settings are kept while banks and profiles are selected, as for ``take``.
    """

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
        require_writable(device)
        #: The device's state before any write.
        self.present = taking.take(device, progress=progress)
        if differences := model_differences(saved, self.present):
            raise SafetyError(
                f"{device.name} is a {self.present.model}, but the snapshot is of a {saved.model}: "
                f"its {differences[0].name} differs. A snapshot is restored only to the same model."
            )
        self._check_names()
        #: Sections that can be compared only by selecting them.
        self.pending = [
            section
            for section in in_order(saved.sections)
            if section not in self.present.sections and self._is_selectable(section)
        ]
        #: What will be written, by section.
        self.changes: dict[str, Section] = {}
        #: What is left as it is on purpose, and why.
        self.held_back: list[str] = []
        #: What the device reported but does not take, and the value that is written in its place.
        self.adjusted: list[str] = []
        #: What the link cannot read or write.
        self.unreachable: list[str] = []
        self._plan()

    @property
    def has_work(self) -> bool:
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

    def _is_selectable(self, section: str) -> bool:
        if section == "function":
            return self.device.function.available
        return kind_of(section) in PAGED and bool(taking.numbers(self.device, kind_of(section)))

    def _check_names(self) -> None:
        """Only settings may stand in the file, so that no edit can make a restore switch on."""
        device, saved = self.device, self.saved
        steps = saved.sections.get("settings", {}).get("sequence_steps", peek(device, "sequence_steps"))
        for section, values in saved.sections.items():
            kind = kind_of(section)
            fields = [device.field(name) for name in setting_names(device, kind)]
            known = {name for field in fields for name in (field.name, field.also) if name}
            if kind in PAGED and (numbers := taking.numbers(device, kind)):
                numbers = numbers[:steps] if kind == "step" and type(steps) is int else numbers
                if number_of(section) not in numbers:
                    raise saved.error(section, "", f"{device.name} has no {kind} {number_of(section)}.")
            for name in values:
                if name not in known:
                    message = f"{name[:100]!r} is no setting of a {saved.series} in this section."
                    raise saved.error(section, name, message + did_you_mean(name, known))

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
        for name, value in writing.changes(self.device, wanted, present).items():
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
        is_new_step = kind_of(section) == "step" and self._is_selectable(section)
        if not ((was_read or is_new_step) and device.can_write(name)):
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
                field.check(writing.plain_value(self.device, name, value))
        except InputError as error:
            raise self.saved.error(section, name, f"{self.device.name}: {error}") from None

    def _check_limits(self, section: str, name: str, value: Value) -> None:
        try:
            self.device.check(**{name: writing.plain_value(self.device, name, value)})
        except InputError as error:
            raise self.saved.error(section, name, str(error)) from None

    def read_rest(self, progress: Progress = quiet) -> None:
        """Read the pending sections, which takes control, and complete the plan. Settings stay as they are."""
        found = taking.read_selected(self.device, self.pending, progress, beside=self._beside)
        taking.add_sections(self.present, self.device, found)
        self.pending = []
        self._plan()

    def write(self, progress: Progress = quiet) -> None:
        """Write the changes, and then read everything back."""
        if self.pending:
            self.read_rest(progress)
        if not self.changes:
            return
        device, changes = self.device, self.changes
        pages = [section for section in changes if kind_of(section) in PAGED]
        require_off(device, "a restore")
        with in_control(device):
            writing.write_settings(device, changes.get("settings", {}))
            if "function" in changes:
                writing.write_function(device, changes["function"])
            if pages:
                with taking.selecting(device, pages, taking.take(device), self._beside):
                    for number, section in enumerate(pages):
                        progress(f"Writing {device.name}, {section.replace('.', ' ')}", number / len(pages))
                        self._write_page(section)
            if "communication" in changes:
                writing.write_communication(device, changes["communication"])
            self._read_back(progress)

    def _write_page(self, section: str) -> None:
        device, values = self.device, self.changes[section]
        taking.select(device, section)
        if kind_of(section) == "bank":
            device.banks.write(None, **values)
        else:
            writing.write_settings(device, values)
        if kind_of(section) == "profile":
            device.profiles.save(number_of(section))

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
                for name, value in writing.changes(device, expected, found[section]).items()
            ]
        if peek(device, "output"):
            wrong.insert(0, "output = on, which was not the restore's doing")
        if wrong:
            raise UnconfirmedError(f"{device.name} reads back {listed(wrong)}.")
