"""Simulated nodes of any make, judged by the canopen package's client."""

import contextlib
import queue
import random
from pathlib import Path

import canopen
import pytest

import fieldbus
from eds_dbc import read_dictionary
from fieldbus_tools import convert
from fieldbus_tools.sim_console import act
from tests.canopen_node.bench import PATIENCE, settings_of, wait_for

IO_NODE = Path(__file__).parents[3] / "examples" / "io-node.eds"


@contextlib.contextmanager
def client(url, node_id, dictionary):
    network = canopen.Network()
    network.NOTIFIER_CYCLE = 0.02
    with network.connect(**settings_of(url)):
        node = network.add_node(node_id, dictionary)
        node.sdo.RESPONSE_TIMEOUT = PATIENCE
        yield node


def in_blocks(node, place, data):
    with node.sdo.open(*place, "wb", size=len(data), block_transfer=True) as file:
        file.write(data)
    with node.sdo.open(*place, "rb", block_transfer=True) as file:
        return file.read()


def canopen_dictionary(path, node_id, folder):
    """What canopen reads in the file, so that the defaults are not those of our reader. Some it cannot read."""
    if path.suffix != ".xdd":
        with contextlib.suppress(Exception):
            return canopen.import_od(str(path), node_id)
    return canopen.import_od(str(convert(path, "dcf", folder, node_id=node_id).files[0]), node_id)


def without_unmapped_pdos(dictionary):
    """canopen refuses a node that has the parameters of a PDO, but not its mapping."""
    for index in (*range(0x1400, 0x1600), *range(0x1800, 0x1A00)):
        if index in dictionary and index + 0x200 not in dictionary:
            del dictionary[index]
    return dictionary


def check_reads(node, file, node_id):
    for entry in file.entries():
        if not entry.readable:
            continue
        data, ours = node.sdo.upload(entry.index, entry.subindex), entry.configured(node_id)
        if ours is not None and entry.type.size:
            assert data == entry.type.pack(ours), entry
        elif isinstance(ours, bytes) or (ours and entry.type.kind == "text"):
            assert ours in (entry.type.unpack(data), data.decode(errors="replace")), entry


def differences(node, virtual, file):
    """The whole numbers that canopen reads otherwise in the file than the node gives them."""
    for entry in file.entries():
        theirs = node.object_dictionary.get_variable(entry.index, entry.subindex)
        if (
            theirs is None
            or not entry.readable
            or theirs.data_type not in canopen.objectdictionary.INTEGER_TYPES
        ):
            continue
        value = theirs.default if theirs.value is None else theirs.value
        served = int.from_bytes(virtual.read(entry.index, entry.subindex), "little")
        if value is not None and value % 256**entry.type.size != served:
            yield f"{entry.index:04X}sub{entry.subindex:X}"


def check_write(node, file):
    free = [e for e in file.entries() if e.index >= 0x2000 and e.subindex + (file.objects[e.index].type == 7)]
    free = [e for e in free if e.writable and e.readable and e.low is e.high is None and e.type.bits != 1]
    if not free:
        return 0
    entry = max(free, key=lambda entry: entry.type.size or 99)
    place, data = (entry.index, entry.subindex), bytes(range(1, 1 + (entry.type.size or 40)))
    node.sdo.download(*place, data)
    assert node.sdo.upload(*place) == data
    assert in_blocks(node, place, data[::-1]) == data[::-1]
    return 1


def check_pdo(node, virtual, file):
    parameters = [file.entry(*place) for place in ((0x1800, 1), (0x1800, 2), (0x1A00, 0), (0x1A00, 1))]
    inputs = [e for e in file.entries() if e.mappable and e.readable and e.type.size in (1, 2, 4)]
    inputs = [e for e in inputs if e.index >= 0x2000 and e.type.bits > 1]
    if not (inputs and all(entry and entry.writable for entry in parameters)):
        return 0
    if not node.object_dictionary.get_variable(0x1A00, 0):  # canopen cannot map with a compact object
        return 0
    entry, pdo, heard = inputs[-1], node.tpdo[1], queue.Queue()
    data = bytes(range(1, 1 + entry.type.size))
    virtual.set_raw((entry.index, entry.subindex), data)
    pdo.read()
    pdo.clear()
    pdo.add_variable(entry.index, entry.subindex)
    pdo.cob_id, pdo.trans_type, pdo.enabled = 0x1F0, 1, True
    pdo.save()
    pdo.add_callback(lambda message: heard.put(bytes(message.data)))
    node.nmt.state = "OPERATIONAL"
    node.network.sync.transmit()
    assert heard.get(timeout=PATIENCE) == data
    return 1


