"""The models. Every program that uses the toolkit loads this module, so it imports nothing else."""

from pathlib import Path

from fieldbus import Catalogue

CATALOGUE = Catalogue(Path(__file__).with_name("catalogue.toml"))
