"""A plant with a supply and three other vendors' devices: a CANopen node, a DP slave and a sender with a DBC."""

from pathlib import Path

EXAMPLES = (Path(__file__).parents[2] / "examples").as_posix()

PLANT = f"""
[bus.can0]
type = "can"
bitrate = 500000

[bus.dp]
type = "profibus"

[device.psu1]
model = "PSI 9080-100"
bus = "can0"
rid = 3
node = 15
writable = ["voltage_set"]
values = ["ovp_threshold"]

[device.node]
eds = "{EXAMPLES}/io-node.eds"
bus = "can0"
node_id = 5
writable = ["Outputs", "2000"]

[device.bms]
dbc = "{EXAMPLES}/bms.dbc"
bus = "can0"

[device.io]
gsd = "{EXAMPLES}/io.gsd"
bus = "dp"
address = 8
modules = ["2 AI", "8 DO"]
writable = ["valve"]

[device.io.fields]
level = {{ at = "slot1_in0", signed = true, unit = "mm" }}
valve = {{ at = "slot2_out0", bit = 0 }}
lamp = {{ at = "slot2_out0", bit = 2 }}
"""


def with_chance_names(folder):
    """The plant with a further node, ``odd``, whose entries have names that mean something else elsewhere."""
    text = Path(EXAMPLES, "io-node.eds").read_text("utf-8")
    for old, new in {
        "Pressure": "Time",
        "Outputs": "Output",
        "Filter time": "ID",
    }.items():
        text = text.replace(f"ParameterName={old}\n", f"ParameterName={new}\n")
    (folder / "odd.eds").write_text(text.replace("degC", "degF"), "utf-8")
    return f'{PLANT}[device.odd]\neds = "odd.eds"\nbus = "can0"\nnode_id = 6\nwritable = ["output", "id"]\n'
