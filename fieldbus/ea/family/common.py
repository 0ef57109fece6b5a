"""What EA's supplies and loads have in common: identification, the alarm buffer and Auto ON."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Mapping
from typing import Any

from fieldbus.device.access import Access
from fieldbus.device.family import Family
from fieldbus.device.guards import CONSENT
from fieldbus.device.identify import Identifier
from fieldbus.device.rules import Values
from fieldbus.ea.codes import decode_alarms
from fieldbus.errors import InputError, NoAnswerError, NotSupportedError, SafetyError, with_article
from fieldbus.objects.alarm import Alarm
from fieldbus.objects.catalogue import Model, find_model, has_own_list, reported_model
from fieldbus.objects.field import Nominal
from fieldbus.objects.model import DeviceObject

_PSI_800_R, _PSI_800_R_CLASS = "PSI 800 R", 4


class EaIdentifier(Identifier):
    def _model_of_type(self, name: str) -> Model:
        if re.match(r"(EA-?)?\s*PS\s*2\d{3}", name, re.IGNORECASE):
            raise NotSupportedError(
                f"{self._label} is {with_article(repr(name))}. The PS 2000 B is not supported: its objects have other "
                "meanings, so every value would be wrong."
            )
        planned = self._expected.model
        if (planned and has_own_list(planned)) or not self._is_psi_800_r(name):
            return super()._model_of_type(name)
        try:
            return Model(name, reported_model(name).nominal, self._objects)
        except InputError:
            return Model(name or _PSI_800_R, Nominal(), self._objects)

    def _is_psi_800_r(self, name: str) -> bool:
        """A PSI 800 R may give its type as that of a PS 8000. Its class settles it, and a refusal means nothing.

        Where the link cannot read the class, the model in the plant file or the URL settles it.
        """
        self._use(find_model(_PSI_800_R).series_list)
        if not self._link.can_read(*self._objects.places("device_class")[0]):
            planned = self._expected.model
            return bool(planned and planned.series == _PSI_800_R and re.match(r"PS8\d", name))
        with contextlib.suppress(NoAnswerError):  # the next read shows whether the device has gone
            return self._ask("device_class", may_refuse=True) == _PSI_800_R_CLASS
        return False

    def _linked_units(self) -> tuple[int, int] | None:
        if "system_link_role" not in self._objects:
            return super()._linked_units()
        role = self._ask("system_link_role", may_refuse=True)
        if role == "master":
            return int(self._ask("system_link_series") or 1), int(self._ask("system_link_parallel") or 1)
        return self._expected.system_link if role is None else (1, 1)

    def _name_of(self, model: Model) -> str:
        is_misnamed = model.series == _PSI_800_R and not model.name.endswith("R")
        return f"{model.series} that calls itself {model.name}" if is_misnamed else model.name


class EaFamily(Family):
    identifier = EaIdentifier
    default_link = "ea+serial"

    def check_request(self, access: Access, values: Values, consent: bool) -> None:
        super().check_request(access, values, consent)
        if consent or "acknowledge_alarms" not in values or "output" in values:
            return
        if access.peek("auto_on_armed") and access.peek("output") is False:
            raise SafetyError(
                f"{access.label}: Auto ON is enabled, so the output may come on once its alarm is "
                f"acknowledged. Switch the output off first, or give {CONSENT}."
            )

    def check_reset(self, access: Access, consent: bool) -> None:
        raise NotSupportedError(f"{access.label}: the {access.model.series} has no reset.")

    def alarms_in(self, item: DeviceObject, values: Values) -> list[Alarm]:
        if item.fields[0].type == "bool":
            return super().alarms_in(item, values)
        return decode_alarms(bytes(field.to_raw(values[field.name]) for field in item.fields))

    def linked_units(self, read: Callable[..., Mapping[str, Any]]) -> tuple[int, int] | None:
        link = read("system_link_role", "system_link_series", "system_link_parallel")
        if link.get("system_link_role") != "master":
            return None
        return link["system_link_series"] or 1, link["system_link_parallel"] or 1
