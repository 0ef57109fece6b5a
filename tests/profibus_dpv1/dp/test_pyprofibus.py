"""pyprofibus's master, in a process of its own, on a pty."""

import contextlib
import importlib.util
import os
import select
import subprocess
import sys
import time
from pathlib import Path

import pytest

import fieldbus
import gsd
from fieldbus.links.address import parse_url
from profibus_dpv1 import IfPb1, Layout, Master
from profibus_dpv1.dp import fdl
from profibus_dpv1.dp.requester import Requester
from profibus_dpv1.ifpb1.stand_in import stand_in_gsd
from profibus_dpv1.sim.slave import Slave
from tests.conftest import missing
from tests.profibus_dpv1.bench_line import MemoryLine, Terminal

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a pty")

CONF = """\
[PROFIBUS]
debug=0
[PHY]
type=serial
dev={port}
baud=19200
[DP]
master_class=1
master_addr=2
[SLAVE_0]
addr=5
gsd={path}
watchdog_ms=2500
group_mask=1
input_size={outputs}
output_size={inputs}
"""


@contextlib.contextmanager
def peer(folder, port, configuration):
    if importlib.util.find_spec("pyprofibus") is None:
        missing("pyprofibus")
    file, conf = configuration.gsd, folder / "peer.conf"
    chosen = [each.module for each in configuration.placements if file.modular and not each.module.preset]
    text = CONF.format(port=port, path=file.path, inputs=configuration.inputs, outputs=configuration.outputs)
    conf.write_text(text + "".join(f"module_{n}={module.name}\n" for n, module in enumerate(chosen)))
    command = [sys.executable, Path(__file__).with_name("peer_master.py"), conf, str(configuration.outputs)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def stand_in(tmp_path):
    (tmp_path / "stand-in.gsd").write_bytes(stand_in_gsd())
    return gsd.load(tmp_path / "stand-in.gsd")


@pytest.mark.parametrize("order", [(1, 2, 3), (2, 1, 3)])
def test_it_brings_our_card_to_data_exchange_and_reads_the_actual_values(
    fieldbus_sim, tmp_path, stand_in, order
):
    virtual = fieldbus.virtual_device("PSI 9080-100")
    virtual.load = 2
    virtual.poke(voltage_set=40.0, current_set=50.0, output=True)
    port = parse_url(fieldbus_sim.serve(virtual, "dp", address=5)).target
    configuration = gsd.configure(stand_in, order)
    with peer(tmp_path, port, configuration) as process:
        image = bytes.fromhex(next(line.split()[1] for line in process.stdout if line.startswith("inputs")))
    assert bytes.fromhex("32 00 14 00 1A AB") in image
    values = IfPb1("PSI 9080-100", Layout.from_config(configuration.chk_cfg)).decode_inputs(image)
    assert (values["voltage"], values["current"], values["output"]) == (40, 20, True)


def obliging_slave(configuration):
    terminal = Terminal()
    terminal.ident, terminal.data = configuration.gsd.ident, bytes(configuration.inputs)
    terminal.accepts = terminal.configure = lambda anything: True
    return Slave(5, terminal, lambda: 0)


def their_start_up(folder, configuration):
    import tty

    ours, theirs = os.openpty()
    tty.setraw(theirs)
    slave, framer, sent = obliging_slave(configuration), fdl.Framer(), []
    try:
        with peer(folder, os.ttyname(theirs), configuration) as process:
            deadline = time.perf_counter() + 60
            while len(sent) < 6:
                assert process.poll() is None and time.perf_counter() < deadline
                data = os.read(ours, 999) if select.select([ours], [], [], 0.1)[0] else b""
                for frame, raw in framer.feed(data):
                    if frame.function == fdl.Request.FDL_STATUS:
                        sent.clear()  # on a busy machine it may give up and begin again
                    sent += [raw] if raw not in sent[-1:] else []
                    if answer := slave.handle(frame):
                        os.write(ours, answer.to_bytes())
    finally:
        os.close(ours)
        os.close(theirs)
    return sent[:6]


def our_start_up(configuration):
    line = MemoryLine(obliging_slave(configuration))
    with Master(Requester(line, "the line", 2, 19200, 0.02, listen_time=0.01), 3600) as master:
        master.add(5, configuration.set_prm(2.5, group=1), configuration.chk_cfg)
        return line.sent[:]


def test_start_up_agrees_on_the_stand_in(tmp_path, stand_in):
    configuration = gsd.configure(stand_in, [1, 2, 3])
    assert our_start_up(configuration) == their_start_up(tmp_path, configuration)


# Files without parameter defaults that differ from their constant bytes, since pyprofibus leaves those out.
@pytest.mark.parametrize(
    ("name", "modules"),
    [
        ("SIEM001D.gse", []),
        ("gm_04b5.gsd", []),
        ("siem8045.gsd", [0]),
        ("CP24V1.gsd", [80, 5, 20]),
        ("SiPart.gsd", [3]),
    ],
)
def test_start_up_agrees_on_vendors_files(tmp_path, public, name, modules):
    file = gsd.load(public / "gsd" / name)
    configuration = gsd.configure(file, [file.modules[number] for number in modules])
    assert our_start_up(configuration) == their_start_up(tmp_path, configuration)