def test_every_public_file_is_read_written_and_mapped(public, tmp_path):
    paths = [path for folder in ("eds", "xdd") for path in (public / folder).glob("*.[edx][dc][sfd]")]
    written, mapped, differing = 0, 0, {}
    for path in paths:
        virtual = fieldbus.virtual_device(path)
        file, node_id = virtual.dictionary, virtual.dictionary.node_id or 5
        with fieldbus.Simulation() as simulation:
            url = simulation.serve(virtual, node_id=node_id, interface="virtual")
            theirs = without_unmapped_pdos(canopen_dictionary(path, node_id, tmp_path))
            with client(url, node_id, theirs) as node:
                try:
                    check_reads(node, file, node_id)
                    if found := list(differences(node, virtual, file)):
                        differing[path.name] = found
                    written += check_write(node, file)
                    mapped += check_pdo(node, virtual, file)
                except Exception as error:
                    error.add_note(path.name)
                    raise
    # canopen does not read the section [1028Value] of that file, so it has only the default of the array.
    assert differing == {"ros2__master.dcf": ["1028sub2", "1028sub3"]}
    assert written >= 25
    assert mapped >= 20


@pytest.mark.parametrize("interface", ["virtual", "socketcand"])
def test_blocks_guarding_and_emergencies_on_both_buses(fieldbus_sim, interface):
    url = fieldbus_sim.serve(IO_NODE, node_id=5, interface=interface, name="io")
    with client(url, 5, str(IO_NODE)) as node:
        for size in (1, 7, 889, 890, 3000):
            data = random.Random(size).randbytes(size)
            assert in_blocks(node, (0x2002, 0), data) == data
        node.sdo[0x1017].raw = 0
        heard = queue.Queue()
        node.network.subscribe(0x705, lambda can_id, data, time: heard.put(bytes(data)))
        for expected in (b"\x7f", b"\xff"):
            node.network.send_message(0x705, b"", remote=True)
            assert heard.get(timeout=PATIENCE) == expected
        act(fieldbus_sim.devices["io"], ["poke", "temperature=80"])
        act(fieldbus_sim.devices["io"], ["alarm", "0x4210"])
        wait_for(lambda: node.emcy.active)
        assert (node.emcy.active[0].code, node.sdo[0x6401][1].raw) == (0x4210, 800)


def test_a_plant_serves_its_described_nodes_on_a_bus_and_by_url(fieldbus_sim, tmp_path):
    (dcf,) = convert(IO_NODE, "dcf", tmp_path, node_id=9).files
    assert read_dictionary(dcf).node_id == 9
    (tmp_path / "plant.toml").write_text(
        '[bus.can0]\ntype = "can"\n'
        '[device.a]\neds = "io-node.dcf"\nbus = "can0"\nnode_id = 9\ntimeout = 5\n'
        '[device.k]\nmodel = "VE3PUID 30.125"\nbus = "can0"\nnode_id = 1\n'
        f'[device.b]\nurl = "canopen://virtual/x?node_id=7&eds={IO_NODE.as_posix()}"\ntimeout = 5\n'
    )
    plant = fieldbus_sim.serve_plant(fieldbus.load_plant(tmp_path / "plant.toml"), tmp_path / "sim.toml")
    for name, node_id in (("a", 9), ("b", 7)):
        fieldbus_sim.devices[name].poke(pressure=node_id)
        with plant.connect(name) as device:
            assert (device.get("pressure"), device.get("1014")) == (node_id, 0x80 + node_id)


def test_the_command_serves_a_file(spawn):
    url = spawn("sim", IO_NODE, "-O", "node_id=5").stdout.readline().strip()
    with fieldbus.connect(f"{url}&timeout=5") as device:
        assert (device.get("temperature"), device.get("1800sub1")) == (21.5, 0x185)
