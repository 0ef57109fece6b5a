"""``fieldbus monitor`` on python-can's virtual bus, on a simulated plant, and on a PROFIBUS line."""

import json
import signal
import socket
import sys
import threading

import can
import pytest
from rich.console import Console

import fieldbus_tools
from fieldbus import load_plant
from fieldbus_tools.cli._live_table import LiveTable
from fieldbus_tools.traces import decode
from fieldbus_tools.traces.live import listeners
from fieldbus_tools.traces.live.monitoring import Monitor
from fieldbus_tools.traffic import CanTraffic
from profibus_dpv1.dp import fdl
from tests.tools.traces.traces import EXAMPLE, rows_of
from tests.waiting import wait_for

DEVICE = '[device.psu1]\nmodel = "PSI 9080-100"\nbus = "can0"\nrid = 3\nnode = 15\n'
ACTUAL = bytes.fromhex("47 6400 1E00 5000")  # 80 V, 30 A and 2400 W: guide, section 1.8


def frame(can_id, data, **kinds):
    return can.Message(arbitration_id=can_id, data=data, **{"is_extended_id": False, **kinds})


@pytest.fixture
def virtual(tmp_path, monkeypatch):
    """A plant file on a virtual bus, and the other end of that bus."""
    monkeypatch.chdir(tmp_path)
    keys = f'type = "can"\ninterface = "virtual"\nchannel = "{tmp_path.name}"\nbitrate = 500000\n'
    (tmp_path / "plant.toml").write_text(f"[bus.can0]\n{keys}{DEVICE}")
    with can.Bus(tmp_path.name, "virtual") as other_end:
        yield other_end


@pytest.fixture
def monitor(cli, monkeypatch):
    """Run the command until it has heard ``count`` frames. ``talk`` is called once it listens."""

    def run(talk, count, *arguments):
        original = Monitor.run

        def run_until_heard(watch, show, duration):
            def show_and_count(events):
                show(events)
                if watch.listener.result.frames >= count:
                    watch.stop()

            talk()
            original(watch, show_and_count, 60)

        monkeypatch.setattr(Monitor, "run", run_until_heard)
        return cli("monitor", *arguments)

    return run


@pytest.mark.parametrize("log", ["a.blf", "a.asc"])
def test_it_streams_and_logs_what_it_hears_and_sends_nothing(virtual, monitor, tmp_path, log):
    frames = [frame(0xDF, b"\x47"), frame(0xDF, ACTUAL), frame(0xDF, b"\x02\x7f\xc0\0\0")]
    frames += [frame(0xDF, ACTUAL, is_extended_id=True), frame(0, b"", is_error_frame=True)]
    result = monitor(lambda: [virtual.send(each) for each in frames], 5, "--json", "--log", log)
    lines = [json.loads(line) for line in result.out.splitlines()]
    assert [(line["device"], line["event"], line["values"]) for line in lines] == [
        ("psu1", "query", {}),
        ("psu1", "reply", {"voltage": 80, "current": 30, "power": 2400}),
        ("psu1", "reply", {"nominal_voltage": None}),
    ]
    assert (result.status, result.err.splitlines()[-1]) == (0, "5 frames, 1 unknown, 1 damaged, 0 lost")
    assert virtual.recv(0) is None
    assert len(list(can.LogReader(tmp_path / log))) == 5
    assert rows_of(decode(log, "plant.toml", names="power"))[0][4] == 2400


def test_lines_and_the_table_keep_a_devices_text_as_text(virtual, monitor):
    frames = [frame(0xDF, b"\x07\x1b[2J\0"), frame(0xDF, ACTUAL)]
    lines = monitor(lambda: [virtual.send(each) for each in frames], 2).out
    assert "\x1b" not in lines and "voltage = 80 V" in lines
    assert "2400.00 W" in monitor(lambda: virtual.send(frames[1]), 1, "--table").out


def test_it_warns_once_of_a_device_that_is_not_the_plants(virtual, monitor):
    rating = frame(0xDF, b"\x02\x43\x20\0\0")
    result = monitor(lambda: [virtual.send(rating) for _ in range(2)], 2)
    assert result.err.count("psu1 reports its rated voltage as 160, but the plant file says 80") == 1


def test_the_duration_ends_it(virtual, cli):
    assert cli("monitor", "--duration", "50ms").err.endswith("0 frames, 0 unknown, 0 damaged, 0 lost\n")


def test_it_counts_what_it_has_no_room_for(virtual, tmp_path):
    plant, shown = load_plant("plant.toml"), []
    watch = Monitor(listeners.open_listener(plant, plant.buses["can0"], None), most_waiting=10)

    def slow_screen(events):
        shown.extend(events)
        if not watch.listener.result.lost:
            for _ in range(25):
                virtual.send(frame(0xDF, ACTUAL))
            wait_for(lambda: watch.listener.result.lost == 15)
            watch.stop()

    watch.run(slow_screen)
    watch.listener.close()
    assert (len(shown), str(watch.listener.result)) == (10, "10 frames, 0 unknown, 0 damaged, 15 lost")


def test_a_bus_that_drops_ends_it_with_the_log_whole(virtual, monitor, monkeypatch):
    script = [frame(0xDF, ACTUAL)]

    def receive(bus, timeout):
        if not script:
            raise can.CanOperationError("unplugged")
        return script.pop()

    monkeypatch.setattr(type(virtual), "recv", receive)
    result = monitor(lambda: None, 99, "--log", "a.blf")
    assert (result.status, "can0 dropped: unplugged" in result.err) == (3, True)
    assert len(list(can.LogReader("a.blf"))) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["can1"], "Did you mean 'can0'"),
        (["--log", "a.csv"], "must end in .blf or .asc"),
        (["--log", "old.blf"], "exists already"),
        (["--log", "nowhere/a.blf"], "cannot write"),
        (["-d", "psu9"], "no device 'psu9'"),
        (["--json", "--table"], "Choose one"),
    ],
)
def test_bad_usage(virtual, cli, tmp_path, arguments, message):
    (tmp_path / "old.blf").write_text("last night")
    result = cli("monitor", *arguments)
    assert (result.status, message in result.err) == (2, True)
    assert (tmp_path / "old.blf").read_text() == "last night"


