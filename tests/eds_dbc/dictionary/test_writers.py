"""Our EDS, DCF and XDD files, read by canopen, Lely's dcfchk and our own readers."""

import subprocess
import sys
from pathlib import Path

import canopen
import pytest
from lxml import etree

from eds_dbc import check_file, read_dictionary
from eds_dbc.dictionary.from_objects import dictionary_of
from eds_dbc.eds.writer import write_eds
from eds_dbc.export import plant_files
from eds_dbc.xdd.writer import XddWriter
from fieldbus.objects.catalogue import known_models
from tests.eds_dbc.plants import plant_of

DCFCHK = (sys.executable, "-m", "dcf.cli", "-n", "5")
MODELS = {f"k{n}": m for n, m in enumerate((m for m in known_models() if m.series == "VE3PUID"), 1)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    devices = {name: f'model = "{model.name}"\nnode_id = {name[1:]}' for name, model in MODELS.items()}
    devices['"Prüfstand ; #1"'] = 'model = "VE3PUID 30.125"\nnode_id = 127'
    for name, data in plant_files(plant_of(folder, devices)).items():
        (folder / name).write_bytes(data)
    return folder


def facts(dictionary):
    return [
        (e.index, e.subindex, e.type, e.access[:2], e.default, e.low, e.high, e.mappable)
        for e in dictionary.entries()
    ]


def test_dcfchk_accepts_every_eds_and_dcf(folder):
    paths = [*folder.glob("*.eds"), *folder.glob("*.dcf")]
    assert len(paths) == 2 * (7 + 1)
    for path in paths:
        result = subprocess.run([*DCFCHK, path], capture_output=True, text=True)
        assert (result.returncode, result.stderr) == (0, ""), path


def test_dcfchk_does_refuse_a_default_beyond_its_limit(folder, tmp_path):
    broken = (folder / "k1.eds").read_bytes().replace(b"HighLimit=29", b"HighLimit=-1")
    (tmp_path / "broken.eds").write_bytes(broken)
    assert subprocess.run([*DCFCHK, tmp_path / "broken.eds"], capture_output=True).returncode


@pytest.mark.parametrize("name", MODELS)
def test_canopen_reads_each_model_s_limits_and_node_settings(folder, name):
    nominal, node_id = MODELS[name].nominal, int(name[1:])
    dcf = canopen.import_od(str(folder / f"{name}.dcf"))
    assert (dcf.node_id, dcf.bitrate, dcf[0x1014].value) == (node_id, 500000, 0x80 + node_id)
    for read in (canopen.import_od(str(folder / f"{name}.eds"), node_id), dcf):
        assert (read[0x2202][1].min, read[0x2202][1].max) == (0, round(nominal.voltage * 1000))
        assert read["current_set"][1].max == read[0x2400][1].default == round(nominal.current * 1000)
        assert read[0x1800][1].default == 0x40000180 + node_id
        assert [entry.default for entry in read[0x1600].values()] == [2, 0x20000108, 0x20010108]


def test_capabilities_are_those_of_kniel_s_manual_section_3_5_1(folder):
    read = canopen.import_od(str(folder / "k1.eds"), 1)
    info = read.device_information
    assert info.allowed_baudrates == {1000 * rate for rate in (10, 20, 50, 125, 250, 500, 800, 1000)}
    assert (info.nr_of_RXPDO, info.nr_of_TXPDO, info.vendor_number) == (3, 4, 0x214)
    assert info.simple_boot_up_slave
    assert not (info.LSS_supported or info.granularity or info.simple_boot_up_master)
    assert info.product_number is None
    assert [read[0x1018][subindex].default for subindex in (2, 3, 4)] == [None] * 3
    assert read[0x1800][0].default == 5


def test_downloading_a_dcf_can_neither_switch_nor_move_the_output(folder):
    dcf = read_dictionary(folder / "k1.dcf")
    assert all(entry.index < 0x2000 for entry in dcf.entries() if entry.value is not None)
    for index in (0x1010, 0x1011, 0x2000, 0x2001, 0x2010, 0x2011, 0x2031, 0x2202, 0x2402):
        assert dcf.entry(index, 1).flags & 1, hex(index)


def test_a_user_s_name_stays_one_ascii_value(folder):
    (path,) = folder.glob("Pr*.dcf")
    assert path.read_bytes().isascii()
    assert read_dictionary(path).commissioning.node_name == "Pruefstand_;_#1"


@pytest.mark.parametrize("suffix", ["eds", "dcf", "xdd"])
def test_our_readers_get_back_what_was_written(folder, suffix):
    read, written = read_dictionary(folder / f"k1.{suffix}", strict=True), dictionary_of(MODELS["k1"])
    assert facts(read) == facts(written)
    assert [entry.name for entry in read.entries()] == [entry.name for entry in written.entries()]
    assert read.device == written.device
    assert [finding for finding in check_file(folder / f"k1.{suffix}") if finding.severity != "info"] == []


def test_the_xdd_nests_its_elements_as_public_files_do(folder, public):
    def nesting(path):
        return {(e.getparent().tag, e.tag) for e in etree.parse(path).getroot().iterdescendants("{*}*")}

    known = set().union(*map(nesting, (public / "xdd").glob("*.xdd")))
    known |= nesting(Path(__file__).parents[1] / "xdd" / "canopen_scaled.xdd")  # no public file has a unit
    assert nesting(folder / "k1.xdd") - known == set()


@pytest.mark.parametrize("write", [write_eds, lambda dictionary, name: XddWriter(dictionary).write(name)])
@pytest.mark.parametrize("name", ["canopen__datatypes.eds", "canopennode__demoDevice.eds"])
def test_other_makers_types_survive_writing(public, tmp_path, write, name):
    original = read_dictionary(public / "eds" / name)
    (tmp_path / "copy").write_bytes(write(original, "copy"))
    for ours, theirs in zip(read_dictionary(tmp_path / "copy").entries(), original.entries(), strict=True):
        assert (ours.index, ours.subindex, ours.type) == (theirs.index, theirs.subindex, theirs.type)
        if theirs.type.kind != "text":
            assert (
                ours.default == pytest.approx(theirs.default)
                if theirs.type.kind == "real"
                else ours.default == theirs.default
            )
