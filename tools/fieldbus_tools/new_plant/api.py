"""``init``: write a first plant file, and never over a file that exists."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

from fieldbus.errors import InputError
from fieldbus.files import StrPath, is_file, write_files
from fieldbus.findings import Finding
from fieldbus_tools.examples import examples_folder


@dataclass(frozen=True)
class InitResult:
    """What ``init`` did.

    Attributes:
        written: The new files.
        kept: The files that existed already, and are unchanged.
        findings: For a device list, each assumption and each warning, with its row.
    """

    written: tuple[Path, ...]
    kept: tuple[Path, ...] = ()
    findings: tuple[Finding, ...] = ()


def init(
    plant: StrPath = "plant.toml", *, examples: bool = False, device_list: StrPath | None = None
) -> InitResult:
    """Write a plant file. No file is overwritten.

    Args:
        plant: The file to write.
        examples: Also write the files that the docs use, into the folder ``examples`` beside the plant file.
        device_list: A CSV or .xlsx file with one device in each row. Its headings are the keys of a plant file.
            Without it, the plant file is a commented template with one simulated supply.

    Returns:
        The files that were written and those that were kept.

    Raises:
        InputError: A cell of the list is wrong, a file cannot be written, or the plant file exists. With
            ``examples`` and no list, a plant file that exists is only kept. After an error nothing is written.
    """
    path = Path(plant)
    findings: list[Finding] = []
    if os.path.lexists(path) and (device_list or not examples):
        raise InputError("this file exists, and init overwrites nothing. Name another with -p.", path)
    if device_list is None:
        contents = {path: Path(__file__).with_name("template.toml").read_bytes()}
    else:
        from fieldbus_tools.new_plant.device_list import plant_from_list

        text, findings = plant_from_list(Path(device_list), path)
        contents = {path: text.encode()}
    for source in sorted(examples_folder().iterdir()) if examples else ():
        if is_file(source):
            contents.setdefault(path.parent / "examples" / source.name, source.read_bytes())
    kept = tuple(filter(os.path.lexists, contents))
    new = {target: data for target, data in contents.items() if target not in kept}
    write_files(new)
    return InitResult(tuple(new), kept, tuple(findings))
