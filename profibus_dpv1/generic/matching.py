"""Finding the GSD file and the modules of a slave that a scan has found."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import gsd
from fieldbus.errors import InputError
from fieldbus.files import read_text
from fieldbus.plant.scans import FoundDevice, Keys
from gsd.configuration import default_modules, fixed_presets, module_key
from profibus_dpv1.generic.choice import modules_in
from profibus_dpv1.generic.importer import model_of
from profibus_dpv1.sheets import spaced_hex

_IDENT = re.compile(
    r"^[ \t]*Ident_Number\s*=\s*(?:0x([0-9a-f]{1,8})|([0-9]{1,9}))", re.IGNORECASE | re.MULTILINE
)
_LARGEST_FILE = 16 * 2**20
_ENGLISH = (".gse", ".gsd")


def files_by_ident(paths: Iterable[Path]) -> dict[int, list[Path]]:
    """Only the ident number is read, since a folder may hold thousands of files. One without is left out."""
    files: dict[int, list[Path]] = {}
    for path in paths:
        with contextlib.suppress(InputError):
            if match := _IDENT.search(read_text(path, _LARGEST_FILE)):
                files.setdefault(int(match[1], 16) if match[1] else int(match[2]), []).append(path)
    return files


def described(keys: Keys, paths: Sequence[Path], config: bytes) -> FoundDevice:
    """The slave with the best of its files: one that has its modules, in English, of the latest revision."""
    candidates, errors = [], []
    for path in paths:
        try:
            file = gsd.load(path)
        except InputError as error:
            errors.append(error)
        else:
            modules = modules_in(file, config) if config else None
            rank = (bool(modules), path.suffix.lower() in _ENGLISH, file.gsd_revision, file.revision)
            candidates.append((rank, file, path, modules))
    if not candidates:
        raise errors[0]
    _, file, path, modules = max(candidates, key=lambda each: each[0])
    chosen = (modules or [])[len(fixed_presets(file)) :]
    is_fixed = not file.modular and modules == default_modules(file)
    names = [] if is_fixed else [module_key(file, module) for module in chosen]
    notes = [_doubt(file, chosen, config, is_known=bool(modules))] if not is_fixed else []
    if others := [each.name for each in paths if each != path]:
        notes.append(f"{path.name} was taken. The same ident number is in {', '.join(others[:5])}.")
    model = model_of(file, {"modules": names}, may_pick=True)
    description = {"gsd": path, **({"modules": names} if names else {})}
    return FoundDevice(keys, model, note=" ".join(filter(None, notes)), description=description)


def _doubt(file: gsd.Gsd, modules: Sequence[gsd.Module], config: bytes, *, is_known: bool) -> str:
    if not is_known:
        found = f"the identifier bytes {spaced_hex(config)}, which its file lacks" if config else "no modules"
        return f"It reports {found}. Add 'modules' from the rack."
    slots = [
        str(slot)
        for slot, module in enumerate(modules, 1)
        if any(other.config == module.config and other.name != module.name for other in file.modules)
    ]
    if not slots:
        return ""
    return f"Other modules have the same identifier bytes as that of slot {', '.join(slots)}. Compare with the rack."
