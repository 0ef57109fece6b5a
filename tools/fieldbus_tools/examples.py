"""The example files that the docs use."""

from __future__ import annotations

from pathlib import Path


def examples_folder() -> Path:
    """A wheel has the examples inside this package. A clone has them at its top."""
    packaged = Path(__file__).with_name("example_files")
    return packaged if packaged.is_dir() else Path(__file__).parents[2] / "examples"
