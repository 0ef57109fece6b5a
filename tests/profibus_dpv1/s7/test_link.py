"""The s7:// link, through snap7, against the simulated PLC."""

import contextlib
import functools
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import fieldbus
from profibus_dpv1.plc.data_block import HEADER, IMAGE, LAYOUT, MAGIC, MAILBOX
from profibus_dpv1.s7.block_server import BlockServer
from profibus_dpv1.s7.connection import Connection, Endpoint
from profibus_dpv1.s7.view import LayoutError, View
from profibus_dpv1.sim.s7_server import plc_of
from tests import waiting
from tests.profibus_dpv1.plc.bench import PSI, plant_of


class Line:
    """A simulated PLC with its supplies, and another client that plays the PLC program."""

    def __init__(self, simulation, *models):
        self.devices = [fieldbus.virtual_device(model) for model in models]
        self.urls = [simulation.serve(each, "s7", bus="dp", cycle=0.01) for each in self.devices]
        self.device, self.url = self.devices[0], self.urls[0]
        self.plc = plc_of(simulation, "dp")
        self.endpoint = Endpoint("127.0.0.1", self.plc.port)

    def put(self, part, **values):
        place = self.plc.program.parts[part]
        with contextlib.closing(Connection(self.endpoint, 10)) as connection:
            for name, value in values.items():
                member, data = place.structure.members[name], bytearray(place.structure.size)
                member.put(data, 0, value)
                connection.write(place.start + member.byte, data[member.byte :][: member.codec.size])

    def block(self):
        with contextlib.closing(Connection(self.endpoint, 10)) as connection:
            return connection.read(0, len(self.plc.program.initial_data()))


@pytest.fixture
def line(fieldbus_sim):
    return Line(fieldbus_sim, "PSI 9080-100")


eventually = functools.partial(waiting.wait_for, seconds=30)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({}, "is not the block"),
        ({"magic": MAGIC, "layout": LAYOUT ^ 1, "devices": 1}, "has the layout"),
        ({"magic": MAGIC, "layout": LAYOUT, "devices": 2**30}, "claims 1073741824 devices"),
        ({"magic": MAGIC, "layout": LAYOUT, "devices": 2}, "twice"),
    ],
)
def test_a_block_of_another_layout_is_refused_before_any_write(header, message):
    block = bytearray(400)
    HEADER.put(block, 0, header)
    before = bytes(block)
    with BlockServer({100: block}) as server, pytest.raises(LayoutError, match=message):
        fieldbus.connect(f"s7://127.0.0.1:{server.port}?address=5")
    assert block == before


def test_a_block_that_is_swapped_under_a_link_is_not_written_to(line):
    with fieldbus.connect(line.url) as psu:
        line.plc.stop()
        line.put("head", layout=1)
        before = line.block()
        for values in ({"remote": True}, {"output": False}):
            with pytest.raises(LayoutError):
                psu.set(**values)
        assert line.block() == before


def test_a_frozen_life_counter_means_stale_and_nothing_is_posted(line):
    with fieldbus.connect(line.url) as psu:
        psu.set(remote=True)
        psu.link.timeout = 0.1
        line.plc.stop()
        before = line.block()
        with pytest.raises(fieldbus.NoAnswerError, match=r"life counter .* stands still"):
            psu.get("voltage")
        with pytest.raises(fieldbus.NoAnswerError):
            psu.set(output=True)
        assert line.block() == before
        psu.link.timeout = 10
        line.plc.start()
        assert (psu.get("output"), line.device.times_switched_on) == (False, 0)


def test_the_first_write_after_a_power_cut_of_the_plc_goes_through(line):
    with fieldbus.connect(line.url) as psu:
        psu.set(remote=True)
        line.plc.power_off()
        with pytest.raises(fieldbus.LinkError):
            psu.get("voltage")
        line.plc.start()
        psu.set(voltage_set=40)
        line.plc.power_off()  # unnoticed, this time
        line.plc.start()
        psu.set(voltage_set=20)
    assert (line.device.get("voltage_set"), line.device.times_switched_on) == (20, 0)


def test_a_value_scaled_for_the_device_that_was_there_is_not_sent(line):
    with fieldbus.connect(line.url) as psu:
        psu.set(remote=True)
        line.device.poke(nominal_voltage=160.0)
        line.plc.stop()
        line.plc.start()
        with pytest.raises(fieldbus.LinkError, match="other ratings"):
            psu.link.write_raw(50, None, b"\x32\x00")
    assert line.device.get("voltage_set") == 0


