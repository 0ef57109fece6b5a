"""A VE3PUID's settings: its banks and the steps of its sequence, which its CONFIG mode blocks."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from fieldbus.device.settings import Settings, kind_of, number_of
from fieldbus.kniel.operations import Banks
from fieldbus.objects.field import Value


class Ve3puidSettings(Settings):
    selectors = {"bank": "bank", "step": "sequence_step"}  # noqa: RUF012
    modes = ("operation_mode",)

    def visible(self) -> list[str]:
        active = [f"bank.{self.device.get('bank')}"] if self.device.can_read("bank") else []
        return [*self.sections, *active]

    def selectable(self, settings: Mapping[str, Value] | None = None) -> list[str]:
        """Only the steps that the sequence uses exist."""
        sections = super().selectable()
        count = (settings or {}).get("sequence_steps", self.device.peek("sequence_steps"))
        if type(count) is not int:
            return sections
        return [section for section in sections if kind_of(section) != "step" or number_of(section) < count]

    def write(self, section: str, values: Mapping[str, Value]) -> None:
        if kind_of(section) == "bank":
            Banks(self.device).write(None, **values)
        else:
            super().write(section, values)

    def blocking_modes(self, names: Collection[str]) -> dict[str, tuple[Value, Value]]:
        is_blocked = self._needs(names, "not_config") and self.device.peek("operation_mode") == "CONFIG"
        return {"operation_mode": ("CONFIG", "STANDARD")} if is_blocked else {}

    @property
    def needs_storing(self) -> bool:
        return Banks(self.device).available

    def store(self) -> None:
        Banks(self.device).save()
