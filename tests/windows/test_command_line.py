"""cmd expands no wildcards, and a pipe has a code page that lacks some characters."""

import json
import os
import shutil
from pathlib import Path

import pytest

from fieldbus_tools.cli._code_page import SPELL_OUT

EXAMPLES = Path(__file__).parents[2] / "examples"
DBC = """VERSION ""
BU_: Tester
BO_ 256 Cell: 1 Tester
 SG_ Resistance : 0|8@1+ (1,0) [0|255] "m\u03a9" Tester
BO_ 257 Air: 1 Tester
 SG_ Heat : 0|8@1+ (1,0) [0|255] "\u00b0C" Tester
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "Cell.dbc").write_text(DBC, "utf-8")
    for second, name in enumerate(("b [2].log", "a [1].log", "a 1.log"), 1):
        (tmp_path / name).write_text(f"({second}.0) can0 100#0{second}\n({second}.5) can0 101#14\n")
    return tmp_path


def decoded(cli, *arguments):
    result = cli("decode", *arguments, "-o", "out.csv")
    assert result.status == 0, result.err
    rows = [line.split(",") for line in Path("out.csv").read_text("utf-8-sig").splitlines()[1:]]
    return [int(float(row[4])) for row in rows]


@pytest.mark.parametrize(
    ("pattern", "values"),
    [("*.log", [3, 2, 1]), ("? [?].log", [2, 1]), ("a [1].log", [2]), ("~/b*.log", [1])],
)
def test_decode_takes_the_files_that_match_in_the_order_of_their_names(
    cli, folder, monkeypatch, pattern, values
):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(folder))
    # The pattern for --name also matches the file Cell.dbc, and must stay a pattern.
    assert decoded(cli, pattern, "--dbc", "Cell.dbc", "--name", "Cell*") == values


@pytest.mark.parametrize("option", [("--dbc", "*.dbc"), ("--dbc=*.dbc",)])
def test_a_pattern_gives_several_dbc_files(cli, folder, option):
    head, _, air = DBC.partition("BO_ 257")
    Path("Cell.dbc").write_text(head, "utf-8")
    Path("Air.dbc").write_text(f'VERSION ""\nBU_: Tester\nBO_ 257{air}', "utf-8")
    assert decoded(cli, *option, "a 1.log") == [3, 20]
    assert "Heat" in cli("explain", "can", "101#14", *option).out


def test_check_and_show_take_patterns(cli, folder):
    for name in ("one.gsd", "two.gsd"):
        Path(name).write_text("#Profibus_DP\n")
    findings = cli("check", "*.gsd", "--json").json["findings"]
    assert {Path(finding["path"]).name for finding in findings} == {"one.gsd", "two.gsd"}
    shutil.copy(EXAMPLES / "io-node.eds", folder)
    assert cli("show", "*.eds").out == cli("show", "io-node.eds").out != ""


@pytest.mark.parametrize("command", ["decode", "check", "show"])
def test_a_pattern_without_a_match_is_named(cli, folder, command):
    result = cli(command, "*.asc")
    assert result.status == 2 and "*.asc: no file matches" in result.err


@pytest.mark.parametrize(
    ("code_page", "expected"),
    [
        ("cp1252", "5 mOhm, 3 Ohm, 20 \u00b0C, 7 us, <= 1 \u2026 M\u00fcller \\u96fb"),
        ("cp850", "5 mOhm, 3 Ohm, 20 \u00b0C, 7 us, <= 1 ... M\u00fcller \\u96fb"),
        ("ascii", "5 mOhm, 3 Ohm, 20 degC, 7 us, <= 1 ... Mueller \\u96fb"),
    ],
)
def test_what_a_code_page_lacks_is_spelled_out(code_page, expected):
    text = "5 m\u03a9, 3 \u2126, 20 \u00b0C, 7 \u03bcs, \u2264 1 \u2026 M\u00fcller \u96fb"
    assert text.encode(code_page, SPELL_OUT).decode(code_page) == expected


@pytest.fixture
def piped(spawn):
    def output(code_page, *arguments):
        process = spawn(*arguments, env=os.environ | {"PYTHONIOENCODING": code_page}, encoding=code_page)
        out, err = process.communicate()
        assert "Traceback" not in err
        return out + err

    return output


def test_units_in_a_pipe_are_readable_and_json_keeps_them(piped, folder):
    assert "mOhm" in piped("cp850", "show", "Cell.dbc")
    assert "m\u03a9" in str(json.loads(piped("cp1252", "show", "Cell.dbc", "--json")))


def test_so_it_is_for_a_command_that_prints_through_the_queue(piped, folder):
    assert "10 Ohm.toml" in piped("cp1252", "off", "-p", "10 \u03a9.toml")
