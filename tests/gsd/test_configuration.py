from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import gsd
from fieldbus.errors import InputError

TEXT = Path(__file__).with_name("coupler.gsd").read_text("utf-8")
COUPLER = gsd.loads(TEXT)


def test_slot_defaults_and_parameter_defaults():
    configuration = gsd.configure(COUPLER)
    assert configuration.chk_cfg.hex(" ") == "00 d1"
    assert configuration.user_data.hex(" ") == "00 00 00 f9 05 ff fe ff fe"


def test_named_parameters_and_the_process_image():
    analogue = gsd.Choice("2  ai", {"invert": 1, "Offset#2": 100})
    configuration = gsd.configure(COUPLER, ["Head", "Drive", analogue], {"Fan": "OFF"})
    assert configuration.chk_cfg.hex(" ") == "00 c2 83 41 aa bb d1"
    assert configuration.set_prm(0.3, dpv1=True, group=1, freeze=True).to_bytes().hex(" ") == (
        "98 1e 01 00 12 34 01 80 00 00 f1 85 ff fe 00 64"
    )
    assert [(each.slot, each.inputs, each.outputs) for each in configuration.placements[1:]] == [
        (2, range(4), range(4)),
        (3, range(4, 8), range(4, 4)),
    ]


@pytest.mark.parametrize(
    ("modules", "parameters", "cause"),
    [
        (["Head", "2 A1"], {}, "Did you mean '2 AI'"),
        (["Drive"], {}, "slot 1 does not take 'Drive'. It takes 'Head'"),
        ([], {"Fan": 1}, "'Fan' takes 0, 2"),
        ([], {"Fan": 2.0}, "'Fan' takes 0, 2"),
        ([], {"Fun": 0}, "Did you mean 'Fan'"),
        ([1, gsd.Choice(2, {"Offset": 0})], {}, "Write 'Offset#1'"),
        ([1, gsd.Choice(2, {"Offset#1": 101})], {}, "takes -100 to 100"),
        (["Head#0000000012"], {}, "there is no module"),
        ([1, gsd.Choice("2 AI", {"Offset#0000000012": 1})], {}, "has no parameter"),
        ([1, 2, 1, 1, 1], {}, "5 modules; the station takes 4"),
        ([1, 3, 3, 3], {}, "12 output bytes; the station takes 8"),
        ([1, 3, 3, 2], {}, "20 bytes of input and output"),
        ([1, 2, 2, 2], {}, "19 parameter bytes"),
    ],
)
def test_a_choice_outside_the_files_limits_is_refused(modules, parameters, cause):
    with pytest.raises(InputError, match=cause):
        gsd.configure(COUPLER, modules, parameters)


def test_what_the_slave_lacks_is_refused():
    with pytest.raises(InputError, match="does not support sync"):
        gsd.configure(COUPLER).set_prm(sync=True)
    safe = gsd.loads(TEXT.replace("3\nEndModule", "3\nF_Ext_Module_Prm_Data_Len = 14\nEndModule"))
    with pytest.raises(InputError, match="PROFIsafe"):
        gsd.configure(safe, [1, 3])


def test_fixed_presets_stand_in_front_once():
    text = TEXT.replace("1\nEndModule", "1\nPRESET=1\nEndModule") + "FixPresetModules = 1"
    for modules in (["2 AI"], ["Head", "2 AI"]):
        assert gsd.configure(gsd.loads(text), modules).chk_cfg == b"\x00\xd1"


def test_the_watchdog_follows_the_unit_of_one_millisecond():
    fine = gsd.SetPrm(1, 0.3, b"\x84\0\0", dpv1_slave=True)
    assert fine.to_bytes()[1:3] == bytes([150, 2])
    assert gsd.SetPrm(1, 0.3, b"\x84\0\0").to_bytes()[1:3] == bytes([30, 1])


@given(st.floats(0.01, 650), st.integers(0, 0xFFFF), st.binary(max_size=237))
def test_set_prm_reads_back_with_a_watchdog_that_is_never_shorter(watchdog, ident, data):
    back = gsd.SetPrm.from_bytes(gsd.SetPrm(ident, watchdog, data).to_bytes())
    assert (back.ident, back.user_data) == (ident, data)
    assert watchdog - 1e-6 <= back.watchdog <= watchdog * 1.01 + 0.01


@pytest.mark.parametrize("watchdog", [0, 0.001, 651, float("nan")])
def test_an_impossible_watchdog_is_refused(watchdog):
    with pytest.raises(InputError, match="watchdog must be"):
        gsd.SetPrm(1, watchdog).to_bytes()
