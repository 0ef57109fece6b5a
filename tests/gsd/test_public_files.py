"""Other vendors' files, against their table of expected values and against pyprofibus."""

import csv

import pytest

import gsd
from tests.conftest import missing

# pyprofibus finds no modules in these. Each has as many as its EndModule lines, which we find.
PEER_FINDS_NO_MODULES = {"DESY_MSyS_V11.gsd", "SIEM802D.gse", "si018105.gsf"}


@pytest.fixture(scope="module")
def files(public):
    return {path.name: gsd.load(path) for path in sorted((public / "gsd").glob("*.[gG][sS]?"))}


def test_every_file_has_its_ident_and_all_its_modules(public, files):
    with (public / "gsd" / "EXPECTED.tsv").open() as table:
        rows = list(csv.reader(table, delimiter="\t"))[1:]
    expected = {name: (int(ident, 16), int(count)) for name, ident, count in rows}
    assert {name: (file.ident, len(file.modules)) for name, file in files.items()} == expected


def test_no_file_has_an_error(files):
    findings = [finding for file in files.values() for finding in gsd.check_file(file.path)]
    assert [str(finding) for finding in findings if finding.severity == "error"] == []


def test_code_page_and_continued_text(files):
    assert files["si018105.gsf"].modules[0].name.startswith("télégramme std. 1")
    assert "SIMOCODE pro V, PROFIBUS-DP, 0,30A" in files["SI1180fd.gsf"].get("Info_Text")


def test_defaults_are_written_over_the_constants(files):
    # The file gives the constant 0x04 for this byte, and then a parameter whose default is 1.
    configuration = gsd.configure(files["siemens_et200m_im153.gsd"], ["6ES7 321-7RD00-0AB0 4DI"])
    assert configuration.user_data[:8].hex(" ") == "40 60 00 15 5f 01 00 10"
    assert [each.module.preset for each in configuration.placements] == [True, True, True, False]


def test_modules_agree_with_pyprofibus(files, monkeypatch):
    monkeypatch.setattr("gc.collect", lambda: 0)  # its collections are slow on a test run's heap
    try:
        from pyprofibus.gsd.interp import GsdInterp
    except ImportError:
        missing("pyprofibus")
    for name, file in files.items():
        theirs = GsdInterp.fromFile(file.path).getField("Module", [])
        ours = [] if name in PEER_FINDS_NO_MODULES else [(each.name, each.config) for each in file.modules]
        assert [(each.name.strip(), bytes(each.configBytes)) for each in theirs] == ours, name
