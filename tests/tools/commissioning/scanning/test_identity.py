"""What a scan says of two devices at one address, and of a device whose name misleads."""

import json

import pytest

import fieldbus
from fieldbus.ea.can.codec import CanIds
from fieldbus.ea.can.scan import EaCanScan
from fieldbus.objects.catalogue import find_model
from fieldbus.plant.scans import PassiveScan

QUICK = ("--listen", "10ms", "--bitrate", "1000000", "--active", "--json")
PSI, VE3 = "PSI 9080-100", "VE3PUID 30.125"


@pytest.mark.parametrize(
    ("link", "models", "shared", "own"),
    [
        ("ea+can", (PSI, PSI), {"rid": 3, "node": 15}, {"rid": 3, "node": 16}),
        ("ea+can", ("PS 8065-10", "EL 9080-200"), {"base_id": 0x200}, {"base_id": 0x300}),
        ("canopen", (VE3, VE3), {"node_id": 5}, {"node_id": 6}),
        ("ea+serial", (PSI, PSI), {"node": 2}, {"node": 3}),
    ],
)
def test_two_devices_at_one_address_are_reported(fieldbus_sim, cli, tmp_path, link, models, shared, own):
    line = {"bus": "b", "tcp": True} if link == "ea+serial" else {"bus": "b", "interface": "virtual"}
    for model in models:
        fieldbus_sim.serve(fieldbus.virtual_device(model), link, shared_address=True, **line, **shared)
    url = fieldbus_sim.serve(models[0], link, **line, **own)
    result = cli("scan", url, *QUICK, "-o", tmp_path / "plant.toml")
    assert [device["answers_twice"] for device in json.loads(result.out)["devices"]] == [True, False]
    assert result.status == 1 and result.err.count("two devices probably share this address") == 1
    assert "answers twice" in (tmp_path / "plant.toml").read_text()


@pytest.mark.parametrize(("frames", "twice"), [("QRRQRR", True), ("QQRR", False), ("RQRRQRQR", False)])
def test_listening_tells_two_devices_from_two_hosts(frames, twice):
    passive = PassiveScan([EaCanScan], None, None)
    for frame in frames:
        passive.hear(0xDF, b"\x47" if frame == "Q" else b"\x47" + bytes(6))
    assert passive.scans[0].answers_twice(CanIds.old(3, 15)) is twice


@pytest.mark.parametrize("link", ["ea+serial", "ea+can"])
def test_a_psi_800_r_that_calls_itself_a_ps_is_told_by_its_class(fieldbus_sim, cli, tmp_path, link):
    psu = fieldbus.virtual_device(find_model("PSI 865-10 R").rated(power=650))
    psu.poke(device_type="PS8065-10")
    url = fieldbus_sim.serve(psu, link, **({"tcp": True} if link == "ea+serial" else {}))
    assert cli("scan", url, *QUICK, "-o", tmp_path / "plant.toml").status == 0
    assert fieldbus.load_plant(tmp_path / "plant.toml").device("psu1").model.series == "PSI 800 R"