def test_one_read_fetches_all_devices(fieldbus_sim, monkeypatch):
    line = Line(fieldbus_sim, *["PS 8065-10"] * 16)
    line.plc.stop()
    view, reads = View(line.endpoint, 10), []
    view.snapshot(time.perf_counter())
    read = view.connection.read
    monkeypatch.setattr(view.connection, "read", lambda *place: reads.append(place) or read(*place))
    since = view.snapshot(0).taken
    snapshots = [view.snapshot(since) for _ in line.devices]
    assert list(snapshots[-1].images) == list(range(5, 21))
    # 13 images fit a PDU of 480 bytes, and none is cut.
    assert reads == [(0, HEADER.size + 13 * IMAGE.size), (HEADER.size + 13 * IMAGE.size, 3 * IMAGE.size)]
    view.close()


def test_a_dead_device_leaves_its_neighbour_alone_on_one_connection(fieldbus_sim):
    line = Line(fieldbus_sim, "PSI 9080-100", "PS 8065-10")
    with fieldbus.connect(line.urls[0]) as one, fieldbus.connect(line.urls[1]) as other:
        assert one.link._view is other.link._view
        line.device.faults.offline = True
        one.link.timeout, one.link.retries = 0.3, 0
        with pytest.raises(fieldbus.NoAnswerError):
            one.get("voltage")
        other.set(remote=True, voltage_set=13)
    assert line.devices[1].get("voltage_set") == 13


def test_the_address_may_be_left_out_only_for_a_single_device(fieldbus_sim, line):
    bare = line.url.partition("?")[0]
    with fieldbus.connect(bare) as psu:
        assert psu.nominal.voltage == 80
    fieldbus_sim.serve("PS 8065-10", "s7", bus="dp")
    for url in (bare, f"{bare}?address=9"):
        with pytest.raises(fieldbus.InputError, match="one of: 5, 6"):
            fieldbus.connect(url)


def test_while_the_plc_program_is_in_control_a_pc_only_reads_and_switches_off(line):
    with fieldbus.connect(line.url) as psu:
        line.put("dev_a5", voltage_set=40.0, current_set=1.0, remote=True)
        eventually(lambda: psu.get("voltage_set") == 40)
        line.device.poke(output=True)
        with pytest.raises(fieldbus.DeviceError, match="the PLC program controls it"):
            psu.set(voltage_set=1)
        psu.set(output=False)
    assert (line.device.get("voltage_set"), line.device.get("output")) == (40, False)


def test_two_programs_take_turns_at_one_mailbox(line):
    def ask(timeout, name):  # another timeout makes another connection
        with fieldbus.connect(f"{line.url}&timeout={timeout}&retries=20") as psu:
            return {psu.get(name) for _ in range(10)}

    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(ask, (5, 6), ("nominal_voltage", "nominal_power")))
    assert found == [{80}, {3000}]


def test_a_mailbox_that_a_killed_program_left_is_taken_over(line):
    line.put("box_a5", request_token=77)
    with fieldbus.connect(line.url) as psu:
        assert psu.get("nominal_voltage") == 80
    assert MAILBOX.decode(line.block(), line.plc.program.parts["box_a5"].start)["request_token"] == 0


def test_alarms_whose_reply_came_late_are_kept(fieldbus_sim, monkeypatch):
    line = Line(fieldbus_sim, "PS 8065-10")
    with fieldbus.connect(line.url) as psu:
        line.device.raise_alarm("OV")
        line.device.clear_alarm()
        connection = psu.link._view.connection
        write = connection.write

        def write_and_drop(*arguments, **keys):
            write(*arguments, **keys)
            raise fieldbus.LinkError("dropped")

        with monkeypatch.context() as patch, pytest.raises(fieldbus.LinkError):
            patch.setattr(connection, "write", write_and_drop)
            psu.alarms()
        assert [alarm.name for alarm in psu.alarms()] == ["OV"]


def test_a_plant_goes_through_its_plc(fieldbus_sim, tmp_path):
    linked = 'model = "PSI 9080-100"\nsystem_link = { series = 2, parallel = 2 }'
    plant = plant_of(tmp_path, PSI, linked, bus='plc = "s7://127.0.0.1:1"')
    with fieldbus_sim.serve_plant(plant, tmp_path / "sim.toml").open() as rig:
        fieldbus_sim.devices["psu2"].poke(voltage_set=120.0)
        assert rig["psu2"].get("voltage_set") == 120
        assert rig["psu1"].link.address.scheme == "s7"