def test_the_table_shows_what_devices_report_and_marks_what_is_stale():
    now, traffic = [0.0], CanTraffic(EXAMPLE, EXAMPLE.buses["can0"])
    live_table = LiveTable(["psu1", "load1", "kniel1"], stale=2, clock=lambda: now[0])

    def hear(*frames):
        live_table.update(
            (0, e) for each in frames for e in traffic.decode(int(each[:3], 16), bytes.fromhex(each[4:]))
        )
        with (console := Console(width=300, color_system=None)).capture() as capture:
            console.print(live_table.table(""))
        return {
            line.split()[0]: " ".join(line.split()[1:]) for line in capture.get().splitlines() if line.strip()
        }

    rows = hear("0DF#" + ACTUAL.hex(), "0DF#460105", "20A#360101", "20B#47", "082#0010010500000000")
    assert rows["psu1"] == "80.00 V 30.00 A 2400.00 W ON, CC, remote 0.0 s"
    assert rows["load1"] == "- - - never"
    assert "1000h" in rows["kniel1"]
    now[0] = 3
    rows = hear("0DF#460010", "0DF#FF09", "082#0000000000000000")
    assert rows["psu1"].startswith("80.00 V* 30.00 A* 2400.00 W* off, CV, local 0.0 s alarm;")
    assert "errors: 1, last 0x09" in rows["psu1"]
    assert "1000h" not in rows["kniel1"]
    now[0] = 9
    assert hear("602#4002220100000000", "602#8002220100000405")["kniel1"] == "- - - 6.0 s"  # a timeout


@pytest.mark.parametrize(("ending", "log"), [("SIGTERM", "a.asc"), ("SIGKILL", "a.blf")])
def test_the_log_of_a_simulated_plant_survives_the_end(fieldbus_sim, spawn, tmp_path, ending, log):
    (tmp_path / "plant.toml").write_text(f'[bus.can0]\ntype = "can"\nbitrate = 500000\n{DEVICE}')
    plant = fieldbus_sim.serve_plant(load_plant(tmp_path / "plant.toml"), tmp_path / "sim.toml")
    process = spawn("monitor", "-p", tmp_path / "sim.toml", "--json", "--log", tmp_path / log)
    assert process.stderr.readline() == "Listening on can0.\n"
    with plant.connect("psu1") as psu:
        psu.get("voltage")
    next(line for line in process.stdout if '"voltage"' in line)

    def logged():
        return [
            (row[3], row[0] > 1e9)
            for row in rows_of(decode(tmp_path / log, plant, names="voltage", time="unix"))
        ]

    if ending == "SIGKILL":
        wait_for(lambda: (tmp_path / log).stat().st_size > 144 and logged())
    process.terminate() if ending == "SIGTERM" else process.kill()
    assert process.wait(60) == (
        0 if ending == "SIGTERM" else 1 if sys.platform == "win32" else -signal.SIGKILL
    )
    assert logged()[0] == ("voltage", True)


def test_a_profibus_line_and_its_log(monitor, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    telegrams = [
        fdl.Token(2, 2),
        fdl.Frame(5, 2, 0x7D, b"\0"),
        fdl.Frame(2, 5, 8, bytes.fromhex("320064003200010100")),
    ]
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        (tmp_path / "plant.toml").write_text(
            f'bus.dp = {{ type = "profibus", baudrate = 19200, port = "socket://127.0.0.1:{port}" }}\n'
            'device.psu2 = { model = "PS 8065-10", bus = "dp", address = 5 }\n'
        )
        line = []

        def talk():
            line.append(server.accept()[0])
            line[0].sendall(b"".join(each.to_bytes() for each in telegrams))

        result = monitor(talk, 3, "--json", "--log", "dp.txt")
        with line[0]:
            assert line[0].recv(1) == b""  # closed, with nothing sent
    assert json.loads(result.out.splitlines()[-1])["values"]["voltage"] == 32.5
    ((moment, *row),) = rows_of(decode("dp.txt", "plant.toml", names="voltage"))
    assert (row, moment > 1e9) == (["psu2", "exchange", "voltage", 32.5, None], True)


def test_the_python_call_returns_what_devices_report_and_prints_nothing(virtual, capsys):
    stop, kinds = threading.Event(), []
    frames = [frame(0xDE, b"\x32\x32\x00"), frame(0xDF, ACTUAL), frame(0xDF, b"\x02\x43\x20\0\0")]

    def on_events(events, result):
        while frames:
            virtual.send(frames.pop(0))
        kinds.extend(event.kind for _, event in events)
        if result.frames == 3:
            stop.set()

    result = fieldbus_tools.monitor(duration=60, on_events=on_events, stop=stop)
    assert kinds == ["write", "reply", "reply"]
    assert result.values == {"psu1": {"voltage": 80, "current": 30, "power": 2400, "nominal_voltage": 160}}
    assert "rated voltage as 160" in result.warnings[-1]
    assert capsys.readouterr() == ("", "")


def test_an_adapter_without_a_dbc_points_to_the_option(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "'fieldbus monitor virtual/x --dbc FILE'" in cli("monitor", "virtual/x").err
    assert "--dbc FILE" in cli("monitor").err
    assert cli("init").status == 0
    assert "without a plant, add --dbc FILE" in cli("monitor", "virtual/x").err
