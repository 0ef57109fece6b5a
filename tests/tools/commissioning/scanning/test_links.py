"""Scanning simulated ports, lines and instruments."""

import contextlib
import os
import select
import threading
from types import SimpleNamespace

import pytest

import fieldbus
from fieldbus.links.address import parse_url
from fieldbus_tools import commissioning
from tests.fieldbus.links import MODELS, serve

QUICK = ("--timeout", "0.5s")


@pytest.fixture
def scan(cli, tmp_path):
    """Scans, and gives the plant that was written."""

    def run(*arguments):
        result = cli("scan", *arguments, *QUICK, "-o", tmp_path / "found.toml", "--overwrite")
        assert result.status == 0, result.err
        return fieldbus.load_plant(tmp_path / "found.toml")

    return run


@pytest.fixture
def line():
    """A pty whose far end calls ``respond(bytes, speed)``, with no bytes when it has been quiet."""
    termios, tty = pytest.importorskip("termios"), pytest.importorskip("tty")
    with contextlib.ExitStack() as stack:

        def start(respond):
            ours, theirs = os.openpty()
            tty.setraw(theirs)
            done = threading.Event()

            def work():
                while not done.is_set():
                    data = os.read(ours, 999) if select.select([ours], [], [], 0.02)[0] else b""
                    os.write(ours, respond(data, termios.tcgetattr(theirs)[4]))

            thread = threading.Thread(target=work)
            thread.start()
            for step in (lambda: os.close(ours), lambda: os.close(theirs), thread.join, done.set):
                stack.callback(step)
            return os.ttyname(theirs)

        yield start


@pytest.mark.parametrize(
    ("series", "link"),
    [
        *((series, "tcp") for series in MODELS if series != "VE3PUID"),
        *[("PSI 9000", "serial"), ("VE3PUID", "ascii"), ("EL 9000", "vxi11"), ("PSI 9000", "gpib")],
        ("PS 8000", "s7"),
    ],
)
def test_the_plant_has_the_devices_series_and_ratings(fieldbus_sim, scan, series, link):
    bench = serve(fieldbus_sim, series, link)
    plant = scan(parse_url(bench.url).target if link in ("serial", "ascii") else bench.url)
    (entry,) = plant.devices.values()
    wanted = MODELS[series].nominal.known()
    assert entry.model.series == series
    assert {name: entry.model.nominal.known()[name] for name in wanted} == wanted
    with plant.connect(entry.name) as device:
        assert (device.mismatch, device.identity().serial_number) == (None, entry.serial_number)
    assert not bench.virtual.get("remote")


def test_each_device_behind_a_gateway_is_found(fieldbus_sim, scan):
    for node, model in ((1, "PSI 9080-100"), (7, "EL 9080-200"), (30, "EL 3160-060")):
        url = fieldbus_sim.serve(model, "ea+serial", bus="line", node=node)
    found = [(each.model.name, parse_url(each.url).options["node"]) for each in scan(url).devices.values()]
    assert found == [("PSI 9080-100", "1"), ("EL 9080-200", "7"), ("EL 3160-060", "30")]


def test_a_system_link_master_is_written_with_the_ratings_of_one(fieldbus_sim, scan):
    model = fieldbus.find_model("PSI 9080-100").linked(3, 2)
    plant = scan(fieldbus_sim.serve(fieldbus.virtual_device(model, system_link=(3, 2)), "ea+tcp"))
    assert "voltage = 80, current = 100, power = 3000" in plant.path.read_text()
    with plant.connect("psu1") as device:
        assert (device.mismatch, device.nominal.voltage, device.nominal.power) == (None, 240, 18000)


def test_the_devices_own_ratings_and_text_go_into_the_file_as_they_are(fieldbus_sim, scan):
    device = fieldbus.virtual_device(fieldbus.find_model("PSI 9080-100").rated(power=2500.1))
    device.poke(serial_number='7" \\ [bus.x]')
    plant = scan(fieldbus_sim.serve(device, "ea+tcp"))
    entry = plant.devices["psu1"]
    assert (entry.model.nominal.power, entry.serial_number, plant.buses) == (2500.1, '7" \\ [bus.x]', {})


def test_a_psi_800_r_that_calls_itself_a_ps_8000_is_told_by_its_class(fieldbus_sim, scan):
    device = fieldbus.virtual_device(MODELS["PSI 800 R"])
    device.poke(device_type="PS 8065-10")
    with scan(fieldbus_sim.serve(device, "ea+tcp")).connect("psu1") as found:
        assert (found.model.series, found.mismatch) == ("PSI 800 R", None)


def test_a_ps_2000_b_is_named_but_not_taken(fieldbus_sim, cli):
    device = fieldbus.virtual_device("PS 8065-10")
    device.poke(device_type="PS 2042-06B")
    (found,) = cli("scan", fieldbus_sim.serve(device, "ea+tcp"), *QUICK, "--json").json["devices"]
    assert (found["model"], "PS 2000 B" in found["note"]) == (None, True)


