"""Windows cannot replace a file that Excel or a virus scanner holds open."""

import contextlib
import sys
import threading
from pathlib import Path

import pyarrow.parquet
import pytest

from fieldbus import InputError, files
from fieldbus_tools.commissioning.recording.logs import ParquetLog, journal_of

EXAMPLES = Path(__file__).parents[2] / "examples"
PSU = "sim://PSI 9080-100?load=10"
DECODE = ("decode", EXAMPLES / "night.asc", "-p", EXAMPLES / "plant.toml")


@pytest.fixture
def hold(monkeypatch, tmp_path):
    """Opens a file, as another program would. On other systems, the refusal of Windows is imitated."""
    held, replace = {}, Path.replace

    def refusing(source, target):
        if (file := held.get(Path(target).name)) and not file.closed:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    def hold(name):
        if not Path(name).exists():
            Path(name).write_text("old")
        held[name] = stack.enter_context(Path(name).open("rb"))  # noqa: SIM115
        return held[name]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files, "LOCK_PATIENCE", 0.05)
    if sys.platform != "win32":
        monkeypatch.setattr(Path, "replace", refusing)
    with contextlib.ExitStack() as stack:
        yield hold


def names():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize("write", [files.write_text, files.write_result])
def test_a_virus_scanner_is_waited_for(hold, monkeypatch, write):
    monkeypatch.setattr(files, "LOCK_PATIENCE", 60)
    threading.Timer(0.1, hold("a.txt").close).start()
    write("a.txt", "new")
    assert (names(), Path("a.txt").read_text()) == (["a.txt"], "new")


def test_a_file_that_stays_open_is_named_with_what_to_do(hold):
    hold("a.txt")
    with pytest.raises(InputError, match=r"a\.txt: .*Excel has it open, close it"):
        files.write_text("a.txt", "new")
    assert names() == ["a.txt"]


def test_a_result_that_is_saved_elsewhere_replaces_no_earlier_one(hold):
    hold("a.txt")
    for name, text in (("a-new.txt", "first"), ("a-new2.txt", "second")):
        with pytest.raises(InputError, match=f"saved as .*{name}"):
            files.write_result("a.txt", text)
    assert [Path(name).read_text() for name in names()] == ["first", "second", "old"]


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("a.csv", (*DECODE, "-o")),
        ("a.html", ("run", "short.csv", PSU, "--yes", "--report")),
        ("a.html", ("verify", PSU, "--requests", 1, "--report")),
        ("a.xml", ("verify", PSU, "--requests", 1, "--junit")),
        ("a.toml", ("snapshot", PSU, "-o")),
    ],
)
def test_no_command_loses_its_result(cli, hold, name, arguments):
    Path("short.csv").write_text("time,voltage_set\n0,1\n0.01,2\n")
    hold(name)
    result = cli(*arguments, name)
    saved = Path(name).with_stem("a-new")
    assert result.status == 2 and saved.name in result.err and "Excel" in result.err
    assert Path(name).read_text() == "old" and saved.stat().st_size > 200


@pytest.mark.parametrize(
    ("held", "expected"),
    [
        (["a.csv"], ["a-new.csv", "a.csv", "a.html"]),
        (["a.html"], ["a-new.html", "a.csv", "a.html"]),
        (["a.csv", "a.html"], ["a-new.csv", "a-new.html", "a.csv", "a.html"]),
    ],
)
def test_one_open_file_of_decode_does_not_cost_the_other(cli, hold, held, expected):
    for name in held:
        hold(name)
    result = cli(*DECODE, "-o", "a.csv", "--report", "a.html")
    assert (result.status, names()) == (2, expected)
    assert all((name in result.err) for name in expected if "new" in name)
    assert all(Path(name).stat().st_size > 200 for name in expected if name not in held)


def test_a_recording_goes_on_while_its_file_is_open_in_a_viewer(hold):
    log = ParquetLog(path := Path("a.parquet"), {"voltage": float})
    hold(path.name)
    for volts in (1.0, 2.0):
        log.add({"voltage": volts})
        log.secure()
    assert names() == [path.name, journal_of(path).name]
    with pytest.raises(InputError, match=r"a-new\.parquet"):
        log.close()
    assert pyarrow.parquet.read_table("a-new.parquet")["voltage"].to_pylist() == [1, 2]
