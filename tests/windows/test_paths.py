"""Ports above COM9, drive letters and network paths."""

import shutil
import sys
from pathlib import Path

import pytest
import serial

import fieldbus
from fieldbus.links.address import parse_url
from fieldbus.links.same_device import serial_endpoint

EXAMPLES = Path(__file__).parents[2] / "examples"
on_windows = pytest.mark.skipif(sys.platform != "win32", reason="only Windows has drives and UNC paths")


@pytest.fixture
def opened(monkeypatch):
    """The names that pyserial is asked to open. It adds the prefix for COM10 and above itself."""
    names = []

    def refuse(name, *arguments, **options):
        names.append(name)
        raise serial.SerialException("there is no such port")

    monkeypatch.setattr(serial, "serial_for_url", refuse)
    return names


@pytest.mark.parametrize("port", ["COM12", "com256", r"\\.\COM12"])
@pytest.mark.parametrize("url", ["ea+serial://{}", "ve3+serial://{}", "dp://{}?address=5&baudrate=19200"])
def test_a_port_above_com9_reaches_pyserial_as_it_is(cli, opened, url, port):
    result = cli("get", url.format(port))
    assert (result.status, set(opened)) == (3, {port}) and port in result.err


def test_each_spelling_of_a_port_is_the_same_device():
    first, *others, different = (
        serial_endpoint(parse_url(f"ea+serial://{port}"))
        for port in ("COM12", "com12", "COM12:", r"\\.\COM12", "//./COM12", "COM1")
    )
    assert [first.likeness(other) for other in (*others, different)] == [2, 2, 2, 2, 0]


@pytest.mark.parametrize(
    "path", [r"C:\Users\Jörg M\new\20%.eds", "d:/1e3/a+b #2.eds", r"\\server\share$\a.eds", r"\\?\C:\a.eds"]
)
def test_a_path_in_a_url_stays_as_it_is(path):
    address = parse_url(f"canopen://vector/0?node_id=2&eds={path}")
    assert address.options["eds"] == parse_url(address.url).options["eds"] == path


def spellings(path):
    """With a drive letter, with forward slashes, and as an extended and a network path."""
    found = {"drive": str(path), "slashes": path.as_posix(), "extended": rf"\\?\{path}"}
    return found | {"network": rf"\\localhost\{path.drive[0]}$" + str(path)[2:]}


@pytest.fixture(params=["drive", "slashes", "extended", "network"])
def folder(request, tmp_path):
    """A folder with the examples, in one spelling. The tests run in another folder."""
    target = shutil.copytree(EXAMPLES, tmp_path / "Pr\u00fcfstand 3", ignore=shutil.ignore_patterns("acme*"))
    name = spellings(target)[request.param]
    if not Path(name).is_dir():
        pytest.skip("this PC does not share its drives")
    return name


@on_windows
def test_the_commands_read_and_write_there(cli, folder):
    plant, out = rf"{folder}\plant.toml", Path(folder, "out")
    for arguments in (
        ("check", plant, rf"{folder}\*.gsd"),
        ("export", "-p", plant, "-o", out),
        ("decode", rf"{folder}\*.asc", "-p", plant, "-o", out / "a.parquet", "--report", out / "a.html"),
        ("record", "sim://PS 8065-10", "-o", out / "b.parquet", "--duration", 0),
        ("snapshot", "sim://PS 8065-10", "-o", out / "a.toml"),
    ):
        result = cli(*arguments)
        assert result.status == 0, result.err
    assert {"can0.dbc", "a.parquet", "a.html", "b.parquet", "a.toml"} <= {path.name for path in out.iterdir()}


@on_windows
def test_a_plant_file_and_its_urls_name_files_there(fieldbus_sim, folder, tmp_path):
    (plant := tmp_path / "plant.toml").write_text(
        '[bus.can]\ntype = "can"\nbitrate = 500000\n'
        f"[device.io]\nbus = 'can'\nnode_id = 5\neds = '{folder}\\io-node.eds'\n",
        "utf-8",
    )
    served = fieldbus_sim.serve_plant(fieldbus.load_plant(plant), tmp_path / "simulated.toml")
    with fieldbus.load_plant(served.path).open("io") as rig:
        assert rig["io"].get("vendor_id") == fieldbus_sim.devices["io"].get("vendor_id")
