import pytest

import fieldbus
from fieldbus.errors import with_article


@pytest.mark.parametrize(
    "text",
    [
        *("an EL 9080-200", "an 'EA-PS 2042-06B'", "an IF-PB1", "an S7", "an RPDO", "an ACME 60-20"),
        *("a PSI 9080-100", "a VE3PUID", "a SIMATIC ET 200", "a USB adapter", "an eds", "a gsd", "a unit"),
    ],
)
def test_the_article_goes_by_the_sound_of_a_name(text):
    assert with_article(text.partition(" ")[2]) == text


@pytest.mark.parametrize(
    ("url", "advice"),
    [
        ("sim://drive.EDS", 'fieldbus sim "drive.EDS"'),
        ("sim://io.gsd", 'fieldbus sim "io.gsd"'),
        ("canopen://virtual/none?node_id=5&model=drive.eds", "eds= in place of model="),
    ],
)
def test_a_description_file_in_place_of_a_model_gets_advice(url, advice):
    with pytest.raises(fieldbus.InputError, match=f"is a description file, not a model.*{advice}"):
        fieldbus.connect(url)
