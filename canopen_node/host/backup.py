"""A node's entries for a backup: reading them all, the DCF that holds them, and what must not be written back."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping

from canopen_node import codec
from canopen_node.host.configuring import pdo_of, write_parameters
from canopen_node.host.link import CanopenLink
from eds_dbc.dictionary.entry_names import Place, snake_case
from eds_dbc.dictionary.model import Commissioning, Dictionary, Entry, resolve
from eds_dbc.dictionary.process_data import RPDO_MAPPINGS, is_command, mapped_place, process_data
from eds_dbc.eds.reader import parse_eds
from eds_dbc.eds.writer import EdsStyle, write_eds
from eds_dbc.reading import parse_dictionary
from eds_dbc.report import Report
from fieldbus.errors import DeviceError, InputError, LinkError
from fieldbus.files import StrPath, decode_text, read_bytes
from fieldbus.findings import raise_first_error

Data = dict[Place, bytes]

READ_ONLY = "it is read-only"
_NO_DOWNLOAD, NO_READ_ON_SCAN = 0x1, 0x2  # ObjFlags
#: The RPDOs of the predefined connection set, which a node may have although its file lacks them.
_USUAL_RPDO_MAPPINGS = range(0x1600, 0x1604)
_MAX_MAPPED = 64
_FROM_THE_EDS = re.compile(r"^[^']*\b(LowLimit|HighLimit|DefaultValue)\b")
_SDO_SERVERS = range(0x1200, 0x1280)


def read_entries(
    link: CanopenLink, dictionary: Dictionary, progress: Callable[[float], object]
) -> tuple[Data, dict[Place, str]]:
    """The bytes of every readable entry, and the reason for each that was not read. It only reads."""
    data, missed = Data(), {}
    entries = [entry for entry in dictionary.entries() if entry.readable and entry.index >= 0x1000]
    for number, entry in enumerate(entries):
        progress(number / len(entries))
        item = link.description.item(place := (entry.index, entry.subindex))
        if entry.flags & NO_READ_ON_SCAN or (item and item.clears_on_read):
            missed[place] = "its file marks it as not to be read"
            continue
        try:
            data[place] = link.retrying(link.read_entry, place)
        except DeviceError as error:
            missed[place] = error.meaning or "the node refuses it"
        except LinkError as error:
            link.reported("device_type")  # a node that is gone ends the backup
            cause = str(error).partition(link.description.label(place))[2] or str(error)
            missed[place] = cause.lstrip(": ").partition(". ")[0].rstrip(".")
    return data, missed


def with_values(dictionary: Dictionary, data: Mapping[Place, bytes], node: Commissioning) -> Dictionary:
    """A copy of a dictionary in which only the entries in ``data`` have a configured value."""

    def configured(entry: Entry) -> Entry:
        held = data.get((entry.index, entry.subindex))
        return dataclasses.replace(entry, value=None if held is None else entry.type.unpack(held))

    objects = {
        index: dataclasses.replace(
            holder, entries={subindex: configured(entry) for subindex, entry in holder.entries.items()}
        )
        for index, holder in dictionary.objects.items()
    }
    return dataclasses.replace(dictionary, objects=objects, commissioning=node)


def read_dcf(path: StrPath) -> Dictionary:
    """Read a DCF. Any error that could lose a value is raised. Faulty limits and defaults from its EDS are not."""
    report = Report(str(path))
    dcf = parse_dictionary(path, read_bytes(path), report)
    raise_first_error([finding for finding in report.findings if not _FROM_THE_EDS.search(finding.message)])
    if all(entry.value is None for entry in dcf.entries()):
        raise InputError(
            "the file holds no settings, because it has no ParameterValue. It may be an EDS and not a DCF.",
            path,
        )
    return dcf


def data_of(dcf: Dictionary, node_id: int) -> Data:
    """The bytes of each value that a DCF configures."""
    data = {}
    for entry in dcf.entries():
        try:
            if (value := resolve(entry.value, node_id)) is not None:
                data[entry.index, entry.subindex] = entry.type.pack(value)
        except InputError as error:
            raise InputError(f"{entry.name}: {error}", dcf.path, entry.value_line) from None
    return data


def dcf_content(dcf: Dictionary, data: Mapping[Place, bytes], file_name: str) -> tuple[bytes, list[Place]]:
    """The bytes of a DCF, and the entries whose value the format cannot hold. These are left without a value."""
    node = dcf.commissioning or Commissioning()
    style = EdsStyle(has_extra_keys=True, has_decimal_reals=True)  # as the canopen package reads them
    content = write_eds(dcf, file_name, style)
    parsed = parse_eds(decode_text(content, file_name), Report(file_name))
    kept, lost = Data(), []
    for entry in (entry for entry in dcf.entries() if entry.value is not None):
        again = parsed.entry(*(place := (entry.index, entry.subindex)))
        value = resolve(again.value, 0) if again else None
        with contextlib.suppress(InputError):  # such as a BOOLEAN that reads 255
            if value is not None and entry.type.pack(value) == _unpadded(entry, data[place]):
                kept[place] = entry.type.pack(value)
                continue
        if entry.writable or entry.value:
            lost.append(place)
    return write_eds(with_values(dcf, kept, node), file_name, style), lost


def _unpadded(entry: Entry, data: bytes) -> bytes:
    return entry.type.pack(entry.type.unpack(data)) if entry.type.kind == "text" else data


class WriteBackRules:
    """Which entries of another vendor's node a restore or a download leaves alone.

    Args:
        dictionaries: The node's own file, and a DCF if there is one. An entry is left alone if either says so.
        node_id: The node's ID.
        mappings: Bytes of entries, live or saved. Only those of the RPDOs' mappings are used.
    """

    def __init__(self, dictionaries: Iterable[Dictionary], node_id: int, *mappings: Mapping[Place, bytes]):
        self._dictionaries = list(dictionaries)
        self._process_data = set().union(*(process_data(each, node_id) for each in self._dictionaries))
        self._process_data |= {
            mapped_place(int.from_bytes(word, "little"))
            for data in mappings
            for (index, subindex), word in data.items()
            if index in RPDO_MAPPINGS and subindex
        }

    def reason(self, place: Place) -> str | None:
        """Why this entry is not written, or None for a setting."""
        entries = [(each, entry) for each in self._dictionaries if (entry := each.entry(*place))]
        if not all(entry.writable for _, entry in entries):
            return READ_ONLY
        if place in self._process_data:
            return "it is process data"
        if any(is_command(each, entry) for each, entry in entries):
            return "it is a command, not a setting"
        if any(entry.flags & _NO_DOWNLOAD for _, entry in entries):
            return "its ObjFlags refuse a download"
        return None


def live_rpdo_mappings(link: CanopenLink, known: Mapping[Place, bytes] | None = None) -> Data:
    """The words in use in the live node's RPDO mappings. Those in ``known`` are not read again."""
    words = Data()

    def read(place: Place) -> bytes:
        try:
            return known[place] if known and place in known else link.read_retrying(*place)
        except DeviceError:
            return b""

    for index in sorted({*_USUAL_RPDO_MAPPINGS, *link.description.indices.intersection(RPDO_MAPPINGS)}):
        count = int.from_bytes(read((index, 0))[:1])
        for subindex in range(1, 1 + (count if count <= _MAX_MAPPED else 0)):
            words[index, subindex] = read((index, subindex))
    return words


