"""Model names with housings and options, the newer generation, and cards."""

import pytest

from fieldbus import InputError, connect, find_model
from fieldbus.objects.catalogue import generation_warning, reported_model
from fieldbus_tools.checking import check

NAMES = [
    ("PSI 8080-170 3U HS", "PSI 8000", 80, 170),
    ("EA-PSI 8080-170 3U", "PSI 8000", 80, 170),
    ("PSI 8080-510 3U ZH HS", "PSI 8000", 80, 510),
    ("PSI 8080-170 HS 3U", "PSI 8000", 80, 170),
    ("PSI 8080-170 3HE", "PSI 8000", 80, 170),
    ("PSI 8080-170 3 U", "PSI 8000", 80, 170),
    ("PSI 8080-170-3U/HS", "PSI 8000", 80, 170),
    ("PSI 81500-30 3U PV", "PSI 8000", 1500, 30),
    ("PS 8160-04 2U", "PS 8000", 160, 4),
    ("PS 8360-15 DT", "PS 8000", 360, 15),
    ("PS 8032-20 T ZH", "PS 8000", 32, 20),
    ("PS 8720-7,5 2U", "PS 8000", 720, 7.5),
    ("PSI 880-60 R", "PSI 800 R", 80, 60),
    ("PSI 8360-10 R HS", "PSI 800 R", 360, 10),
    ("EL 9080-600 HP", "EL 9000", 80, 600),
    ("EL 9080-170 B 2Q", "EL 9000", 80, 170),
    ("EL 9080-600 6U", "EL 9000", 80, 600),
    ("PSI 9080-100 XY", "PSI 9000", 80, 100),
    ("Kniel VE3PUID 300.12,5/LAB", "VE3PUID", 300, 12.5),
]


@pytest.mark.parametrize("space", [" ", "", "_", "\u00a0 "])
@pytest.mark.parametrize(("name", "series", "voltage", "current"), NAMES)
def test_a_name_gives_its_ratings_however_it_is_spaced(name, series, voltage, current, space):
    model = find_model(name.replace(" ", space).lower())
    assert (model.series, model.nominal.voltage, model.nominal.current) == (series, voltage, current)


@pytest.mark.parametrize("name", ["PSI 8080-170 3", "PSI 8080-3U", "PSI8080-1700U", "VE3PUID 30.125 3"])
def test_digits_that_may_belong_to_the_housing_are_never_amps(name):
    with pytest.raises(InputError):
        find_model(name)


def test_a_name_with_two_readings_is_refused():
    with pytest.raises(InputError, match="100 A with 24U or as 1002 A with 4U"):
        find_model("PSI8080-10024U")
    assert find_model("PSI8080-100 24U").nominal.current == 100


@pytest.mark.parametrize("device_type", ["PSI8080-10024U", "EA-PSI 8080-170 3"])
def test_an_unclear_type_of_a_device_gives_its_series_and_no_rating(device_type):
    model = reported_model(device_type)
    assert (model.series, model.nominal.known()) == ("PSI 8000", {})


def test_a_url_reads_the_name_in_the_same_way():
    with connect("sim://PSI8080-1703UHS?nominal_power=5000") as device:
        assert device.nominal.current == 170


def findings(tmp_path, keys, severity):
    path = tmp_path / "plant.toml"
    path.write_text(f'[device.a]\nurl = "ea+serial://COM3"\n{keys}\n')
    return [finding.message for finding in check(path) if finding.severity == severity]


@pytest.mark.parametrize(
    "name",
    ["EL 9080-510 B", "EL 3080-60 B", "PSI 9080-60 DT", "PSI 9500-30 3U", "PSI9080-1002U", "EL9080-45T"],
)
def test_check_names_the_newer_generation(tmp_path, name):
    (warning,) = findings(tmp_path, f'model = "{name}"', "warning")
    assert "generation after 2012" in warning


@pytest.mark.parametrize("name", ["PSI 9080-100 HS", "PSI 8080-170 3U", "PS 8065-10 DT", "EL 9080-200 HP"])
def test_the_older_generation_draws_no_warning(name):
    assert generation_warning(name) is None


@pytest.mark.parametrize(
    ("model", "card", "warns"),
    [
        ("EL 9080-200", "IF-C1", False),
        ("EL 9080-200", "if-c2", True),
        ("EL 3160-60", "IF-E1", True),
        ("EL 9080-200", "IF-E1B", False),
        ("PSI 9080-100", "IF-E1B", False),
        ("PSI 880-60 R", "IF-C2", False),
        ("PSI 880-60 R", "IF-C1", True),
    ],
)
def test_check_warns_of_a_card_that_the_manuals_do_not_name_for_the_series(tmp_path, model, card, warns):
    keys = f'model = "{model}"\ncard = "{card}"'
    assert not findings(tmp_path, keys, "error")
    assert len(findings(tmp_path, keys, "warning")) == warns
