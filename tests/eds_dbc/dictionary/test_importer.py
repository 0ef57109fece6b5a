"""An EDS, DCF or XDD as an object list."""

import dataclasses
import math

import canopen
import pytest

from eds_dbc import Dictionary, Entry
from eds_dbc.dictionary.datatypes import TYPES_BY_NAME
from eds_dbc.dictionary.from_objects import dictionary_of
from eds_dbc.dictionary.importer import EdsImporter, model_of
from eds_dbc.dictionary.model import DictionaryObject, NodeRelative, ObjectType
from fieldbus.errors import InputError, NotSupportedError
from fieldbus.objects.importer import importer_for
from tests.eds_dbc.drive import write_drive


def imported(type_name, name="Value", node_id=None, **keys):
    """The list of a dictionary that has one entry, and that entry's object."""
    entry = dataclasses.replace(Entry(0x2000, 0, name, TYPES_BY_NAME[type_name], "rw"), **keys)
    dictionary = Dictionary({0x2000: DictionaryObject(0x2000, name, ObjectType.VAR, {0: entry})})
    objects = model_of(dictionary, node_id).objects
    return objects, objects.at(0x2000, 0)


@pytest.mark.parametrize(
    ("type_name", "data", "value"),
    [
        ("BOOLEAN", "01", True),
        ("INTEGER8", "80", -128),
        ("INTEGER16", "FE FF", -2),
        ("INTEGER24", "00 00 80", -(2**23)),
        ("INTEGER32", "24 FA FF FF", -1500),
        ("INTEGER40", "FF FF FF FF 7F", 2**39 - 1),
        ("INTEGER48", "FF FF FF FF FF FF", -1),
        ("INTEGER56", "01 00 00 00 00 00 80", 1 - 2**55),
        ("INTEGER64", "01 00 00 00 00 00 00 80", 1 - 2**63),
        ("UNSIGNED8", "FF", 255),
        ("UNSIGNED16", "37 02", 0x237),
        ("UNSIGNED24", "01 02 83", 0x830201),
        ("UNSIGNED32", "FF FF FF FF", 2**32 - 1),
        ("UNSIGNED40", "00 00 00 00 80", 2**39),
        ("UNSIGNED48", "00 00 00 00 00 80", 2**47),
        ("UNSIGNED56", "01 00 00 00 00 00 80", 2**55 + 1),
        ("UNSIGNED64", "FF FF FF FF FF FF FF FF", 2**64 - 1),
        ("REAL32", "DB 0F 49 C0", -3.1415927),
        ("REAL64", "18 2D 44 54 FB 21 09 C0", -math.pi),
        ("TIME_OF_DAY", "E8 03 00 00 02 00", 2 << 32 | 1000),
        ("TIME_DIFFERENCE", "E8 03 00 00 00 00", 1000),
        ("VISIBLE_STRING", "41 62", "Ab"),
        ("UNICODE_STRING", "A9 03 41 00", "ΩA"),
        ("OCTET_STRING", "00 FF 00", "00 FF 00"),
        ("DOMAIN", "01 02 03 04 05 06 07 08 09", "01 02 03 04 05 06 07 08 09"),
    ],
)
def test_each_data_type_goes_both_ways(type_name, data, value):
    _, item = imported(type_name, unit="mm")
    (decoded,) = item.decode(bytes.fromhex(data)).values()
    assert (decoded, type(decoded)) == (value, type(value))
    assert item.encode({"value": value}) == bytes.fromhex(data)


@pytest.mark.parametrize(("raw", "value"), [(0, -40), (400, 0), (401, 0.1), (650, 25), (-1, -40.1)])
def test_the_offset_counts_before_the_factor_and_leaves_no_rounding_noise(raw, value):
    _, item = imported("INTEGER16", factor=0.1, offset=-400.0)
    data = raw.to_bytes(2, "little", signed=True)
    assert item.decode(data) == {"value": value}
    assert item.encode({"value": value}) == data


