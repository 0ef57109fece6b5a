"""Kniel's series and models."""

from pathlib import Path

from fieldbus.objects.vendors import Catalogue

CATALOGUE = Catalogue(Path(__file__).with_name("catalogue.toml"))
POWER_UNITS: dict[str, int] = CATALOGUE.protocols["canopen"]["power_units"]
