"""The fast path, the single-frame decoders and cantools on our DBC agree, wherever the blocks end."""

import math
import random
import struct
from collections import Counter

import cantools
import pytest

from eds_dbc.export import plant_files
from fieldbus import load_plant
from fieldbus.ea.can.groups import ea_ids
from fieldbus.plant import frame_shapes
from fieldbus_tools.traces import Decoding, pipeline, templates
from fieldbus_tools.traces.fast import bus
from fieldbus_tools.traces.options import DecodeOptions
from fieldbus_tools.traces.remarks import is_fault
from fieldbus_tools.traffic import CanTraffic
from tests.tools.traces.traces import candump, rows_of

PLANT = """
[bus.can0]
type = "can"
bitrate = 500000
[device]
psi = { model = "PSI 9080-100", bus = "can0", rid = 3, node = 15 }
el = { model = "EL 3160-060", bus = "can0", rid = 3, node = 5 }
ps = { model = "PS 8065-10", bus = "can0", base_id = 0x680, broadcast_id = 0x6D0 }
psi8 = { model = "PSI 8080-60", nominal = { power = 1500 }, bus = "can0", base_id = 0x684, broadcast_id = 0x6D0 }
kniel = { model = "VE3PUID 30.125", bus = "can0", node_id = 2 }
io = { eds = "io.eds", bus = "can0", node_id = 9 }
"""
# Another vendor's node, with a signed and an unsigned number in its first TPDO.
ENTRIES = {
    "1800sub1": ("COB-ID", 7, "$NODEID+0x180"),
    "1A00sub0": ("Count", 5, 2),
    "1A00sub1": ("First", 7, "0x20000010"),
    "1A00sub2": ("Second", 7, "0x20010008"),
    "2000": ("Temperature", 3, 0),
    "2001": ("Inputs", 5, 0),
}
EDS = (
    "[DeviceInfo]\nVendorName=Test\n[1800]\nParameterName=P\nObjectType=9\n[1A00]\nParameterName=M\nObjectType=9\n"
    + "".join(
        f"[{place}]\nParameterName={name}\nDataType={kind}\nAccessType=rw\nDefaultValue={value}\nPDOMapping=1\n"
        for place, (name, kind, value) in ENTRIES.items()
    )
)


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plant")
    (folder / "io.eds").write_text(EDS)
    (folder / "plant.toml").write_text(PLANT)
    return load_plant(folder / "plant.toml")


@pytest.fixture(autouse=True)
def no_part_expires(monkeypatch):
    """Here a frame's time is its number, and the single-frame decoders know no time."""
    monkeypatch.setattr("fieldbus_tools.traces.fast.unfinished.LONGEST_PAUSE", 1e9)


def sdo(command, index, subindex, value=0):
    return struct.pack("<BHBL", command, index, subindex, value)


