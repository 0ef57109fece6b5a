"""Another vendor's node with an entry of every type, simulated behind a tap."""

import can

import fieldbus
from eds_dbc.dictionary.datatypes import TYPES_BY_CODE
from fieldbus.links.address import parse_url
from fieldbus.links.canbus import bus_settings
from tests.eds_dbc.drive import _record, _var

MAPPABLE = "PDOMapping=1\n"
TYPES = {kind.name.lower(): (0x2100 + code, kind) for code, kind in TYPES_BY_CODE.items()}


def _mapping(index, *words):
    text = _record(
        index, f"Map {index}", *((f"Object {n}", 7, "rw", word) for n, word in enumerate(words, 1))
    )
    return text.replace(f"ro\nDefaultValue={len(words)}", f"rw\nDefaultValue={sum(map(bool, words))}", 1)


_SECTIONS = {
    "1000": _var("1000", "Device type", 7, "ro", "0x20192"),
    "1001": _var("1001", "Error register", 5, "ro", 0),
    "1008": _var("1008", "Device name", 9, "const", "Drive one"),
    "1010": _record("1010", "Store parameters", ("Save all", 7, "rw", 1)),
    "1017": _var("1017", "Heartbeat time", 6, "rw", 0),
    "1018": _record(
        "1018",
        "Identity",
        *(("VendorID", 7, "ro", "0x99"), ("Product code", 7, "ro", "0x77")),
        *(("Revision", 7, "ro", "0x10002"), ("Serial number", 7, "ro", 4711)),
    ),
    "1400": _record("1400", "RPDO1", ("COB-ID", 7, "rw", "$NODEID+0x200"), ("Transmission", 5, "rw", 255)),
    "1600": _mapping("1600", 0x60400010, 0x20030010),
    "1800": _record("1800", "TPDO1", ("COB-ID", 7, "rw", "$NODEID+0x180"), ("Transmission", 5, "rw", 1)),
    "1A00": _mapping("1A00", 0x60410010, 0),
    "1F51": _record("1F51", "Program control", ("Program 1", 5, "rw", 1)),
    "2000": _var("2000", "Ramp", 3, "rw", 77, "LowLimit=-100\nHighLimit=100\n"),
    "2001": _var("2001", "Output", 5, "rw", 1),
    "2002": _var("2002", "Remote", 5, "rw", 0, "HighLimit=0xFFFF\n"),
    "2003": _var("2003", "Speed", 3, "rw", 0, f"{MAPPABLE}Unit=1/min\nFactor=0.1\n"),
    "2004": _var("2004", "Current", 6, "rw", 5, "Unit=mA\n"),
    "2005": _var("2005", "Trigger", 5, "wo", 0),
    "2006": _var("2006", "Save settings", 5, "rw", 0),
    "2007": _var("2007", "Alarms", 5, "rw", 0),
    "2008": _var("2008", "Consent", 5, "rw", 0),
    "2009": _var("2009", "Gain", 3, "rw", 10, "Unit=%\nFactor=0.5\n"),
    **{
        f"{index:04X}": _var(f"{index:04X}", name, kind.code, "rw", "00" if kind.kind == "bytes" else 0)
        for name, (index, kind) in TYPES.items()
    },
    "6040": _var("6040", "Controlword", 6, "rw", 0, MAPPABLE),
    "6041": _var("6041", "Statusword", 6, "ro", "0x0237", MAPPABLE),
    "6064": _var("6064", "Position actual value", 4, "ro", -5, MAPPABLE),
    "68FF": _var("68FF", "Sollwert 2", 4, "rw", 0),
}


def _listed(title, indices):
    lines = "".join(f"{number}=0x{index}\n" for number, index in enumerate(indices, 1))
    return f"\n[{title}]\nSupportedObjects={len(indices)}\n{lines}"


def write_node(path, *changes):
    """The EDS, with each (old, new) applied once."""
    mandatory, own = ["1000", "1001", "1018"], [index for index in _SECTIONS if index[0] == "2"]
    text = "[FileInfo]\n[DeviceInfo]\nVendorName=Other\nProductName=Drive 1\nGranularity=8\n"
    text += _listed("MandatoryObjects", mandatory) + _listed("ManufacturerObjects", own)
    text += _listed("OptionalObjects", [index for index in _SECTIONS if index not in mandatory + own])
    text += "".join(_SECTIONS.values())
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    path.write_text(text)
    return path


class Vendor:
    """The node of that EDS. The host's file and the node's own can differ."""

    def __init__(self, simulation, folder, node_changes=(), host_changes=(), node_id=5):
        self.virtual = fieldbus.virtual_device(str(write_node(folder / "firmware.eds", *node_changes)))
        served = simulation.serve(self.virtual, "canopen", node_id=node_id, interface="virtual", bus="can0")
        self.settings = bus_settings(parse_url(served), "node_id", "eds")
        self.bus = f"virtual/{self.settings['channel']}"
        self.eds = write_node(folder / "drive.eds", *host_changes)
        self.url = f"canopen://{self.bus}?node_id={node_id}&timeout=5&eds={self.eds.as_posix()}"
        self.tap = can.Bus(**self.settings)

    def connect(self, timeout=5):
        return fieldbus.connect(self.url.replace("timeout=5", f"timeout={timeout}"))

    def traffic(self):
        """The frames since the last call."""
        frames = iter(lambda: self.tap.recv(0), None)
        return [f"{frame.arbitration_id:03X}#{frame.data.hex().upper()}" for frame in frames]

    def writes(self):
        """The first frame of each SDO write, each RPDO and each NMT command."""
        starts = tuple(f"60{node}#{command}" for node in "56" for command in ("2", "C6"))
        return [frame for frame in self.traffic() if frame.startswith((*starts, "000#", "205#"))]
