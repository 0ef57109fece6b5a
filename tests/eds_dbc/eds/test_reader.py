import canopen
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eds_dbc import check_file, read_dictionary
from eds_dbc.dictionary.datatypes import TYPES_BY_CODE, TYPES_BY_NAME
from eds_dbc.dictionary.entry_names import entry_names
from eds_dbc.dictionary.model import NodeRelative, resolve
from eds_dbc.dictionary.pdo import pdos
from eds_dbc.eds.values import parse_value
from fieldbus.errors import InputError
from tests.eds_dbc.drive import DRIVE, write_drive


@pytest.mark.parametrize(
    ("type_name", "text", "value"),
    [
        ("UNSIGNED32", "$NODEID+0x200", NodeRelative(0x200)),
        ("UNSIGNED32", "0x200 + $NodeID", NodeRelative(0x200)),
        ("UNSIGNED32", "$NODEID+0x80000000+512", NodeRelative(0x80000200)),
        ("UNSIGNED8", "$nodeid", NodeRelative(0)),
        ("UNSIGNED8", "010", 8),
        ("UNSIGNED8", "09", 9),
        ("UNSIGNED8", "0X1f # remark", 31),
        ("UNSIGNED32", "0000 0080h", 0x80),
        ("UNSIGNED64", "0x10LL", 16),
        ("INTEGER8", "0xFF", -1),
        ("INTEGER8", "-0x7f", -127),
        ("INTEGER24", "0x800000", -(2**23)),
        ("BOOLEAN", "TRUE", 1),
        ("REAL32", "0x3FC00000", 1.5),
        ("REAL64", "-.5e1", -5.0),
        ("OCTET_STRING", "C8 3D BB", b"\xc8\x3d\xbb"),
        ("VISIBLE_STRING", "010 # kept", "010 # kept"),
    ],
)
def test_spellings_of_values(type_name, text, value):
    assert parse_value(text, TYPES_BY_NAME[type_name]) == value


@pytest.mark.parametrize(
    "text", ["1-4", "1,5", "1.000", "1_0", "\u0663", "$NODEID+$NODEID", "5-$NODEID", "0x", "9" * 5000]
)
def test_text_without_one_meaning_is_no_integer(text):
    with pytest.raises(ValueError, match="number"):
        parse_value(text, TYPES_BY_NAME["UNSIGNED32"])


@given(st.sampled_from([t for t in TYPES_BY_CODE.values() if t.is_integer]), st.data())
def test_integers_survive_the_wire_with_any_padding(data_type, data):
    value = data.draw(st.integers(*data_type.bounds))
    assert data_type.unpack(data_type.pack(value) + b"\xaa\xbb") == value


def test_the_clean_file(tmp_path):
    path = write_drive(tmp_path)
    drive = read_dictionary(path)
    assert check_file(path) == []
    assert (drive.device.vendor_name, drive.device.bitrates) == ("Müller Antriebe", (250000, 500000))
    assert [(pdo.name, pdo.can_id, pdo.length) for pdo in pdos(drive, 5)] == [
        ("RPDO1", 0x205, 2),
        ("TPDO1", 0x185, 6),
    ]
    names = entry_names(drive)
    assert (names[0x1018, 1], names[0x1800, 1]) == ("vendor_id", "tpdo1_cob_id")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850"])
def test_encodings(tmp_path, encoding):
    assert read_dictionary(write_drive(tmp_path, name="a.eds", encoding=encoding)) == read_dictionary(
        write_drive(tmp_path)
    )


@pytest.mark.parametrize(
    "change",
    [
        ("[1A00sub1]", "  [1a00SUB01]  ; remark"),
        ("AccessType=rww", "accesstype = RWW # remark"),
        ("ParameterName=Ramp", 'ParameterName="Ramp"'),
        ("ParameterName=Ramp", "ParameterName=Ramp ; remark"),
        ("[2000]", "# remark\n[2000]\nDataType=3\n[2000]"),
        ("VendorNumber=0x99", "VendorNumber=0x99\nProductNumber="),
    ],
)
def test_other_spellings_read_the_same(tmp_path, change):
    assert read_dictionary(write_drive(tmp_path, change, name="a.eds"), strict=True) == read_dictionary(
        write_drive(tmp_path)
    )


