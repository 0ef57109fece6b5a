"""Sign, offset and multiplexing of a user's list reach the exported files."""

from pathlib import Path

import cantools
import pytest

import fieldbus

FIELDS = """
[[object]]
{pages}
access = "rw"
length = 3
fields = [
  {{ name = "page", type = "uint", size = 1 }},
  {{ name = "ripple", type = "int", byte = 1, size = 2, multiplexer = "page", multiplexer_values = [0] }},
  {{ name = "heat", type = "uint", byte = 1, size = 1, offset = -40, multiplexer = "page", multiplexer_values = [1,2]}},
]
[[object]]
{trim}
access = "rw"
length = 2
fields = [{{ name = "trim", type = "int", size = 2, factor = 0.1, offset = {offset}, unit = "V" }}]
"""
PLANT = """
bus.can0 = { type = "can", bitrate = 250000 }
device.ea = { object_list = "ea.toml", bus = "can0", rid = 3, node = 15, nominal = RATINGS }
device.co = { object_list = "co.toml", bus = "can0", node_id = 5, nominal = RATINGS }
"""


@pytest.fixture
def out(tmp_path, cli):
    ve3 = (Path(fieldbus.__file__).parent / "kniel" / "ve3puid.toml").read_text("utf-8")
    ea = 'series = "S"\ninclude = ["ea-base"]\n'
    (tmp_path / "ea.toml").write_text(
        ea + FIELDS.format(pages="number = 120", trim="number = 121", offset=-5)
    )
    own = FIELDS.format(pages="index = 0x2900", trim="index = 0x2901", offset=0)
    (tmp_path / "co.toml").write_text(ve3 + own, "utf-8")
    (tmp_path / "plant.toml").write_text(PLANT.replace("RATINGS", "{ voltage = 8, current = 1, power = 8 }"))
    result = cli("export", "-p", str(tmp_path / "plant.toml"), "-o", str(tmp_path / "out"))
    assert result.status == 0, result.err
    return tmp_path / "out"


def test_cantools_decodes_the_dbc_to_the_lists_values(out):
    database = cantools.database.load_file(out / "can0.dbc")
    for can_id, data, values in [
        (0x0DF, "78 00 FF FE", {"page": 0, "ripple": -2}),
        (0x0DF, "78 02 19 00", {"page": 2, "heat": -15}),
        (0x0DF, "79 FF F6", {"trim": -6}),
        (0x585, "47 00 29 00 00 FE FF", {"page": 0, "ripple": -2}),
        (0x585, "47 00 29 00 01 19 00", {"page": 1, "heat": -15}),
        (0x585, "4B 01 29 00 F6 FF", {"trim": -1}),
    ]:
        decoded = database.decode_message(can_id, bytes.fromhex(data).ljust(8, b"\0"))
        assert {
            name: decoded[name] for name in ("page", "ripple", "heat", "trim") if name in decoded
        } == values


def test_the_eds_has_the_sign(out):
    text = (out / "co.eds").read_text("latin-1")
    assert "DataType=0x0003" in text.partition("[2901]")[2].partition("[")[0]


def test_capl_gets_no_setter_that_mixes_pages(out):
    text = (out / "can0.cin").read_text("latin-1")
    assert "ea_set_trim(" in text
    assert "ea_set_page(" not in text


def test_a_decoded_trace_gives_each_frame_the_fields_of_its_page(out, cli):
    frames = ["7801FF00", "7800FFFE", "79FFF6"] * 200
    trace = out / "t.log"
    trace.write_text("".join(f"({100 + n}.0) can0 0DF#{data}\n" for n, data in enumerate(frames)))
    assert (
        cli("decode", str(trace), "-p", str(out.parent / "plant.toml"), "-o", str(out / "t.csv")).status == 0
    )
    rows = [row.split(",")[3:5] for row in (out / "t.csv").read_text("utf-8").splitlines()[1:]]
    assert rows == [["page", "1"], ["heat", "215"], ["page", "0"], ["ripple", "-2"], ["trim", "-6"]] * 200