def ea_exchange(rng, device):
    ids, objects = ea_ids(device), device.model.objects
    item = rng.choice([rng.choice(objects.objects), objects.at(rng.choice([0, 7, 50, 54, 70, 71, 71]))])
    head, data = bytes([item.number]), rng.randbytes(item.length)
    target = rng.choice([ids.write, ids.broadcast, ids.reply, ids.reply])
    query = [(rng.choice([ids.query, ids.broadcast_query or ids.query]), head)] * (target == ids.reply)
    if item.is_string:
        text = rng.choice([b"PSI 9080-100\0", b"0123456789ABCDEF", b"ABCDEFGHI\0", b"A\0"])
        parts = [bytes([0xFF - n]) + text[6 * n : 6 * n + 6] for n in range(-(-len(text) // 6))]
        return query + [
            (target, head + part) for part in rng.choice([rng.sample(parts, len(parts)), [text[:5]]])
        ]
    return [*query, (target, rng.choice([head + data] * 6 + [data, b"\xff" + data[:1]])[:8])]


def canopen_exchange(rng, plant):
    node = rng.choice([2, 2, 9])
    ask, answer = 0x600 + node, 0x580 + node
    item = rng.choice(plant.devices["kniel"].model.objects.objects)
    place, size = (item.number, item.subindex), (4 - min(item.length, 4)) << 2
    value = rng.getrandbits(8 * min(item.length, 4))

    def write(index, subindex, number, command=0x23):
        return [(ask, sdo(command, index, subindex, number)), (answer, sdo(0x60, index, subindex))]

    segments = [
        (ask, sdo(0x60, 0, 0)),
        (answer, b"\x00VE3PUID"),
        (ask, sdo(0x70, 0, 0)),
        (answer, b"\x11 30.125"),
    ]
    pdo = [(rng.randrange(0x180, 0x580, 0x80) + node, rng.randbytes(rng.choice([8, 8, 6, 4, 2])))]
    return rng.choices(
        [
            pdo,
            [(ask, sdo(0x40, *place)), (answer, sdo(0x43 | size, *place, value))],
            write(*place, value, 0x23 | size),
            [(ask, sdo(0x40, 0x1008, 0)), (answer, sdo(0x41, 0x1008, 0, 14)), *segments],
            [*write(0x2202, 1, 4, 0x21), (ask, b"\x07" + rng.randbytes(7)), (answer, sdo(0x20, 0, 0))],
            [(ask, sdo(0x40, *place)), (answer, sdo(0x80, *place, 0x06020000))],
            [
                (0x700 + node, rng.choice([b"\0", b"\x05", b"\x05", b"\x7f"])),
                (0, bytes([1, node])),
                (0x80, b""),
            ],
            [(0x80 + node, b"\x00\x10\x01" + rng.randbytes(5))],
            write(0x1801, 1, rng.choice([0x280, 0x480, 0x80000280]) + node) + pdo,
            write(0x1A01, 1, rng.choice([0x24010120, 0x22010120])) + write(0x1010, 1, 0x65766173) + pdo,
            [(ask, sdo(0xC6, 0x2202, 1)), (ask, sdo(0x23, 0x2202, 1, 5)), (answer, sdo(0xA1, 0, 0))],
        ],
        [12, 5, 5, 3, 2, 1, 2, 1, 0.5, 0.5, 0.1],
    )[0]


def traffic(plant, seed, count, disorder):
    """Whole exchanges; with ``disorder``, frames are lost, cut, changed and mixed with their neighbours."""
    rng, frames = random.Random(seed), []
    devices = [device for device in plant.devices.values() if ea_ids(device)]
    while len(frames) < count:
        frames += (
            ea_exchange(rng, rng.choice(devices)) if rng.random() < 0.6 else canopen_exchange(rng, plant)
        )
    for _ in range(int(disorder * count)):
        can_id, data = frames.pop(place := rng.randrange(len(frames)))
        data = rng.choice([data, data, data[: rng.randrange(9)], rng.randbytes(1) + data[1:]])
        if rng.random() < 0.8:
            frames.insert(max(place + rng.randint(-8, 8), 0), (can_id, data))
    return frames


def fast(plant, path, frames, block_bytes):
    candump(path, *((n, f"{can_id:03X}#{data.hex()}") for n, (can_id, data) in enumerate(frames)))
    decoding = Decoding([path], DecodeOptions(plant, block_bytes=block_bytes))
    return rows_of(decoding), decoding.summary


def singly(plant, frames):
    decoder, rows, kinds = CanTraffic(plant, plant.buses["can0"]), [], Counter()
    for time, frame in enumerate(frames):
        for event in decoder.decode(*frame):
            kinds[event.device, event.kind] += 1
            head = (time, event.device, event.kind)
            if not event.values and event.kind != "part":
                rows.append((*head, "", None, event.text or None))
            for number, (name, value) in enumerate(event.values.items()):
                if isinstance(value, str) or not math.isfinite(value):
                    rows.append((*head, name, None, str(value)))
                else:
                    rows.append((*head, name, value, event.text if is_fault(event) and not number else None))
    return rows, kinds


@pytest.mark.parametrize("disorder", [0, 0.1, 0.6])
@pytest.mark.parametrize("seed", range(6))
def test_the_fast_path_gives_the_rows_of_the_single_frame_decoders(plant, tmp_path, seed, disorder):
    block_bytes = random.Random(seed).randrange(200, 15_000 if seed % 2 else 900)
    frames = traffic(plant, seed, 400, disorder)
    rows, summary = fast(plant, tmp_path / "t.log", frames, block_bytes)
    expected, kinds = singly(plant, frames)
    assert rows == expected
    assert kinds == {
        (name, kind): n for name, d in summary["devices"].items() for kind, n in d["events"].items()
    }


def test_rows_and_summary_do_not_depend_on_any_size_of_block_or_table(plant, tmp_path, monkeypatch):
    frames = [(n / 1000, frame) for n, frame in enumerate(traffic(plant, 7, 1500, 0.1))]
    path = candump(tmp_path / "t.log", *((time, f"{i:03X}#{data.hex()}") for time, (i, data) in frames))
    whole = Decoding([path], DecodeOptions(plant))
    rows = rows_of(whole)
    monkeypatch.setattr(pipeline, "_MOST_ENTRIES", 300)
    monkeypatch.setattr(pipeline, "_ROWS_IN_A_BATCH", 100)
    monkeypatch.setattr(bus, "MAX_KEYS", 50)
    monkeypatch.setattr(frame_shapes, "_LONGEST_REMEMBERED", 2)
    pieces = Decoding([path], DecodeOptions(plant, block_bytes=900))
    assert rows_of(pieces) == rows
    for name, device in whole.summary["devices"].items():
        other = pieces.summary["devices"][name]
        for key in ("errors", "alarms", "problems"):
            assert sorted(map(str, other.pop(key))) == sorted(map(str, device.pop(key)))
        assert other.pop("reply_time") == pytest.approx(device.pop("reply_time"), abs=2e-6)
        assert other == device


def test_plain_numbers_never_reach_the_single_frame_decoders(plant, tmp_path, monkeypatch):
    added, add = [], templates.RowTemplates.add
    monkeypatch.setattr(templates.RowTemplates, "add", lambda *arguments: added.append(1) or add(*arguments))
    rng, frames = random.Random(1), []
    for _ in range(200):
        frames += [
            (0xDF, b"\x47" + rng.randbytes(6)),
            (0xC0, b"\x32" + rng.randbytes(2)),
            (0x189, rng.randbytes(3)),
        ]
        frames += [(0x182, rng.randbytes(6))]
        frames += [(0x282, rng.randbytes(8)), (0x602, sdo(0x23, 0x2202, 1, rng.getrandbits(32)))]
    assert fast(plant, tmp_path / "t.log", frames, 2**20)[0] == singly(plant, frames)[0]
    assert len(added) < 10 + 32  # TPDO1's output, alarm and regulation have five bits


@pytest.fixture(scope="module")
def database(plant):
    return cantools.database.load_string(plant_files(plant)["can0.dbc"].decode("cp1252"))


@pytest.mark.parametrize(("seed", "block_bytes"), [(1, 700), (2, 5000), (3, 2**20)])
def test_cantools_on_our_dbc_gives_the_same_values(plant, database, tmp_path, seed, block_bytes):
    # A DBC follows neither remapped PDOs nor block transfers, and has one scale for a broadcast.
    frames = [
        (can_id, data)
        for can_id, data in traffic(plant, seed, 1000, 0)
        if can_id not in (0xC0, 0x6D0) and not (can_id >> 7 in (11, 12) and data[2] < 0x20)
        if data[:1] != b"\xc6" and len(data) != 6
    ]
    compared = Counter()
    for time, device, event, name, value, text in fast(plant, tmp_path / "t.log", frames, block_bytes)[0]:
        can_id, data = frames[int(time)]
        model = plant.devices[device].model if device in plant.devices else None
        field = model.objects.field(name) if model and name in model.objects else None
        if field is None or field.name != name or field.type in ("string", "time", "action"):
            continue
        if event not in ("reply", "write", "tpdo", "rpdo") or (can_id == 0x602 and data[0] == 0x07):
            continue
        signals = database.decode_message(can_id, data, allow_truncated=True)
        if name not in signals:  # given by another field's second name
            continue
        theirs = signals[name]
        if field.type == "bool":
            assert bool(getattr(theirs, "value", theirs)) == value
        elif value is not None:
            assert getattr(theirs, "value", theirs) == pytest.approx(value, rel=1e-6), (name, data.hex())
        elif field.type == "enum":
            assert text == (theirs.name if hasattr(theirs, "name") else f"unknown ({theirs})")
        compared[event] += 1
    assert min(compared[event] for event in ("reply", "write", "tpdo", "rpdo")) > 5
