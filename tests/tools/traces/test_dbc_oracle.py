"""Any DBC, against cantools and asammdf."""

import contextlib
import copy
import functools
import math
import random

import can
import cantools.database
import pytest

from eds_dbc.dbc.decoder import DbcDecoder
from eds_dbc.dbc.sources import Sources
from fieldbus_tools.traces import decode
from tests.tools.traces.reading import write
from tests.tools.traces.traces import rows_of

LENGTHS = (1, 2, 3, 5, 8, 8, 8, 12, 16, 24, 48, 64)


def random_dbc(rng):
    """Signals may overlap. Multiplexers nest, stand side by side, and have ranges."""
    lines, late = ['VERSION ""', "BS_:", "BU_: A"], []
    for number in range(8):
        key = rng.choice([0x100 + number, 2**31 + 0x100 + number, 2**31 + 0x1234560 + number])
        length, multiplexers, is_extended = rng.choice(LENGTHS), [], rng.random() < 0.6
        lines.append(f"BO_ {key} M{number}: {length} A")
        for name in (f"S{n}" for n in range(rng.randrange(12))):
            is_switch = rng.random() < 0.25 and (is_extended or not multiplexers)
            bits = (
                rng.randint(1, 3)
                if is_switch
                else rng.choice([rng.randint(1, 12), rng.randint(1, 64), 32, 64])
            )
            bits = min(bits, 8 * length)
            first, big = rng.randrange(8 * length - bits + 1), rng.random() < 0.5
            signed, mark = not is_switch and rng.random() < 0.5, "M" * is_switch
            if multiplexers and rng.random() < 0.7:
                low = rng.randrange(3)
                mark = f"m{low}{mark}"
                if is_extended:
                    ranges = f"{low}-{low + rng.randrange(2)}" + ", 5-6" * rng.randrange(2)
                    late.append(f"SG_MUL_VAL_ {key} {name} {rng.choice(multiplexers)} {ranges};")
            multiplexers += [name] * is_switch
            scale = "1,0" if is_switch else rng.choice(["1,0", "1,0", "0.1,-40", "-2,7", "1E-005,0.5"])
            place = f"{first ^ 7 if big else first}|{bits}@{int(not big)}{'-' if signed else '+'}"
            lines.append(f' SG_ {name} {mark} : {place} ({scale}) [0|0] "V" A')
            if bits in (32, 64) and rng.random() < 0.4:
                late.append(f"SIG_VALTYPE_ {key} {name} : {bits // 32};")
            elif rng.random() < 0.4:
                raws = {0, 1, -1 if signed else 2**bits - 1}
                late.append(f"VAL_ {key} {name} " + " ".join(f'{raw} "is {raw}"' for raw in raws) + " ;")
    return "\n".join(lines + late) + "\n"


def random_frames(database, rng, count):
    for number in range(count):
        message = rng.choice(database.messages)
        length = min(message.length, 64)
        length = rng.choice([length] * 5 + [n for n in (0, *LENGTHS) if n < length][-3:])
        data = rng.choice(
            [rng.randbytes(length)] * 3 + [bytes(rng.choices(b"\0\0\1\2\xff", k=length)), b"\xff" * length]
        )
        yield can.Message(
            timestamp=1_700_000_000 + number / 1000,
            arbitration_id=message.frame_id,
            is_extended_id=message.is_extended_frame,
            is_fd=length > 8,
            data=data,
            channel=0,
        )


@functools.cache
def alone(signal, length):
    signal = copy.copy(signal)
    signal.is_multiplexer, signal.multiplexer_ids, signal.multiplexer_signal = False, None, None
    return cantools.database.Message(1, "alone", length, [signal], strict=False)


def by_cantools(message, data):
    """Each name's value and text, and whether a multiplexer has an unknown value.

    cantools refuses a frame for that, or for signals that overlap. So it gets the signals one by one.
    """
    found, is_unknown = {}, False
    waiting = [signal for signal in message.signals if signal.multiplexer_signal is None]
    for signal in waiting:
        single = alone(signal, 64)
        for name, value in single.decode(data, decode_choices=False, allow_truncated=True).items():
            text = getattr(single.decode(data, allow_truncated=True)[name], "name", None)
            found[name] = value, text
            # With a long name, cantools renames a multiplexer but not the references to it.
            dependents = [each for each in message.signals if each.multiplexer_signal in (name, name[:32])]
            waiting += (chosen := [each for each in dependents if value in each.multiplexer_ids])
            is_unknown |= bool(dependents) and not chosen and text is None
    with contextlib.suppress(cantools.database.DecodeError):
        for name, value in message.decode(data, decode_choices=False, allow_truncated=True).items():
            assert repr(found[name][0]) == repr(value)
    return {f"{message.name}.{name}": each for name, each in found.items()}, is_unknown


