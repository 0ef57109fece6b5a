"""The family of EA's supplies."""

from __future__ import annotations

from fieldbus.device.access import Access
from fieldbus.device.rules import Values
from fieldbus.ea.family.common import EaFamily
from fieldbus.ea.family.playback import SupplyPlayback
from fieldbus.ea.family.psi_operations import FunctionManager, Presets, Profiles, check_function
from fieldbus.ea.family.settings import SupplySettings
from fieldbus.errors import DeviceError, UnconfirmedError
from fieldbus.objects.catalogue import Model
from fieldbus.virtual.base import Clock, VirtualDevice


class EaSupply(EaFamily):
    settings = SupplySettings
    operations = {"profiles": Profiles, "presets": Presets, "function": FunctionManager}  # noqa: RUF012
    playback = SupplyPlayback

    def check_before_switching_on(self, access: Access) -> None:
        super().check_before_switching_on(access)
        if access.peek("function_manager"):
            check_function(access)

    def advice(self, access: Access, error: DeviceError, step: Values, request: Values) -> str:
        source = access.source(next(iter(step)))
        is_doubtful = access.model.series == "PS 8000" and isinstance(error, UnconfirmedError)
        if not (is_doubtful and source and source.name == "momentary_set_values"):
            return ""
        return (
            f"This link can read the value back only from {source.label}, which the PS 8000's manual calls "
            '"set values of ext.". That object may not follow remote writes, so check the value on the display.'
        )

    def virtual_device(
        self, model: Model, clock: Clock, serial_number: int, system_link: tuple[int, int] | None
    ) -> VirtualDevice:
        from fieldbus.ea.virtual.supply import VirtualSupply

        # A device states its own resistance range, so a simulated one may choose one that the catalogue lacks.
        nominal = model.nominal
        if "nominal_resistance" in model.series_list and nominal.resistance is None:
            model = model.rated(
                resistance=float(f"{10 * (nominal.voltage or 1) / (nominal.current or 1):.4g}")
            )
        supply = VirtualSupply(model, clock, serial_number)
        if system_link:
            supply.join_system_link(*system_link)
        return supply
