"""The files that a command is to write."""

from __future__ import annotations

import os
from pathlib import Path

from fieldbus.errors import InputError
from fieldbus.files import is_folder


def check_output(path: Path | None, *inputs: Path) -> None:
    """Refuse, before the work begins, a file that cannot be written or that is one of the inputs."""
    if path is None:
        return
    if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises for a name that is too long)
        raise InputError("cannot write the file: this is a folder.", path)
    folder = next(filter(os.path.exists, path.absolute().parents), path)
    if not (is_folder(folder) and os.access(folder, os.W_OK)):
        raise InputError(f"cannot write the file: {folder} is not a folder that you may write to.", path)
    if any(path.resolve() == other.resolve() for other in inputs):
        raise InputError("this command also reads or writes that file. Give another name.", path)