def belongs_to_node_id(entry: Entry) -> bool:
    """Whether an entry's value would collide on the bus if a second node had it too."""
    place = (entry.index, entry.subindex)
    is_cob_id = place in (codec.EMCY_COB_ID, (pdo_of(entry.index), 1)) or entry.index in _SDO_SERVERS
    return is_cob_id or (entry.index >= 0x2000 and bool(re.search("node_?id", snake_case(entry.name))))


def write_each(
    link: CanopenLink, wanted: Mapping[Place, bytes], before_each: Callable[[float], object]
) -> dict[Place, str]:
    """Write each setting once, and each PDO as a whole. Returns those that the node refuses, with its reason."""
    groups: dict[tuple[bool, Place], Data] = {}
    for place, data in wanted.items():
        pdo = pdo_of(place[0])
        groups.setdefault((False, place) if pdo is None else (True, (pdo, 0)), {})[place] = data
    refused: dict[Place, str] = {}
    for number, (_, group) in enumerate(sorted(groups.items())):
        before_each(number / len(groups))
        try:
            write_parameters(link, group)
        except DeviceError as error:
            reason = ". ".join([error.meaning or str(error), *getattr(error, "__notes__", ())])
            refused |= dict.fromkeys(group, reason.rstrip("."))
    return refused
