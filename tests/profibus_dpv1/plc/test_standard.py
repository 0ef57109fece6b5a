"""The Structured Text is plain IEC 61131-3, and the PLCopen XML is valid and has the same blocks."""

import re
import sys

import pytest
import tree_sitter
from lxml import etree

from profibus_dpv1.plc.export import plant_files
from tests.profibus_dpv1.plc.bench import PSI, plant_of

SOURCES = ("ea_blocks.st", "ea_records.st", "dp.plc.st", "dp.configuration.st")
SECTIONS = {
    "inputVars": "VAR_INPUT",
    "outputVars": "VAR_OUTPUT",
    "externalVars": "VAR_EXTERNAL",
    "localVars": "VAR",
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    swapped = 'model = "PS 8065-10"\nmodules = ["condition", "actual_values", "parameter_channel"]'
    return plant_files(plant_of(tmp_path_factory.mktemp("plant"), PSI, swapped, bus="cycle = 0.2"))


@pytest.fixture(scope="module")
def code(files):
    """All sources in their order, without comments."""
    return without_comments("".join(files[name].decode() for name in SOURCES))


def without_comments(text):
    return re.sub(r"(?s)\(\*.*?\*\)", "", text).replace("\r", "")


def has_error(source):
    if sys.platform == "win32":
        pytest.skip("tree-sitter-iec61131-3-st has no wheel for Windows")
    import tree_sitter_iec61131_3_st

    parser = tree_sitter.Parser(tree_sitter.Language(tree_sitter_iec61131_3_st.language()))
    return parser.parse(source).root_node.has_error


@pytest.mark.parametrize("name", SOURCES)
def test_the_standards_grammar_takes_it(files, name):
    assert not has_error(files[name])
    assert has_error(files[name].replace(b"END_VAR", b"", 1))


def test_a_global_stands_in_the_configuration_and_each_block_that_uses_it_imports_it(code):
    blocks, configuration = code.split("\nCONFIGURATION ")
    assert "VAR_GLOBAL" not in blocks
    assert "VAR_GLOBAL\n    EA_dp_Data : EA_dp_DataType;" in configuration
    users = [each for each in re.split("END_FUNCTION_BLOCK|END_PROGRAM", blocks) if "EA_dp_Data." in each]
    assert ["VAR_EXTERNAL\n    EA_dp_Data : EA_dp_DataType;" in each for each in users] == [True]


def test_no_structure_has_an_initialiser_and_no_parameter_an_anonymous_type(code):
    assert not re.search(r" : \w+ := [(\[]", code)
    parameters = re.findall(r"(?s)VAR_(?:INPUT|OUTPUT|IN_OUT)(.*?)END_VAR", code)
    assert len(parameters) == 5
    assert not re.search("ARRAY|STRUCT", "".join(parameters))


def test_no_time_is_converted_to_a_number(code):
    assert not re.search("TIME_TO_|_TO_TIME", code)


def test_each_type_is_declared_before_its_use(code):
    for use in re.finditer(r" : (EA_\w+)", code):
        assert re.search(rf"(TYPE|FUNCTION_BLOCK|PROGRAM) {use[1]}\s", code[: use.start()]), use[1]


def test_the_xml_is_valid(files, public):
    schema = etree.XMLSchema(etree.parse(public / "plcopen" / "tc6_xml_v201.xsd"))
    schema.assertValid(etree.fromstring(files["dp.plcopen.xml"]))
    assert not schema.validate(etree.fromstring(files["dp.plcopen.xml"].replace(b"<REAL/>", b"<FLOAT/>")))


def type_text(element):
    kind = etree.QName(element).localname
    if kind == "array":
        bounds = element.find("{*}dimension").attrib
        return f"ARRAY[{bounds['lower']}..{bounds['upper']}] OF {type_text(element.find('{*}baseType')[0])}"
    return f"STRUCT {variables_text(element)} END_STRUCT" if kind == "struct" else element.get("name", kind)


def variables_text(parent):
    text = ""
    for each in parent:
        initial = "".join(f" := {value.get('value')}" for value in each.iter("{*}simpleValue"))
        text += f" {each.get('name')} : {type_text(each.find('{*}type')[0])}{initial};"
    return text


def test_the_xml_has_the_words_of_the_structured_text(files, code):
    root = etree.fromstring(files["dp.plcopen.xml"])
    units = [
        f"TYPE {each.get('name')} : {type_text(each[0][0])}; END_TYPE" for each in root.iter("{*}dataType")
    ]
    for pou in root.iter("{*}pou"):
        keyword = {"functionBlock": "FUNCTION_BLOCK", "program": "PROGRAM"}[pou.get("pouType")]
        text = f"{keyword} {pou.get('name')}"
        for section in pou.find("{*}interface"):
            text += f" {SECTIONS[etree.QName(section).localname]}" + " CONSTANT" * (
                "constant" in section.attrib
            )
            text += f"{variables_text(section)} END_VAR"
        units.append(f"{text} {without_comments(pou.findtext('{*}body/{*}ST/{*}xhtml'))} END_{keyword}")
    rest = " ".join(code.split())
    for unit in (" ".join(each.split()) for each in units):
        assert unit in rest
        rest = rest.replace(unit, "")
    assert rest.strip().startswith("CONFIGURATION")
    assert variables_text(root.find(".//{*}globalVars")) in rest
    assert root.find(".//{*}task/{*}pouInstance").get("typeName") == "EA_dp_Main"
