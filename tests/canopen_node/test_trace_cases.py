"""Traces in which an SDO or a PDO is not what the node's list expects."""

import csv

import pytest

from tests.eds_dbc.drive import write_drive

KNIEL = 'bus.can0.type = "can"\ndevice.k = { model = "VE3PUID 30.125", bus = "can0", node_id = 2 }'


@pytest.fixture
def decode(cli, tmp_path):
    def call(plant, *frames):
        (tmp_path / "plant.toml").write_text(plant)
        (tmp_path / "a.log").write_text(
            "".join(f"({n / 100}) can0 {frame}\n" for n, frame in enumerate(frames))
        )
        result = cli("decode", tmp_path / "a.log", "-p", tmp_path / "plant.toml", "-o", tmp_path / "a.csv")
        with (tmp_path / "a.csv").open(encoding="utf-8-sig") as file:
            return result, [
                (row["event"], row["name"], row["value"]) for row in csv.DictReader(file) if row["name"]
            ]

    return call


def test_a_block_request_that_gets_a_plain_reply_hides_nothing(decode):
    frames = ["602#A40122017F150000", "582#43012201C05D0000", "602#2302220130750000", "582#6002220100000000"]
    frames += ["602#2F00200101000000", "582#6000200100000000", "602#4001220100000000", "582#4301220130750000"]
    assert [(kind, name, float(value)) for kind, name, value in decode(KNIEL, *frames)[1]] == [
        *(
            ("reply", "voltage", 24),
            ("write", "voltage_set", 30),
            ("write", "output", 1),
            ("reply", "voltage", 30),
        )
    ]


def test_the_reply_for_an_unlisted_entry_answers_its_query(decode):
    result, rows = decode(KNIEL, "602#4000300000000000", "582#4F00300007000000")
    assert "1 query, all answered" in result.out + result.err
    assert [(name, float(value)) for _, name, value in rows] == [("entry_3000_0", 7)]


@pytest.mark.parametrize(("data", "warnings"), [("370224FAFFFF", 0), ("370224FAFFFF0102", 1), ("3702", 1)])
def test_a_pdo_of_another_length_than_its_map_draws_one_warning(decode, tmp_path, caplog, data, warnings):
    write_drive(tmp_path)
    plant = 'bus.can0.type = "can"\ndevice.d = { eds = "drive.eds", bus = "can0", node_id = 5 }'
    result, _ = decode(plant, f"185#{data}", f"185#00{data[2:]}")
    words = f"have {len(data) // 2} bytes and its map has 6, so the PDO may have been remapped"
    assert max(result.err.count(words), caplog.text.count(words)) == warnings
