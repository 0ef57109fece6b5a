"""The commands that take a whole plant or a folder of GSD files."""

import re
import shutil

import fieldbus
from fieldbus.links.address import parse_url
from profibus_dpv1 import Master
from tests.profibus_dpv1.generic.conftest import DEVICE, IO_GSD

CARD = '[device.psu]\nmodel = "PSI 9080-100"\nbus = "dp"\naddress = 5\n'


def test_sim_serves_a_file_and_prints_a_whole_url(spawn, cli):
    options = (
        "-O",
        "address=8",
        "-O",
        "modules=8 DI,Counter, 32 bits",
        "-O",
        "parameters=Input delay in ms=9",
    )
    url = spawn("sim", IO_GSD, *options).stdout.readline().strip()
    assert cli("get", url, "--json").json == {"slot1_in0": 0, "slot2_in0": 0, "slot2_in1": 0}


def test_a_simulated_plant_has_its_slaves_and_cards_on_one_line(fieldbus_sim, write_plant, tmp_path, cli):
    second = '[device.valves]\ngsd = "io.gsd"\nbus = "dp"\naddress = 9\nmodules = ["8 DO"]\n'
    plant = fieldbus.load_plant(write_plant(DEVICE + second + CARD, "cycle = 0.01"))
    (tmp_path / "elsewhere").mkdir()
    served = fieldbus_sim.serve_plant(plant, tmp_path / "elsewhere" / "sim.toml")
    fieldbus_sim.devices["io"].poke(temperature=-3.5)
    with served.connect("io") as io, served.connect("valves") as valves, served.connect("psu") as psu:
        valves.set(slot1_out0=3, consent=True)
        assert (io.get("temperature"), psu.get("output")) == (-3.5, False)
        assert [fieldbus_sim.devices[name].outputs for name in ("io", "valves")] == [bytes(5), b"\x03"]
    result = cli("off", "-p", served.path)
    assert "valves" in result.out + result.err


def test_a_slave_behind_a_plc_is_exported_but_not_reached(write_plant, cli, tmp_path):
    path = write_plant(DEVICE + CARD, 'plc = "s7://127.0.0.1:1"')
    assert "cannot be reached through a PLC" in cli("check", path).out
    assert "cannot be reached through a PLC" in cli("get", "io", "-p", path).err
    assert cli("export", "-p", path, "-o", tmp_path / "out").status == 0
    assert (tmp_path / "out" / "io.dp.md").exists()


def test_scan_finds_the_file_and_the_modules_and_starts_no_slave(fieldbus_sim, cli, tmp_path, monkeypatch):
    folder = tmp_path / "files" / "Example"
    folder.mkdir(parents=True)
    shutil.copy(IO_GSD, folder / "EXAM0E10.GSE")
    shutil.copy(IO_GSD, folder / "EXAM0E10.GSF")
    (folder / "broken.gsd").write_bytes(b"\0\1\2")
    (tmp_path / "other.gsd").write_text(IO_GSD.read_text().replace("0x0E10", "0x0E11"))
    url = fieldbus_sim.serve(IO_GSD, "dp", address=8, bus="dp", modules=["2 AI", "Counter, 32 bits"])
    fieldbus_sim.serve(tmp_path / "other.gsd", "dp", address=9, bus="dp")
    live_list = Master.live_list
    monkeypatch.setattr(Master, "live_list", lambda self, _: live_list(self, range(7, 11)))
    monkeypatch.setattr(Master, "add", None)
    path = tmp_path / "plant.toml"
    arguments = ("scan", "--dp", parse_url(url).target, "--gsd", tmp_path / "files", "-o", path)
    result = cli(*arguments)
    assert result.status == 0 and "ident 0x0E11. No GSD file in the folder has it." in result.err
    expected = (
        '[device.device1]\ngsd = "files/Example/EXAM0E10.GSE"\nmodules = ["2 AI", "Counter, 32 bits"]\n'
    )
    assert expected in path.read_text() and "The same ident number is in EXAM0E10.GSF" in path.read_text()
    path.write_text(own := path.read_text().replace("device1", "io").replace('"2 AI"', '"2 ai"'))
    assert cli(*arguments, "--overwrite").status == 0 and path.read_text() == own
    monkeypatch.undo()
    assert cli("get", "io", "slot2_in1", "-p", path, "--json").json == {"slot2_in1": 0}


def test_monitor_and_decode_show_a_slaves_values(fieldbus_sim, write_plant, cli, tmp_path):
    url = fieldbus_sim.serve(IO_GSD, "dp", name="io", address=8, modules="2 AI,8 DO,2 AO", tcp=True)
    fieldbus_sim.devices["io"].poke(slot1_in0=215)
    path = write_plant(bus=f'port = "{parse_url(url).target}"\nbaudrate = 19200\nslot_time = 0.25')
    with fieldbus.load_plant(path).connect("io") as io:
        io.set(valve=-2.5, consent=True)
        table = cli(
            "monitor", "dp", "--table", "--duration", "1s", "--log", tmp_path / "line.txt", "-p", path
        ).out
    assert re.search(r"io  temperature +21.5 °C", table) and re.search(r"io  valve +-2.5 V", table)
    values = cli("decode", tmp_path / "line.txt", "--json", "-p", path).json["devices"]["io"]["values"]
    assert (values["temperature"]["max"], values["temperature"]["unit"]) == (21.5, "°C")
