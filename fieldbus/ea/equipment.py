"""The plant keys that say how an EA device is equipped: ``firmware``, ``card``, ``analog`` and ``system_link``."""

from __future__ import annotations

import re
from typing import Any

from fieldbus.objects.catalogue import Model, listed_cards
from fieldbus.plant.model import PlantDevice
from fieldbus.tomlfile import Table

_ANALOG_SIGNALS = ("voltage", "current", "power", "voltage_set", "current_set", "power_set")


def read_equipment(table: Table) -> dict[str, Any]:
    """The keys of one device. ``analog`` is None without an IF-A1, and else its windows by field name."""
    return {"firmware": _firmware(table), "card": table.get("card", str), "analog": _analog(table)}


def check_equipment(device: PlantDevice, model: Model) -> None:
    """Report a card or a System Link that the device's series does not have."""
    table, objects, card = device.source, model.objects, device.card
    lacks = f"{device.name}: the {model.series} has no"
    if card is not None and card.upper() not in objects.cards:
        table.report("card", f"{lacks} {card} card. It takes: {', '.join(listed_cards(model)) or 'none'}.")
    if device.analog is not None and "IF-A1" not in objects.cards:
        table.report("analog", f"{lacks} IF-A1 card. Remove 'analog'.")
    for key, fitted in (("card", card and card.upper()), ("analog", device.analog is not None and "IF-A1")):
        if fitted in objects.cards and fitted not in (listed := listed_cards(model)):
            message = f"{device.name}: the manuals name only {', '.join(listed)} for the {model.series}."
            table.report(key, f"{message} Check that the {fitted} fits this device.", "warning")
    if device.system_link and "system_link_role" not in objects:
        table.report("system_link", f"{lacks} System Link. Remove 'system_link'.")


def _analog(table: Table) -> dict[str, tuple[float, float]] | None:
    if not isinstance(table.any("analog"), dict):
        return {} if table.flag("analog") else None
    windows, result = table.table("analog"), {}
    for name in _ANALOG_SIGNALS:
        window = windows.get(name, list)
        if window is None:
            continue
        highest_start = 4 if name.endswith("_set") else 9
        is_pair = len(window) == 2 and all(type(volts) in (int, float) for volts in window)
        if is_pair and 0 <= window[0] <= highest_start and 4 <= window[1] <= 10 and window[0] < window[1]:
            result[name] = (float(window[0]), float(window[1]))
        else:
            windows.report(
                name,
                f"the window of {name} must be [from, to]. 'from' is 0 to {highest_start} V, and 'to' "
                "is 4 to 10 V.",
            )
    windows.finish()
    return result


def _firmware(table: Table) -> float | None:
    text = table.any("firmware")
    match = re.match(r"\s*[Vv]?(\d{1,3}\.\d{1,3})", str(text))
    if text is not None and match is None:
        table.report("firmware", 'firmware is a version, such as "3.14".')
    return float(match[1]) if match else None
