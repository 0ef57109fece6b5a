"""One node's EDS, DCF, XDD or XDC in another format, built in memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from eds_dbc.dictionary.from_objects import commissioned
from eds_dbc.dictionary.losses import losses, some_of
from eds_dbc.dictionary.model import Commissioning, Dictionary
from eds_dbc.eds.ini import parse_ini
from eds_dbc.eds.unread import Unread, unread_of
from eds_dbc.eds.writer import EdsStyle, write_eds
from eds_dbc.reading import file_format, parse_dictionary, read_dictionary
from eds_dbc.report import Report
from eds_dbc.xdd.writer import XddWriter
from fieldbus.errors import InputError
from fieldbus.files import StrPath, decode_text, read_bytes
from fieldbus.plant.export_names import file_stem

FORMATS = ("eds", "xdd", "dcf", "dbc")

_NOT_IN_DBC = (
    "whatever does not describe a frame, such as defaults, access types, texts and PDOs that are off"
)


def convert_file(path: StrPath, to: str, node_id: int | None = None) -> tuple[dict[str, bytes], list[str]]:
    """Return the converted file under its name, and a text for each thing in the source that it cannot hold."""
    if to not in FORMATS:
        raise InputError(f"a node's description converts to {', '.join(FORMATS)}, not to {to!r}.", path)
    data = read_bytes(path)
    if (kind := file_format(path, data)) == "dbc":
        raise InputError("a DBC cannot be converted. Give a node's EDS, DCF or XDD.", path)
    source, stem = read_dictionary(path), Path(path).stem
    if not source.objects:
        raise InputError("the file describes no CANopen object. 'fieldbus check' lists its faults.", path)
    name = f"{file_stem(stem)}.{to}"
    if to == "dbc":
        from eds_dbc.dbc.bus import node_database
        from eds_dbc.dbc.writer import write_dbc

        return {name: write_dbc(node_database(source, stem, _node_id(source, node_id)))}, [_NOT_IN_DBC]
    text = "" if kind == "xdd" else decode_text(data, path)
    sections = parse_ini(text, Report(name))
    kept = Unread() if to == "xdd" else unread_of(sections, for_eds=to == "eds")
    if to == "xdd":
        content = XddWriter(source).write(name)
    else:
        node = _for_node(source, node_id, stem) if to == "dcf" else replace(source, commissioning=None)
        content = write_eds(node, name, _style_of(source, text, kept) if text else EdsStyle())
    lost = losses(source, parse_dictionary(name, content, Report(name)), has_remarks=to != "xdd" and not text)
    return {name: content}, [*lost, *_left_out(unread_of(sections), kept)]


def _node_id(source: Dictionary, wanted: int | None) -> int:
    if wanted is not None and source.node_id not in (None, wanted):
        raise InputError(
            f"the file configures node {source.node_id}, so its CAN IDs do not fit node {wanted}. "
            "Leave the node ID out, or give the device's EDS.",
            source.path,
        )
    node_id = source.node_id if wanted is None else wanted
    if node_id is None or not 1 <= node_id <= 127:
        raise InputError(
            "the CAN IDs depend on a node ID of 1 to 127. Give one, as in --node-id 5.", source.path
        )
    return node_id


def _for_node(source: Dictionary, node_id: int | None, name: str) -> Dictionary:
    node = replace(source.commissioning or Commissioning(node_name=name), node_id=_node_id(source, node_id))
    return replace(source, commissioning=node) if source.node_id else commissioned(source, node)


def _style_of(source: Dictionary, text: str, kept: Unread) -> EdsStyle:
    """The style of an EDS or DCF. A tool that has read the source then reads the copy too."""
    lines = text.split("\n")
    reals = [
        lines[line - 1].lower()
        for entry in source.entries()
        if entry.type.kind == "real"
        for line in entry.lines.values()
    ]
    return EdsStyle(
        has_extra_keys=True, has_decimal_reals=not any("0x" in line for line in reals), unread=kept
    )


def _left_out(unread: Unread, kept: Unread) -> Iterator[str]:
    sections = [f"[{name}]" for name, keys in unread.sections.items() if keys and name not in kept.sections]
    if sections:
        yield f"the sections {some_of(sections)}"
    keys = {
        key: None
        for name, stated in unread.keys.items()
        for key, text in stated.items()
        if text != "0" and name != "fileinfo" and key not in kept.keys.get(name, ())
    }
    if keys:
        yield f"the keys {some_of(list(keys))}"