def test_a_profibus_line(fieldbus_sim, scan):
    for address, model in ((5, "PS 8065-10"), (125, "PS 8065-10")):
        url = fieldbus_sim.serve(model, "dp", bus="line", address=address, cycle=0.01)
    plant = scan(url)
    found = [(entry.model.name, entry.address) for entry in plant.devices.values()]
    assert found == [("PS 8065-10", 5), ("PS 8065-10", 125)]
    with plant.connect("psu2") as device:
        assert (device.mismatch, device.get("remote")) == (None, False)


def test_baud_rates_are_tried_until_one_answers(line, scan):
    import termios

    from fieldbus.kniel.server import Interpreter

    interpreter, received = Interpreter(fieldbus.virtual_device("VE3PUID 30.125")), []

    def respond(data, speed):
        if speed != termios.B9600 or not data.isascii():
            return b"\xf8\x80" * bool(data)
        received.extend(data.decode().split("\n")[:-1])
        return "".join(f"{interpreter.answer(text)}\n" for text in data.decode().split("\n")[:-1]).encode()

    port = line(respond)
    assert scan(port).devices["psu1"].url == f"ve3+serial://{port}?baudrate=9600"
    assert {text for text in received if not text.endswith("?")} == {"#"}


def test_a_line_that_talks_by_itself_gets_no_byte_and_stops_no_other(line, fieldbus_sim, cli, tmp_path):
    received = []
    port = line(lambda data, speed: received.append(data) or b"\xdc\x02\x02")
    url = fieldbus_sim.serve("PSI 9080-100", "ea+tcp")
    result = cli("scan", port, tmp_path / "no-port", url, *QUICK, "-o", tmp_path / "found.toml")
    assert (result.status, b"".join(received)) == (3, b"")
    assert "sends data by itself" in result.err
    assert "cannot open" in result.err
    assert list(fieldbus.load_plant(tmp_path / "found.toml").devices) == ["psu1"]


def test_a_plants_own_ports_show_a_device_that_was_swapped(fieldbus_sim, scan, tmp_path):
    url = fieldbus_sim.serve("EL 9080-200", "ea+tcp")
    (tmp_path / "plant.toml").write_text(f'[device.a]\nmodel = "PSI 9080-100"\nurl = "{url}"\n')
    assert scan("-p", tmp_path / "plant.toml").devices["load1"].model.name == "EL 9080-200"


def test_with_nothing_named_it_lists_the_ports(cli, monkeypatch):
    ports = [SimpleNamespace(device="COM3", description="USB Serial Port")]
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: ports)
    assert cli("scan", "--json").json == {"ports": [{"port": "COM3", "description": "USB Serial Port"}]}
    assert "COM3" in cli("scan").out


def test_bad_usage_is_refused_and_a_plant_file_is_never_lost(cli, tmp_path):
    (tmp_path / "plant.toml").write_text("mine")
    for arguments in (
        ["sim://PSI 9080-100", "-o", tmp_path / "plant.toml"],
        ["-o", tmp_path / "new.toml"],
        ["-p", tmp_path / "plant.toml"],
        ["--can", "virtual"],
        ["--can", "vektor/0"],
        ["--can", "virtual/x", "--listen", "soon"],
        ["--visa", "no::resource"],
        ["sim://PSI 9080-100?unknown=1"],
        ["loop://", "--baudrate", "12345"],
    ):
        assert cli("scan", *arguments).status == 2, arguments
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize("bus", ["vector", "virtual/x?bitrate=fast", "virtual/x?bitrate"])
def test_an_error_in_a_can_bus_names_it_as_it_was_typed(cli, bus):
    result = cli("scan", "--can", bus)
    assert (result.status, "://" in result.err) == (2, False)
    assert result.err.startswith(f"error: {bus.partition('?')[0]}")


def test_the_python_call_prints_nothing_and_overwrites_only_the_file_to_update(tmp_path, capsys):
    steps, path = [], tmp_path / "plant.toml"
    urls = ["sim://PSI 9080-100", "sim://EL 9080-200"]
    result = commissioning.scan(urls, progress=lambda text, share: steps.append(share))
    assert ([each.name for each in result.devices], steps) == (["psu1", "load1"], [0, 0.5])
    assert result.write(path) is None
    with pytest.raises(fieldbus.InputError, match="this file exists"):
        result.write(path)
    path.write_text(path.read_text().replace("psu1", "left"))
    again = commissioning.scan(urls, update=path)
    assert (again.devices[0].name, again.write(path).name) == ("left", "plant.toml.1.bak")
    assert capsys.readouterr() == ("", "")