def as_in_the_table(value, text):
    if isinstance(value, int):
        return float(value), text or (str(value) if abs(value) > 2**53 else None)
    return (value, text or None) if math.isfinite(value) else (None, str(value))


def compare(dbc, database, frames, trace):
    messages = {(m.frame_id, m.is_extended_frame): m for m in database.messages}
    expected, refused = {}, set()
    for number, frame in enumerate(frames):
        values, is_unknown = by_cantools(messages[frame.arbitration_id, frame.is_extended_id], frame.data)
        expected |= {(number, name): as_in_the_table(*each) for name, each in values.items()}
        refused |= {number} if is_unknown else set()
    decoding = decode(write(trace, frames), dbc=dbc, time="relative")
    rows = rows_of(decoding)
    assert [row[0] for row in rows] == sorted(row[0] for row in rows)
    table = {(round(1000 * time), name): (value, text) for time, _, _, name, value, text in rows}
    assert len(table) == len(rows)
    assert table == expected
    decoder, singly, doubted = DbcDecoder(Sources(None, [dbc]).on(None)), {}, set()
    for number, frame in enumerate(frames):
        (event,) = decoder.decode(0, frame.arbitration_id, frame.is_extended_id, bytes(frame.data))
        singly |= {(number, n): as_in_the_table(v, event.texts.get(n)) for n, v in event.values.items()}
        doubted |= {number} if event.layout.unknown else set()
    assert singly == table
    assert doubted == refused
    assert sum(each["frames"] for each in decoding.summary["dbc"]["unknown_multiplexers"]) >= len(refused)
    return len(expected)


@pytest.mark.parametrize("seed", range(24))
def test_random_dbcs_decode_as_cantools_does(tmp_path, seed):
    rng = random.Random(seed)
    (dbc := tmp_path / "random.dbc").write_text(random_dbc(rng))
    database = cantools.database.load_file(dbc, strict=False)
    suffix = (".log", ".asc", ".blf", ".log", ".blf", ".csv")[seed % 6]
    assert compare(dbc, database, list(random_frames(database, rng, 400)), tmp_path / f"t{suffix}") > 300


def test_every_public_dbc_decodes_as_cantools_does(public, tmp_path):
    paths, values = [*public.glob("dbc/*.dbc"), *public.glob("whole-bus/*.dbc")], 0
    assert len(paths) >= 14
    for dbc in paths:
        database = cantools.database.load_file(dbc, strict=False)
        if not database.messages:
            continue
        frames = list(random_frames(database, random.Random(1), min(40 * len(database.messages), 2000)))
        values += compare(dbc, database, frames, tmp_path / "t.log")
    assert values > 15_000


def test_a_real_j1939_trace_decodes_as_asammdf_does(public, tmp_path):
    from asammdf import MDF

    trace, dbc = public / "whole-bus" / "css__j1939.MF4", tmp_path / "truck.dbc"
    # The file's own two signals are 0 all through this trace, so add some that move.
    more = "BO_ 2364539902 EEC2: 8 Vector__XXX\n"
    more += ' SG_ Pedal : 0|16@1+ (0.4,-3) [0|0] "%" Vector__XXX\n\n'
    more += (
        'BO_ 2566845182 AMB: 8 Vector__XXX\n SG_ Air : 24|16@1+ (0.03125,-273) [0|0] "degC" Vector__XXX\n\n'
    )
    text = (public / "whole-bus" / "css__J1939-DEMO.dbc").read_text("latin-1")
    dbc.write_text(text.replace("BO_ 2364540158 EEC1", more + "BO_ 2364540158 EEC1"), "latin-1")
    ours = {}
    for time, device, _, name, value, _ in rows_of(decode(trace, dbc=dbc)):
        ours.setdefault((int(device[-2:], 16), name.partition(".")[2]), []).append((time, value))
    theirs = {}
    with MDF(trace) as mdf, mdf.extract_bus_logging({"CAN": [(dbc, 0)]}) as decoded:
        zero = mdf.header.start_time.timestamp()
        for number, group in enumerate(decoded.groups):
            sender = int(group.channel_group.acq_name.rpartition("0x")[2])  # decimal, despite its prefix
            for index, channel in enumerate(group.channels[1:], 1):
                theirs[sender, channel.name] = decoded.get(
                    group=number, index=index, ignore_invalidation_bits=True
                )
    assert ours.keys() == theirs.keys()
    assert {(0x00, "Pedal"), (0x21, "Pedal"), (0x00, "EngineSpeed")} <= ours.keys()
    for key, signal in theirs.items():
        times, values = zip(*ours[key], strict=True)
        assert values == pytest.approx(signal.samples.tolist())
        assert times == pytest.approx((signal.timestamps + zero).tolist(), abs=1e-5, rel=0)
