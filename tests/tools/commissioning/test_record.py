import csv
import itertools
import re
import threading
from datetime import datetime

import duckdb
import pytest

from fieldbus_tools.commissioning.recording.meter import Meter
from fieldbus_tools.commissioning.recording.recorder import record
from tests.tools.commissioning.rack import STORED, bench, plant_of
from tests.waiting import wait_for


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def test_trapezoids_and_nothing_across_a_gap():
    meter = Meter()
    meter.add(0, {"current": 0, "power": 100})
    meter.add(1800, {"current": 4, "power": 100})
    meter.interrupt()
    meter.add(7200, {"current": 2, "power": 0})
    meter.add(10800, {"current": 2, "power": 0})
    assert meter.totals == {"charge_ah": 3, "energy_wh": 50}


def test_chosen_fields_with_time_charge_and_energy(cli, fieldbus_sim, tmp_path):
    plant, psu, _ = plant_of(fieldbus_sim, tmp_path, psu="PSI 9000", kniel="VE3PUID")
    psu.load = 2
    psu.poke(voltage_set=20, current_set=50, output=True, user_text="=1+1")
    path = tmp_path / "log.csv"
    result = cli(
        "record",
        "-p",
        plant,
        "-o",
        path,
        "-n",
        "voltage,user_text",
        "--interval",
        "50ms",
        "--duration",
        "0.3",
        "--json",
    )
    assert path.read_text().startswith("time,elapsed,device,voltage,user_text,charge_ah,energy_wh,gap\n")
    rows = [row for row in rows_of(path) if row["device"] == "psu"]
    assert {(row["voltage"], row["user_text"]) for row in rows} == {("20", "'=1+1")}
    assert datetime.fromisoformat(rows[0]["time"]).utcoffset().seconds == 0
    hours = (float(rows[-1]["elapsed"]) - float(rows[0]["elapsed"])) / 3600
    assert float(rows[-1]["charge_ah"]) == pytest.approx(10 * hours, rel=0.02)
    assert result.json["psu"]["energy_wh"] == pytest.approx(200 * hours, rel=0.02)
    assert result.json["kniel"]["samples"] > 0


def test_parquet_has_typed_columns_and_leaves_no_journal(cli, fieldbus_sim, tmp_path):
    psu, path = bench(fieldbus_sim), tmp_path / "log.parquet"
    psu.virtual.poke(user_text="=1+1")
    assert cli("record", psu.url, "-o", path, "-n", "voltage,output,user_text", "--duration", "0").status == 0
    query = "select typeof(time), voltage, output, user_text, gap from read_parquet(?)"
    assert duckdb.execute(query, [str(path)]).fetchall() == [
        ("TIMESTAMP WITH TIME ZONE", 0.0, False, "=1+1", None)
    ]
    assert list(tmp_path.iterdir()) == [path]


def test_a_gap_is_marked_and_holds_no_stale_value(fieldbus_sim, tmp_path):
    psu, path, done = bench(fieldbus_sim), tmp_path / "log.csv", threading.Event()

    def pull_the_cable():
        for offline in (False, True, False):
            psu.virtual.faults.offline = offline
            wait_for(lambda: [bool(row["gap"]) for row in rows_of(path)[-1:]] == [offline])  # noqa: B023
        done.set()

    def stop_when_done(text, share):
        if done.is_set():
            raise KeyboardInterrupt

    with psu.connect() as device:
        device.link.timeout = 0.1
        threading.Thread(target=pull_the_cable).start()
        record(device, output=path, interval=0.02, duration=90, progress=stop_when_done)
    runs = [is_gap for is_gap, _ in itertools.groupby(bool(row["gap"]) for row in rows_of(path))]
    assert (True, False) in itertools.pairwise(runs)
    assert all(bool(row["gap"]) == (row["voltage"] == "") for row in rows_of(path))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["-n", "voltge"], "Did you mean 'voltage'"),
        (["-n", "alarms"], "Record alarm_active"),
        (["--interval", "0"], "1 ms or more"),
        (["--duration", "soon"], "takes a number"),
    ],
)
def test_bad_options_leave_no_file(cli, tmp_path, options, words):
    result = cli("record", "sim://PS 8065-10", "-o", tmp_path / "log.csv", *options)
    assert (result.status, words in result.err, list(tmp_path.iterdir())) == (2, True, [])


def test_a_recording_is_replaced_only_on_request(cli, tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("last night")
    arguments = ("record", "sim://PS 8065-10", "-o", path, "--duration", "0")
    assert (cli(*arguments).status, path.read_text()) == (2, "last night")
    assert (cli(*arguments, "--overwrite").status, len(rows_of(path))) == (0, 1)


def test_the_stored_recording_is_still_what_record_writes(cli, fieldbus_sim, tmp_path):
    plant, psu = plant_of(fieldbus_sim, tmp_path, psu1="PSI 9000")
    psu.load = 4
    psu.poke(voltage_set=20, current_set=10, output=True)
    path, stored = tmp_path / "log.csv", STORED / "recording-1.csv"
    assert cli("record", "-p", plant, "-o", path, "--duration", "0").status == 0

    def shape(file):
        """The header, and the first row with the digits of its times masked."""
        header, row, *_ = file.read_text().splitlines()
        time, elapsed, *values = row.split(",")
        return header, re.sub(r"\d", "0", time), float(elapsed) >= 0, values

    assert shape(path) == shape(stored)


def test_a_recording_for_german_excel(cli, tmp_path):
    path = tmp_path / "log.csv"
    arguments = ("-n", "nominal_current", "--duration", "0", "--excel", "de")
    assert cli("record", "sim://VE3PUID 300.12,5", "-o", path, *arguments).status == 0
    header, row = (line.split(";") for line in path.read_text("utf-8").splitlines())
    assert (header[0], row[header.index("nominal_current")]) == ("\ufefftime", "12,5")
