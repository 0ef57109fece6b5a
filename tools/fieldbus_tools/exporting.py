"""Gathers every package's files for a plant, and writes all of them or none."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from fieldbus.errors import InputError
from fieldbus.files import StrPath, when_unlocked, write_files
from fieldbus.findings import Finding, raise_first_error
from fieldbus.plant.model import PlantFile
from fieldbus.plant.protocol import protocols
from fieldbus.plant.reader import read_plant
from fieldbus.tomlfile import TomlFile
from fieldbus_tools import modbus_map
from fieldbus_tools.checking import check_buses, read_named_file, reader_of

log = logging.getLogger("fieldbus")


@dataclass(frozen=True)
class Conversion:
    """The result of ``convert``.

    Attributes:
        files: The files that were written.
        not_kept: In words, each thing of the source that they do not hold.
    """

    files: list[Path]
    not_kept: list[str]


def convert(source: StrPath, to: str, folder: StrPath = "out", *, node_id: int | None = None) -> Conversion:
    """Write a node's description in another format, as ``fieldbus export FILE --to FORMAT`` does.

    Whatever the new file cannot hold is also a warning to the logger ``fieldbus``.

    Args:
        source: An EDS, DCF, XDD or XDC file. It is never replaced.
        to: ``eds``, ``xdd``, ``dcf`` or ``dbc``.
        folder: Where to write. The new file has the name of the source, with the suffix of its format.
        node_id: The node's ID, which a DCF or a DBC needs. A DCF as the source has its own.

    Returns:
        The file that was written, and what it does not hold.

    Raises:
        InputError: The source cannot be read or converted, the node ID is missing, or the file cannot be written.
    """
    path = Path(source)
    if (reader := reader_of(path, read_named_file(path))) is None:
        raise InputError(
            "only the EDS, DCF or XDD of one node can be converted. For a plant, leave --to out.", path
        )
    files, not_kept = reader.convert_file(path, to.lower(), node_id)
    written = _write(files, Path(folder), [path])
    for what in not_kept:
        log.warning("%s does not hold %s.", ", ".join(files), what)
    return Conversion(written, not_kept)


def export(
    source: StrPath | PlantFile = "plant.toml",
    folder: StrPath = "out",
    *,
    node_id: int | None = None,
    to: str | None = None,
) -> list[Path]:
    """Write the files that other tools load, as ``fieldbus export`` does. Nothing is written unless all can be.

    Warnings go to the logger ``fieldbus``.

    Args:
        source: A plant file, or a loaded plant, whose file is read again. It can also be the EDS, DCF or XDD
            of one node, which gives that node's DBC.
        folder: Where to write. It is created if needed, and files of the same names are replaced.
        node_id: The node ID of the device that a description file describes. A DCF has its own.
        to: Convert a description file to this format, as ``convert`` does.

    Returns:
        The files that were written.

    Raises:
        InputError: The source cannot be read, has an error or has nothing to export, or a file cannot be written.
    """
    path, folder = source.path if isinstance(source, PlantFile) else Path(source), Path(folder)
    if to is not None:
        return convert(path, to, folder, node_id=node_id).files
    data = read_named_file(path)
    reader = reader_of(path, data)
    if reader is not None:
        return _write(reader.export_file(path, node_id), folder, [path])
    if node_id is not None:
        raise InputError("a plant gives its own node IDs. Leave the node ID out.", path)
    plant, findings = read_plant(TomlFile(path, data=data))
    _require_no_error(findings)
    _require_no_error(check_buses(plant))
    files = {name: data for protocol in protocols() for name, data in protocol.export(plant, folder).items()}
    files |= _register_map(plant)
    if not files:
        raise InputError(
            "there is nothing to export: no device has a model, or a description file that can be read.",
            path,
        )
    entries = (*plant.buses.values(), *plant.devices.values())
    return _write(files, folder, [path, *(file for entry in entries for file in entry.files.values())])


def _register_map(plant: PlantFile) -> dict[str, bytes]:
    """A device whose registers are not its own is left out, so that the map never has an address twice."""
    blocks = modbus_map.blocks_of(plant.devices.values())
    conflicts = modbus_map.conflicts(blocks)
    _require_no_error(list(conflicts.values()))
    placed = [block for block in blocks if block.entry.name not in conflicts]
    return {modbus_map.FILE_NAME: modbus_map.register_map(placed)} if blocks else {}


def _require_no_error(findings: list[Finding]) -> None:
    """The warnings come first, since one may explain an error."""
    for finding in findings:
        if finding.severity == "warning":
            log.warning("%s:%d: %s", finding.path, finding.line, finding.message)
    raise_first_error(findings)


def _write(files: Mapping[str, bytes], folder: Path, inputs: Iterable[Path]) -> list[Path]:
    contents = {folder / name: data for name, data in files.items()}
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError("this is a file. Give a folder to write to.", folder)
        sources = {_identity(path) for path in inputs if path.exists()}
        for path, data in contents.items():
            if not path.is_file():
                continue
            _require_writable(path)
            if _identity(path) in sources and path.read_bytes() != data:
                raise InputError(
                    "this is an input, and the export would replace it. Give another folder.", path
                )
    except OSError as error:
        raise InputError(f"cannot write there: {error.strerror}.", folder) from error
    write_files(contents)
    return list(contents)


def _identity(path: Path) -> object:
    status = path.stat()
    # Some network drives on Windows number every file 0.
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def _require_writable(path: Path) -> None:
    """Windows cannot replace a file that is open in Excel. Say so before any file is touched."""
    try:
        when_unlocked(lambda: path.open("r+b")).close()
    except PermissionError as error:
        raise InputError(
            "cannot write the file: it is read-only, or open in another program.", path
        ) from error
