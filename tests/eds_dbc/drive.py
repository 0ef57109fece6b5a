"""A small, faultless EDS of a drive, for tests to read and to spoil."""

DRIVE = """\
[FileInfo]
Description=A drive

[DeviceInfo]
VendorName=Müller Antriebe
VendorNumber=0x99
ProductName=Drive 1
BaudRate_250=1
BaudRate_500=1
BaudRate_800=0
NrOfRXPDO=1
NrOfTXPDO=1

[MandatoryObjects]
SupportedObjects=3
1=0x1000
2=0x1001
3=0x1018

[OptionalObjects]
SupportedObjects=8
1=0x1008
2=0x1400
3=0x1600
4=0x1800
5=0x1A00
6=0x6040
7=0x6041
8=0x606C

[ManufacturerObjects]
SupportedObjects=1
1=0x2000
"""


def _var(section, name, data_type, access, default, more=""):
    keys = f"ParameterName={name}\nDataType={data_type}\nAccessType={access}\nDefaultValue={default}"
    return f"\n[{section}]\n{keys}\n{more}"


def _record(index, name, *members):
    text = f"\n[{index}]\nParameterName={name}\nObjectType=0x9\nSubNumber={len(members) + 1}\n"
    text += _var(f"{index}sub0", "Highest sub-index", 5, "ro", len(members))
    return text + "".join(_var(f"{index}sub{sub}", *member) for sub, member in enumerate(members, 1))


DRIVE += "".join(
    [
        _var("1000", "Device type", 7, "ro", "0x20192"),
        _var("1001", "Error register", 5, "ro", 0),
        _var("1008", "Device name", 9, "const", "Drive number one"),
        _record("1018", "Identity", ("Vendor-ID", 7, "ro", "0x99")),
        _record("1400", "RPDO1", ("COB-ID", 7, "rw", "$NODEID+0x200"), ("Transmission type", 5, "rw", 255)),
        _record("1600", "RPDO1 mapping", ("Object 1", 7, "rw", "0x60400010")),
        _record("1800", "TPDO1", ("COB-ID", 7, "rw", "0x180+$NODEID"), ("Transmission type", 5, "rw", 1)),
        _record(
            "1A00", "TPDO1 mapping", ("Object 1", 7, "rw", "0x60410010"), ("Object 2", 7, "rw", "0x606C0020")
        ),
        _var("2000", "Ramp", 3, "rw", 77, "LowLimit=-100\nHighLimit=100\n"),
        _var("6040", "Controlword", 6, "rww", 0, "PDOMapping=1\n"),
        _var("6041", "Statusword", 6, "ro", "0x0237", "PDOMapping=1\n"),
        _var("606C", "Velocity actual value", 4, "ro", -1500, "PDOMapping=1\nUnit=rpm\nFactor=0.1\n"),
    ]
)


def write_drive(folder, *changes, name="drive.eds", encoding="utf-8"):
    """The EDS as a file, with each (old, new) applied once."""
    text = DRIVE
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name
