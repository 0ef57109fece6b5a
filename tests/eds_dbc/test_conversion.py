"""``export FILE --to``, judged by a round trip, by Lely's dcfchk and by the canopen package."""

import shutil
import warnings
from pathlib import Path

import canopen
import dcf
import pytest
from dcf.lint import lint
from dcf.parse import parse_file

from eds_dbc import read_dictionary
from eds_dbc.dictionary.pdo import pdos
from fieldbus import InputError
from fieldbus_tools import convert, export

IO_NODE = Path(__file__).parents[2] / "examples" / "io-node.eds"
SCALED = Path(__file__).parent / "xdd" / "canopen_scaled.xdd"

ODD = f"""[DeviceInfo]
VendorName=Müller Antriebe
BaudRate_100=1
[DeviceComissioning]
NodeID=9
CANopenManager=1
[SupportedModules]
NrOfEntries=2
[1014]
ParameterName=COB-ID EMCY
DataType=7
AccessType=rw
DefaultValue=$NODEID+0x80
ParameterValue=0x80000089
[2000]
ParameterName=Größe
DataType=9
AccessType=rw
DefaultValue="5 µm ; ✓"
[2001]
ParameterName=Table
DataType=0xF
AccessType=rw
DefaultValue={"A5" * 300}
DownloadFile=table.bin
[2002]
ParameterName=Gain
DataType=8
AccessType=rw
LowLimit=-2.5
DefaultValue=0.1
"""


def facts(dictionary):
    return [
        (e.index, e.subindex, e.name, e.type, e.access, e.default, e.low, e.high, e.mappable)
        for e in dictionary.entries()
    ]


def through(path, folder, *formats):
    for step, to in enumerate(formats):
        (path,) = convert(path, to, folder / str(step), node_id=9).files
    return path


@pytest.fixture
def odd(tmp_path):
    (tmp_path / "odd.dcf").write_bytes(ODD.encode())
    return tmp_path / "odd.dcf"


def test_texts_long_values_and_reals_survive_every_format(odd, tmp_path):
    source, back = read_dictionary(odd), read_dictionary(through(odd, tmp_path, "dcf", "eds", "xdd", "eds"))
    assert facts(back) == facts(source)
    assert (back.entry(0x2000).default, back.entry(0x2002).default) == ("5 µm ; ✓", 0.1)
    assert back.device == source.device


def test_a_dcf_keeps_its_values_and_what_we_do_not_read(odd, tmp_path):
    result = convert(odd, "dcf", tmp_path / "out")
    assert result.not_kept == []
    assert read_dictionary(result.files[0]).entry(0x1014).value == 0x80000089
    lines = result.files[0].read_text("utf-8").splitlines()
    assert {"CANopenManager=1", "DownloadFile=table.bin", "[SupportedModules]", "DefaultValue=0.1"} <= set(
        lines
    )


def test_the_command_names_what_the_format_cannot_hold(cli, odd, tmp_path, caplog):
    result = cli("export", odd, "--to", "XDD", "-o", tmp_path, "--json")
    assert result.json == {
        "files": [str(tmp_path / "odd.xdd")],
        "not_kept": [
            "the configured value (ParameterValue) of 1014h sub 0",
            "the node's ID, name and bit rate",
            "the sections [SupportedModules]",
            "the keys CANopenManager, DownloadFile",
        ],
    }
    assert "odd.xdd does not hold the node's ID, name and bit rate." in caplog.text


def test_a_scale_is_kept_or_named(tmp_path):
    for to in ("xdd", "dcf"):
        entry = read_dictionary(through(IO_NODE, tmp_path, to)).entry(0x6401, 1)
        assert (entry.factor, entry.unit) == (0.1, "degC")
    result = convert(SCALED, "eds", tmp_path)
    assert not any(entry.is_scaled for entry in read_dictionary(result.files[0]).entries())
    assert {"the factor", "the offset", "the unit"} <= {what.split(" of ")[0] for what in result.not_kept}


