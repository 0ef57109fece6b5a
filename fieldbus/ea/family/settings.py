"""The settings of EA's devices: a supply's limits, profiles and function, and a load's modes and levels."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from fieldbus.device.settings import Section, Settings, kind_of, number_of
from fieldbus.ea.family.psi_operations import FunctionManager, Profiles
from fieldbus.objects.field import Value


class SupplySettings(Settings):
    sections = ("settings", "function")
    locked = ("function",)
    selectors = {"profile": "profile"}  # noqa: RUF012
    overwriting = ("profile",)
    modes = ("operation_mode",)

    def numbers(self, kind: str) -> range:
        """Profile 0 is the factory's."""
        return super().numbers(kind)[1:]

    def can_select(self, section: str) -> bool:
        if section == "function":
            return FunctionManager(self.device).available
        return super().can_select(section)

    def select(self, section: str) -> None:
        if section == "function":
            self.device.set(function_transfer=True)
        else:
            Profiles(self.device).load(number_of(section))

    def deselect(self, sections: Collection[str], selection: Mapping[str, Value]) -> None:
        if "function" in sections:
            self.device.set(function_transfer=False)
        if selection:
            Profiles(self.device).load(int(selection["profile"]))

    def write(self, section: str, values: Mapping[str, Value]) -> None:
        if section == "function":
            FunctionManager(self.device)._store(values)
            return
        super().write(section, values)
        if kind_of(section) == "profile":
            Profiles(self.device).save(number_of(section))

    def _write_values(self, values: Mapping[str, Value]) -> None:
        """First what widens a limit, then the values between the limits, and then what narrows one."""
        limits = [name for name in values if name.endswith(("_limit_high", "_limit_low", "ovp_threshold"))]
        present = self.device.read(*limits) if limits else {}
        widening = [name for name in limits if (values[name] < present[name]) == name.endswith("_low")]
        narrowing = [name for name in limits if name not in widening]
        for names in (widening, [name for name in values if name not in limits], narrowing):
            super()._write_values({name: values[name] for name in names})


def _is_of_ab_operation(name: str) -> bool:
    return name.startswith("pulse_") or name == "rise_time"


class LoadSettings(Settings):
    sections = ("settings",)
    modes = ("regulation_mode", "level_mode")

    def blocking_modes(self, names: Collection[str]) -> dict[str, tuple[Value, Value]]:
        peek = self.device.peek
        modes: dict[str, tuple[Value, Value]] = {}
        if self._needs(names, "cv_mode") and (mode := peek("regulation_mode")) in ("CC", "CP", "CR1", "CR2"):
            if peek("level_mode") == "battery":  # the battery test has no CV
                modes["level_mode"] = ("battery", "A")
            modes["regulation_mode"] = (mode, "CV")
        if any(map(_is_of_ab_operation, names)) and (mode := peek("level_mode")) in ("A", "B", "battery"):
            modes["level_mode"] = (mode, "AB")
        return modes

    def _write_values(self, values: Mapping[str, Value]) -> None:
        """The values of A/B operation go in one request, which keeps HIGH above LOW at every step."""
        pulse = {name: value for name, value in values.items() if _is_of_ab_operation(name)}
        super()._write_values({name: value for name, value in values.items() if name not in pulse})
        super()._write_values(pulse)

    def make_writable(self, values: Section, present: Mapping[str, Value]) -> dict[str, str]:
        """A load may hold equal levels, as it does when new, but takes only a HIGH that is above LOW."""
        remarks = {}
        for high in (name for name in present if name.startswith("pulse_a_")):
            field, low, coming = self.device.field(high), high.replace("_a_", "_b_"), {**present, **values}
            if field.type != "percent" or low not in present or not {high, low} & values.keys():
                continue
            top, bottom = (float(field.quantise(coming[name])) for name in (high, low))
            step = field.factor + 2 * self.device.link.resolution(field)
            rule = f"{high} must stay above {low}"
            if top == bottom:
                name, value = (low, top - step) if top >= step else (high, top + step)
                values[name] = value
                remarks[name] = (
                    f"{name} = {field.show(top)} cannot be written, so {field.show(value)} is written "
                    f"instead. {rule}"
                )
            elif top < bottom:
                for name in sorted({high, low} & values.keys()):
                    remarks[name] = f"{name} = {field.show(values.pop(name))}, since {rule}"
        return remarks
