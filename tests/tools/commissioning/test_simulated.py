"""The reports say which devices were simulated, and whom they are for."""

import dataclasses
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from xml.etree import ElementTree

import pytest
from lxml import html

import fieldbus
from fieldbus.links.address import parse_url
from fieldbus.sim.markers import is_served
from fieldbus.sim.plant import FIRST_LINE
from fieldbus_tools.commissioning import verify
from fieldbus_tools.commissioning.simulated import is_simulated

EXAMPLES = Path(__file__).parents[3] / "examples"
PSI = "PSI 9080-100"
REAL = fieldbus.Identity(PSI, "PSI 9000", "1034", "15200768", manufacturer="EA Elektro-Automatik")


@pytest.fixture(autouse=True)
def own_markers(tmp_path, monkeypatch):
    """Another test's simulator may get a port that this one has just freed."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setenv("TMPDIR", str(tmp_path))


@pytest.mark.parametrize(
    ("model", "link", "options"),
    [
        *((PSI, link, {}) for link in ("ea+serial", "ea+tcp", "ea+can", "scpi+visa", "s7", "dp")),
        (PSI, "ea+serial", {"tcp": True}),
        (PSI, "ea+can", {"interface": "virtual"}),
        (PSI, "scpi+visa", {"card": "IF-G1"}),
        ("VE3PUID 30.125", "ve3+serial", {}),
        (EXAMPLES / "io-node.eds", "canopen", {}),
        (EXAMPLES / "io.gsd", "dp", {}),
    ],
)
def test_a_served_device_is_known_on_every_link_while_its_simulator_runs(model, link, options):
    with fieldbus.Simulation() as simulation:
        url = simulation.serve(model, link, **options)
        assert is_simulated(parse_url(url), REAL, None)
        assert is_simulated(parse_url(url.replace("127.0.0.1", "localhost")), REAL, None)
        if "127.0.0.1" in url:  # the address is only compared
            assert not is_simulated(parse_url(url.replace("127.0.0.1", "127.0.0.2")), REAL, None)
    assert not is_simulated(parse_url(url), REAL, None)


def test_a_tunnel_beside_a_simulator_is_real(fieldbus_sim):
    for link in ("ea+tcp", "ea+can"):
        address = parse_url(fieldbus_sim.serve(PSI, link))
        other = {"target": "127.0.0.1:1"} if link == "ea+tcp" else {"options": {**address.options, "port": 1}}
        assert not is_simulated(dataclasses.replace(address, **other), REAL, None)


def test_a_simulator_that_was_killed_marks_nothing():
    code = (
        "import fieldbus; print(fieldbus.Simulation().serve('PSI 9080-100', 'ea+tcp'), flush=True); input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as child:
        address = parse_url(child.stdout.readline().decode().strip())
        was_served = is_served(address)
        child.kill()
    assert (was_served, is_served(address)) == (True, False)


@pytest.mark.parametrize(("url", "expected"), [("ea+serial://COM3", False), ("ea+tcp://127.0.0.1:1", True)])
def test_the_weaker_signs_count_on_loopback_only(tmp_path, url, expected):
    (path := tmp_path / "edited.toml").write_text(f'{FIRST_LINE}\n[device.psu]\nurl = "{url}"\n')
    assert is_simulated(parse_url(url), REAL, fieldbus.load_plant(path)) == expected
    assert is_simulated(parse_url(url), dataclasses.replace(REAL, article_number="000"), None) == expected


def test_the_head_of_the_acceptance_report(cli, fieldbus_sim, tmp_path):
    node, report, junit = (
        fieldbus_sim.serve(EXAMPLES / "io-node.eds"),
        tmp_path / "r.html",
        tmp_path / "r.xml",
    )
    head = {"Project": "{{ 1 }} </dd><script>", "Customer": "M\u00fcller & S\u00f6hne", "Tester": "=QA"}
    options = [part for title, text in head.items() for part in (f"--{title.lower()}", text)]
    result = cli("verify", node, "--requests", 1, "-o", report, "--junit", junit, "--json", *options)
    assert result.json["devices"][0]["simulated"] is True
    page = html.fromstring(report.read_text("utf-8"))
    facts = {term.text: term.getnext().text for term in page.xpath("//body/dl/dt")}
    assert facts.items() >= (head | {"Software": f"fieldbus-toolkit {version('fieldbus-toolkit')}"}).items()
    assert page.find(".//h1").getnext().text.startswith(f"Simulated: {node}")
    assert not page.xpath("//script")
    properties = {each.get("name"): each.get("value") for each in ElementTree.parse(junit).iter("property")}
    assert properties.items() >= (head | {"Simulated": "yes"}).items()


def test_only_the_simulated_devices_are_named(fieldbus_sim, tmp_path, monkeypatch):
    """With its marker gone, a node from an EDS is like a real one behind a tunnel."""
    node, report = fieldbus_sim.serve(EXAMPLES / "io-node.eds"), tmp_path / "r.html"
    (elsewhere := tmp_path / "without markers").mkdir()  # on Windows, an open marker cannot be removed
    monkeypatch.setattr(tempfile, "tempdir", str(elsewhere))
    assert verify(node, requests=1, report=report, tester="bad \udcff byte").simulated == []
    assert "simulat" not in html.fromstring(report.read_text("utf-8")).body.text_content().lower()
    assert verify([node, f"sim://{PSI}"], requests=1).simulated == [f"sim://{PSI}"]
