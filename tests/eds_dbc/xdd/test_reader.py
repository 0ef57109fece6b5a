import pytest
from hypothesis import given
from hypothesis import strategies as st

from eds_dbc import check_file, read_dictionary
from eds_dbc.dictionary.model import NodeRelative
from fieldbus.errors import InputError

XDD = """<?xml version="1.0" encoding="utf-8"?>
<ISO15745ProfileContainer xmlns="http://www.canopen.org/xml/1.0">
<vendorName>Müller</vendorName><vendorID>0x99</vendorID>
<parameter uniqueID="P1" access="readWrite"><label lang="en">Ramp</label><INT/><defaultValue value="-5"/>
  <allowedValues><range><minValue value="-9"/><maxValue value="9"/></range></allowedValues></parameter>
<CANopenObjectList>
<CANopenObject index="1000" name="Type" objectType="7" dataType="0007" accessType="ro"/>
<CANopenObject index="1001" name="Errors" objectType="7" dataType="0005" accessType="ro" PDOmapping="TPDO"/>
<CANopenObject index="1014" name="EMCY" objectType="7" dataType="0007" accessType="rw"
  defaultValue="$NODEID+0x80"/>
<CANopenObject index="1018" name="Identity" objectType="9" subNumber="1">
  <CANopenSubObject subIndex="00" name="Count" objectType="7" dataType="0005" accessType="const"/>
</CANopenObject>
<CANopenObject index="2000" name="Ramp" objectType="7" uniqueIDRef="P1" actualValue="3"/>
<CANopenObject index="2001" name="Long" objectType="7" dataType="0015" accessType="rw"/>
</CANopenObjectList>
<deviceCommissioning nodeID="9" nodeName="n" actualBaudRate="250 Kbps"/>
</ISO15745ProfileContainer>
"""


@pytest.fixture
def xdd(tmp_path):
    def write(text=XDD, encoding="utf-8"):
        (tmp_path / "a.xdd").write_bytes(text.encode(encoding))
        return tmp_path / "a.xdd"

    return write


def test_attributes_and_referenced_parameters(xdd):
    device = read_dictionary(xdd())
    ramp = device.entry(0x2000)
    assert (ramp.type.name, ramp.access, ramp.default, ramp.value, ramp.low, ramp.high) == (
        "INTEGER16",
        "rw",
        -5,
        3,
        -9,
        9,
    )
    assert device.entry(0x1014).default == NodeRelative(0x80)
    assert device.entry(0x2001).type.name == "INTEGER64"
    assert (device.node_id, device.commissioning.bitrate, device.device.vendor_number) == (9, 250000, 0x99)
    assert check_file(xdd()) == []


@pytest.mark.parametrize(
    ("declared", "real"),
    [("utf-8", "utf-16"), ("utf-16", "utf-8"), ("iso-8859-1", "latin-1"), ("utf-8", "cp1252")],
)
def test_encodings_whatever_is_declared(xdd, declared, real):
    assert read_dictionary(xdd(XDD.replace("utf-8", declared), real)).device.vendor_name == "Müller"


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ('value="-5"', 'value="-50"', 4, "below the low limit"),
        ('uniqueIDRef="P1"', 'uniqueIDRef="P2"', 14, "names no parameter"),
        ('index="2001"', 'index="2000"', 15, "already on line 14"),
        ('subNumber="1"', 'subNumber="2"', 11, "but 1 sub-objects"),
        ("</CANopenObjectList>", "</CANopenObjects>", 16, "not well-formed"),
    ],
)
def test_faults_come_with_their_line(xdd, old, new, line, message):
    assert [f.line for f in check_file(xdd(XDD.replace(old, new))) if message in f.message] == [line]


def test_entities_are_refused(xdd, tmp_path):
    (tmp_path / "other.txt").write_text("other")
    doctype = f'?>\n<!DOCTYPE x [<!ENTITY e SYSTEM "{(tmp_path / "other.txt").as_uri()}">]>'
    with pytest.raises(InputError, match=r"a\.xdd:2: .*entities"):
        read_dictionary(xdd(XDD.replace("?>", doctype).replace("Müller", "&e;")))


def test_deep_nesting_is_refused(xdd):
    with pytest.raises(InputError, match="limit of 256 levels"):
        read_dictionary(xdd("<a>" * 5000 + "</a>" * 5000))


def test_floods_of_tags_and_attributes_are_refused(xdd):
    with pytest.raises(InputError, match="limit of 2000000 tags"):
        read_dictionary(xdd("<a>" + "<b/>" * 2_000_000 + "</a>"))
    attributes = " ".join(f'a{n}=""' for n in range(257))
    with pytest.raises(InputError, match="limit of 256 attributes"):
        read_dictionary(xdd(XDD.replace('name="Long"', attributes)))


@given(st.integers(0, len(XDD)), st.integers(0, 9), st.text('<>"/ 0F-', max_size=3))
def test_a_damaged_file_gives_findings_and_never_a_crash(xdd, start, length, new):
    assert all(finding.line >= 1 for finding in check_file(xdd(XDD[:start] + new + XDD[start + length :])))


def test_one_device_reads_the_same_from_its_xdd_and_its_eds(public):
    def facts(path):
        entries = read_dictionary(public / path).entries()
        return {(e.index, e.subindex): (e.type, e.default, e.mappable) for e in entries if e.type.is_integer}

    from_xdd, from_eds = facts("xdd/canopennode__demoDevice.xdd"), facts("eds/canopennode__demoDevice.eds")
    assert {
        place: fact for place, fact in from_xdd.items() if place[0] != 0x1280
    } == from_eds  # the EDS lacks it


def test_every_public_file_is_read(public):
    counts = [len(list(read_dictionary(path).entries())) for path in sorted((public / "xdd").glob("*.xdd"))]
    assert counts == [125, 286, 28, 608]  # the elements that have a PDOmapping attribute