@pytest.mark.parametrize(
    ("old", "new", "on_line", "message"),
    [
        ("SupportedObjects=8", "SupportedObjects=9", "SupportedObjects=9", "but lists 8"),
        ("1=0x2000", "1=0x2001", "1=0x2001", "lists 2001h, which has no section"),
        ("1=0x2000", "1=0x2001", "[2000]", "2000h is not listed in [ManufacturerObjects]"),
        ("SubNumber=3", "SubNumber=4", "SubNumber=4", "describes 3 of its sub-objects"),
        ("Value=77", "Value=101", "DefaultValue=101", "the default 101 is above the high limit 100"),
        ("Value=77", "Value=40000", "DefaultValue=40000", "does not fit INTEGER16"),
        ("Value=77", "Value=fast", "DefaultValue=fast", "is not a whole number"),
        ("Value=77", "Value=77\nDefaultValue=78", "DefaultValue=78", "as '77', which is used"),
        ("HighLimit=100", "HighLimit=-200", "HighLimit=-200", "low limit -100 is above"),
        ("AccessType=rww", "AccessType=rx", "AccessType=rx", "'rx' does not exist"),
        ("DataType=3", "DataType=0x17", "DataType=0x17", "0x0017 does not exist"),
        ("0x60400010", "0x60420010", "DefaultValue=0x60420010", "maps 6042h sub 0, which does not exist"),
        ("0x60400010", "0x20000010", "DefaultValue=0x20000010", "which is not mappable"),
        ("0x60400010", "0x60410010", "DefaultValue=0x60410010", "whose access is ro"),
        ("0x60400010", "0x60400020", "DefaultValue=0x60400020", "with 32 bits, but UNSIGNED16 has 16"),
        ("0x606C0020", "0x606C0040", "DefaultValue=2", "maps 80 bits"),
        ("[2000]", "[2000]\nstray words", "stray words", "is not 'key=value'"),
    ],
)
def test_each_fault_is_an_error_on_its_line(tmp_path, old, new, on_line, message):
    path = write_drive(tmp_path, (old, new))
    lines = path.read_text("utf-8").split("\n")
    found = [(f.severity, lines[f.line - 1]) for f in check_file(path) if message in f.message]
    assert found == [("error", on_line)]


def test_a_fault_is_one_warning_or_with_strict_a_refusal(tmp_path, caplog):
    path = write_drive(tmp_path, ("Value=77", "Value=fast"))
    assert read_dictionary(path).entry(0x2000).default is None
    assert "'fast' is not a whole number" in caplog.text
    with pytest.raises(InputError, match=r"drive\.eds:\d+: 2000h"):
        read_dictionary(path, strict=True)


def test_compact_sub_objects(tmp_path):
    lists = "[2000Name]\nNrOfEntries=1\n2=Down\n[2000Value]\nNrOfEntries=1\n3=-5\n"
    path = write_drive(tmp_path, ("[2000]", lists + "[2000]\nObjectType=8\nCompactSubObj=3"))
    entries = read_dictionary(path, strict=True).objects[0x2000].entries.values()
    assert [(e.name, e.configured(1)) for e in entries] == [
        ("NrOfObjects", 3),
        ("Ramp1", 77),
        ("Down", 77),
        ("Ramp3", -5),
    ]


def test_compact_pdos(tmp_path):
    path = write_drive(tmp_path, ("NrOfTXPDO=1", "NrOfTXPDO=2\nCompactPDO=0x03"))
    assert [pdo.can_id for pdo in pdos(read_dictionary(path), 5)] == [0x205, 0x185, 0x285]
    assert check_file(path) == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "has no object"),
        ('[File]\nDescText="x";\n[Device]\nVendCode=1;', "DeviceNet or EtherNet/IP"),
        ("".join(f"[{0x2000 + n:X}]\nCompactSubObj=255\n" for n in range(800)), "limit of 200000 entries"),
    ],
    ids=["empty", "devicenet", "huge"],
)
def test_refusals(tmp_path, text, message):
    (tmp_path / "a.eds").write_text(text)
    with pytest.raises(InputError, match=message):
        read_dictionary(tmp_path / "a.eds")


@given(
    st.lists(
        st.tuples(st.integers(0, len(DRIVE)), st.integers(0, 12), st.text("[]=\n;$+-0x19Fsub ", max_size=6)),
        max_size=8,
    )
)
def test_a_damaged_file_gives_findings_and_never_a_crash(tmp_path, edits):
    text = DRIVE
    for start, length, new in edits:
        text = text[:start] + new + text[start + length :]
    (tmp_path / "a.eds").write_text(text, "utf-8")
    assert all(1 <= finding.line <= text.count("\n") + 1 for finding in check_file(tmp_path / "a.eds"))


def test_public_files_read_as_canopen_reads_them(public):
    compared = 0
    for path in sorted((public / "eds").glob("*.[ed][dc][sf]")):
        ours = read_dictionary(path)
        assert len(set(entry_names(ours).values())) == len(list(ours.entries())) > 0
        try:
            theirs = canopen.import_od(str(path), 7)
        except Exception:  # the files that defeat canopen
            continue
        for entry in ours.entries():
            other = theirs.get_variable(entry.index, entry.subindex)
            if other is None or entry.type.kind != "unsigned" or not isinstance(other.default, int):
                continue
            if entry.name != "NrOfObjects":
                assert (resolve(entry.default, 7), entry.type.code) == (other.default, other.data_type), (
                    path,
                    entry,
                )
                compared += 1
    assert compared > 3000


@pytest.mark.parametrize(
    "name", ["canopennode__demoDevice.eds", "kacanopen__epos2_347717.eds", "lely__coctl.dcf"]
)
def test_sound_public_files_have_no_findings(public, name):
    assert check_file(public / "eds" / name) == []
