"""Our client against nodes that others wrote: every entry, writes, a PDO and block transfer."""

import random
import struct

import can
import canopen
import durand
import pytest
from durand.datatypes import DatatypeEnum

import fieldbus
from canopen_node import Node, SyncProducer, Watch
from fieldbus_tools.commissioning import diff, restore, snapshot
from tests.canopen_node.bench import PATIENCE
from tests.canopen_node.host.vendor import TYPES, write_node

DATA = random.Random(2).randbytes(1500)
# canopen has no types for times, and would abort.
UNKNOWN_TO_CANOPEN = ("time_of_day", "time_difference")


def connect(tmp_path, *changes):
    eds = write_node(tmp_path / "drive.eds", *changes)
    return fieldbus.connect(f"canopen://virtual/{tmp_path.name}?node_id=5&timeout=5&eds={eds.as_posix()}")


def extremes(names):
    kinds = {name: TYPES[name][1] for name in names}
    return {name: kind.bounds[kind.kind == "unsigned"] for name, kind in kinds.items()}


def first_pdo(drive):
    Node(drive).configure_pdo("TPDO1", mapping=["6064", "statusword"], enabled=True, consent=True)
    return Watch(drive)


@pytest.fixture
def local_node(tmp_path, monkeypatch):
    monkeypatch.setattr(canopen.Network, "NOTIFIER_CYCLE", 0.05)
    with canopen.Network().connect(interface="virtual", channel=tmp_path.name) as network:
        yield network.create_node(5, str(write_node(tmp_path / "peer.eds")))


def test_canopens_local_node(local_node, tmp_path):
    with connect(tmp_path) as drive:
        for item in drive.model.objects:
            if item.readable and (field := item.fields[0]).name not in UNKNOWN_TO_CANOPEN:
                assert drive.get(field.name) == field.factory_value(5), field.name
        values = extremes(name for name in TYPES if "integer" in name or "unsigned" in name)
        values |= {"real32": -1.5, "real64": 0.1, "visible_string": "Axis number 1", "boolean": True}
        drive.set(consent=True, speed=-12.3, domain=DATA, **values)  # it refuses blocks, so this falls back
        assert {name: local_node.sdo[TYPES[name][0]].raw for name in values} == values
        assert (local_node.sdo[0x2003].raw, local_node.data_store[0x210F][0]) == (-123, DATA)

        with first_pdo(drive) as watch:
            local_node.tpdo.read()
            local_node.tpdo[1][0].raw, local_node.tpdo[1][1].raw = -7, 0x237
            local_node.tpdo[1].transmit()
            assert watch.get(PATIENCE).event.values == {"position_actual_value": -7, "statusword": 0x237}

        snapshot(drive, tmp_path / "drive.dcf")
        drive.set(ramp=1, consent=True)
        assert restore(tmp_path / "drive.dcf", drive, consent=True).is_complete
        assert (local_node.sdo[0x2000].raw, diff(tmp_path / "drive.dcf", drive).differences) == (77, [])


@pytest.fixture
def durand_node(tmp_path):
    with can.Bus(interface="virtual", channel=tmp_path.name) as bus:
        network = durand.CANBusNetwork(bus)
        yield durand.Node(network, node_id=5)
        network.stop()


def test_durand(durand_node, tmp_path):
    entries = durand_node.object_dictionary
    numbers = {name: DatatypeEnum[name.upper()] for name in TYPES if name.upper() in DatatypeEnum.__members__}
    numbers = {name: kind for name, kind in numbers.items() if "integer" in name or "unsigned" in name}
    for name, kind in numbers.items():
        entries[TYPES[name][0]] = durand.Variable(kind, "rw", value=1)
    entries[0x1000] = durand.Variable(DatatypeEnum.UNSIGNED32, "ro", value=0x20192)
    entries[0x2108] = durand.Variable(DatatypeEnum.REAL32, "rw", value=2.5)
    entries[0x210F] = durand.Variable(DatatypeEnum.DOMAIN, "rw", value=DATA[::-1])
    entries[0x6041] = durand.Variable(DatatypeEnum.UNSIGNED16, "ro", value=0x237)
    entries[0x6064] = durand.Variable(DatatypeEnum.INTEGER32, "ro", value=-7)
    frames = can.Bus(interface="virtual", channel=tmp_path.name)
    with frames, connect(tmp_path, ("0x99", "0"), ("0x77", "0"), ("0x10002", "0")) as drive:
        [taken] = snapshot(drive).devices.values()
        read = taken.sections["entries"] | taken.sections["observed"]
        assert len(numbers) >= 8 and {name: read[name] for name in numbers} == dict.fromkeys(numbers, 1)
        assert (read["real32"], bytes.fromhex(read["domain"])) == (2.5, DATA[::-1])
        assert "2000h sub 0 (ramp)" in " ".join(taken.remarks)

        drive.set(consent=True, domain=DATA, **extremes(numbers))
        assert {name: entries.read(TYPES[name][0], 0) for name in numbers} == extremes(numbers)
        assert entries.read(0x210F, 0) == DATA
        heads = {
            (frame.arbitration_id, bytes(frame.data[:4])) for frame in iter(lambda: frames.recv(0), None)
        }
        assert {(0x585, struct.pack("<BHB", command, 0x210F, 0)) for command in (0xA4, 0xC6)} <= heads

        Node(drive).start()  # first, since durand forgets COB-IDs when it starts
        Node(drive).configure_pdo("TPDO1", transmission=1, consent=True)
        with first_pdo(drive) as watch, SyncProducer(drive, 0.01):
            assert watch.get(PATIENCE).event.values == {"position_actual_value": -7, "statusword": 0x237}
