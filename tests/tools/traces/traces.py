"""Small traces of examples/plant.toml, written as candump writes them."""

from pathlib import Path

import pyarrow as pa

from fieldbus import load_plant
from fieldbus_tools.traces import decode

PLANT = Path(__file__).parents[3] / "examples" / "plant.toml"
EXAMPLE = load_plant(PLANT)


def candump(path, *frames, step=0.01):
    """Frames such as ``0DF#47``, ``can1 0DF#47`` or ``(time, "0DF#47")``."""
    timed = [frame if isinstance(frame, tuple) else (1 + n * step, frame) for n, frame in enumerate(frames)]
    path.write_text("".join(f"({time:.6f}) {'can0 ' * (' ' not in text)}{text}\n" for time, text in timed))
    return path


def rows_of(decoding):
    return [tuple(row.values()) for row in pa.table(decoding).to_pylist()]


def decoded(tmp_path, *frames, plant=EXAMPLE, **options):
    """The rows without their time, and the summary."""
    decoding = decode(candump(tmp_path / "trace.log", *frames), plant, **options)
    return [row[1:] for row in rows_of(decoding)], decoding.summary


def string_frames(can_id, number, text):
    data = text.encode() + b"\0"
    return [
        f"{can_id:03X}#{number:02X}{0xFF - n:02X}{data[6 * n : 6 * n + 6].hex()}"
        for n in range(-(-len(data) // 6))
    ]
