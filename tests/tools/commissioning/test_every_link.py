"""The commissioning commands on every series and link."""

import csv
import itertools

import pytest

from tests.fieldbus.links import PAIRS, serve, with_options
from tests.tools.commissioning.rack import writes_of


@pytest.mark.parametrize(("series", "link"), PAIRS)
def test_back_up_exercise_restore_and_sign_off(cli, fieldbus_sim, tmp_path, series, link):
    bench = serve(fieldbus_sim, series, link)
    virtual, url = bench.virtual, with_options(bench.url, "timeout=10")
    saved, log, profile = tmp_path / "saved.toml", tmp_path / "log.csv", tmp_path / "profile.csv"
    virtual.poke(current_set=1.5)
    writes = writes_of(virtual)

    def succeeds(*arguments):
        result = cli(*arguments)
        assert result.status == 0, result.out + result.err
        return result

    succeeds("snapshot", url, "-o", saved)
    succeeds("record", url, "-o", log, "--duration", "0")
    assert [row["output"] for row in csv.DictReader(log.read_text().splitlines())] == ["0"]
    assert writes == []

    profile.write_text("time,current_set,output\n0,2,on\n0.02,3,off\n")
    succeeds("run", profile, url, "--yes")
    assert (virtual.times_switched_on, virtual.get("output")) == (1, False)
    assert virtual.get("current_set") == pytest.approx(3, abs=0.01)

    assert "current" in succeeds("restore", saved, url, "--yes").out
    assert virtual.get("current_set") == pytest.approx(1.5, abs=0.01)
    assert virtual.times_switched_on == 1

    volts = 100 if virtual.objects.kind == "load" else 20
    ceiling = ("--max-voltage", volts, "--max-current", 4, "--steps", 1, "--dwell", 0)
    verdict = succeeds("verify", url, "--requests", 2, "--energize", *ceiling, "--yes", "--json").json
    assert verdict["devices"][0]["checks"][-1]["status"] == "pass"
    assert (virtual.times_switched_on, virtual.get("output"), virtual.get("remote")) == (2, False, False)
    assert virtual.get("current_set") == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("link", ["dp", "s7"])
def test_a_cyclic_link_keeps_what_was_measured_during_its_writes(fieldbus_sim, link):
    bench = serve(fieldbus_sim, "PSI 9000", link)
    bench.virtual.load = 10
    bench.virtual.poke(voltage_set=20.0, current_set=5.0, power_set=3000.0)
    with bench.connect("timeout=10") as psu:
        psu.set(remote=True, output=True)
        switched_on = psu.link.written_at
        psu.switch_off()
        seen = [(values["output"], round(values["current"])) for _, values in psu.link.past_values(0)]
        assert [state for state, _ in itertools.groupby(seen)] == [(False, 0), (True, 2), (False, 0)]
        assert (psu.link.measuring_cycle, switched_on < psu.link.written_at) == (0.01, True)