def test_limits_and_default_are_in_the_entrys_unit():
    _, item = imported("INTEGER16", factor=-0.5, low=-10, high=100, default=8, choices={8: "usual"})
    (field,) = item.fields
    assert (field.bounds, field.factory_value(), field.codes) == ((-50, 5), -4, {8: "usual"})
    with pytest.raises(InputError, match="outside its range"):
        field.check(5.5)


def test_limits_that_cross_bind_nothing():
    assert imported("UNSIGNED8", low=9, high=1)[1].fields[0].bounds == (0, 255)


def test_the_node_id_counts_in_defaults_and_limits():
    keys = {"default": NodeRelative(0x180), "low": NodeRelative(0x180), "high": NodeRelative(0x200)}
    (field,) = imported("UNSIGNED32", **keys)[1].fields
    assert (field.factory_value(5), field.bounds) == (0x185, (0x181, 0x27F))
    assert imported("UNSIGNED32", node_id=5, **keys)[1].fields[0].bounds == (0x185, 0x205)


def test_a_dcfs_value_replaces_the_default():
    assert imported("UNSIGNED8", default=1, value=2)[1].fields[0].factory_value() == 2


@pytest.mark.parametrize("name", ["vendor_id", "Vendor-ID", "1018sub1", "0x1018:01", "1018h sub 1"])
def test_an_entry_has_three_spellings(tmp_path, name):
    objects = importer_for("DRIVE.EDS").load(write_drive(tmp_path)).objects
    assert objects.object_of(name) is objects.at(0x1018, 1)
    assert (objects.series, objects.vendor, objects.family) == ("Drive 1", "Müller Antriebe", "generic")


def test_the_objects_command_finds_the_importer_by_the_suffix(cli, tmp_path):
    path = write_drive(tmp_path, ("DataType=4\nAccessType=ro", "DataType=8\nAccessType=ro"))
    assert "-100 to 100" in cli("objects", path).out
    result = cli("objects", path, "--json")
    assert "Infinity" not in result.out
    assert result.json["objects"][-1]["fields"][0]["unit"] == "rpm"


def test_an_address_that_the_file_lacks_is_refused():
    with pytest.raises(NotSupportedError, match="has no '2001'"):
        imported("UNSIGNED8")[0].field("2001")


def test_an_entry_is_not_taken_for_the_output_or_the_alarms_by_its_name():
    objects, item = imported("BOOLEAN", "Output")
    assert "output" not in objects
    assert objects.object_of("output") is item
    assert imported("UNSIGNED16", "Alarms")[1].name == "2000h sub 0"


def test_every_public_file_imports_and_each_default_gives_the_files_bytes(public):
    paths = [path for kind in ("eds", "xdd") for path in (public / kind).glob("*__*")]
    assert len(paths) >= 38
    compared = 0
    for path in paths:
        assert path.suffix.lower() in EdsImporter.suffixes
        model = EdsImporter().load(path, node_id=5)
        for entry, item in zip(dictionary_of(model).entries(), model.objects, strict=True):
            (field,) = item.fields
            assert model.objects.field(f"{entry.index:04X}sub{entry.subindex:X}") is field
            assert model.objects.field(field.name) is field
            raw = entry.configured(5)
            if item.is_string:
                assert isinstance(field.default, str | None), item.label
            elif isinstance(raw, int) and entry.type.bounds[0] <= raw <= entry.type.bounds[1]:
                assert field.decode(entry.type.pack(raw)) == pytest.approx(field.factory_value(5)), item.label
                compared += 1
    assert compared > 5000


def test_the_canopen_package_decodes_each_type_as_we_do(public):
    path = public / "eds" / "canopen__datatypes.eds"
    theirs, objects = canopen.import_od(str(path)), EdsImporter().load(path).objects
    numbers = [item for item in objects if item.number > 0x2001 and not item.is_string]
    assert len(numbers) >= 18
    for item in numbers:
        data = bytes(range(0xC1, 0xC1 + item.length))
        assert item.fields[0].decode(data) == pytest.approx(theirs[item.number].decode_raw(data), rel=1e-7)