def test_canopen_loads_the_dcf_of_an_eds(tmp_path):
    read = canopen.import_od(str(export(IO_NODE, tmp_path, node_id=5, to="dcf")[0]))
    assert (read.node_id, read[0x1800][1].value, read[0x6401][1].factor) == (5, 0x185, 0.1)


@pytest.mark.parametrize(("to", "status"), [("eds", 0), ("xdd", 0), ("dcf", 2), ("dbc", 2)])
def test_only_a_dcf_or_a_dbc_needs_a_node_id(cli, tmp_path, to, status):
    result = cli("export", IO_NODE, "--to", to, "-o", tmp_path)
    assert (result.status, "--node-id" in result.err) == (status, status == 2)
    assert cli("export", IO_NODE, "--to", to, "--node-id", 5, "-o", tmp_path).status == 0
    assert (tmp_path / f"io-node.{to}").exists()


def test_the_source_is_never_replaced(cli, tmp_path):
    source = shutil.copy(IO_NODE, tmp_path)
    result = cli("export", source, "--to", "eds", "-o", tmp_path)
    assert (result.status, "Give another folder" in result.err) == (2, True)
    assert Path(source).read_bytes() == IO_NODE.read_bytes()


@pytest.mark.parametrize(
    ("name", "to", "words"),
    [
        ("plant.toml", "eds", "leave --to out"),
        ("io.gsd", "eds", "cannot be converted"),
        ("io-node.eds", "gsd", "not to 'gsd'"),
    ],
)
def test_what_cannot_be_converted(tmp_path, name, to, words):
    with pytest.raises(InputError, match=words):
        convert(IO_NODE.with_name(name), to, tmp_path)
    assert list(tmp_path.iterdir()) == []


def dcfchk(path, *, builds=True):
    """dcfchk's findings, in this process. It builds a device only from a file in which it has found nothing."""
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        sections = parse_file(str(path))
        if lint(sections) and builds:
            dcf.Device(sections, {"NODEID": 5})
    return {str(each.message).lower() for each in found if each.category is UserWarning}


@pytest.mark.timeout(400)  # dcfchk is slow on the large files
def test_every_public_file_makes_the_round_trip_and_dcfchk_finds_nothing_new(public, tmp_path):
    paths = [path for folder in ("eds", "xdd") for path in (public / folder).glob("*.[edx][dc][sfd]")]
    assert len(paths) > 30
    new = {}
    for path in paths:
        source = read_dictionary(path)
        node_id, is_xdd = source.node_id or 5, path.suffix == ".xdd"
        (as_dcf,) = convert(path, "dcf", tmp_path / "1", node_id=node_id).files
        (as_xdd,) = convert(as_dcf, "xdd", tmp_path / "2").files
        back = read_dictionary(convert(as_xdd, "eds", tmp_path / "3").files[0])
        assert facts(back) == facts(source), path.name
        maps = [
            [(pdo.cob_id, [(s.index, s.subindex, s.bits) for s in pdo.slots]) for pdo in pdos(each, node_id)]
            for each in (source, read_dictionary(as_dcf))
        ]
        assert maps[0] == maps[1], path.name
        # dcfchk reads a file in the system's encoding.
        (in_ascii := tmp_path / "source.eds").write_bytes(
            path.read_bytes().decode("ascii", "ignore").encode()
        )
        known = set() if is_xdd else dcfchk(in_ascii)
        if found := dcfchk(as_dcf, builds=not (known or is_xdd)) - known:
            new[path.name] = found
    assert new == {
        # It gives 2020h the limits 3 to 1, and the default 0.
        "canopen__sample.xdd": {"defaultvalue underflow in [2020]"},
        # It gives an INTEGER8 the high limit 0xFF, which is -1, and the default 1.
        "kacanopen__605.3150.51-V-EK-2-60.eds": {"defaultvalue overflow in [6061]"},
    }
