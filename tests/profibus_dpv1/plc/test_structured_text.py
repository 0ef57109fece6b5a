"""The Structured Text is parsed by blark, and its logic is run from blark's tree. The SCL is held to its text."""

import gc
import operator
import re

import pytest
from blark import transform as tree
from blark.parse import parse_source_code

from profibus_dpv1.plc import plant_files
from profibus_dpv1.plc.logic.supply import Supply
from profibus_dpv1.s7 import simulated_plc
from tests.profibus_dpv1.plc.bench import PSI, Bench, plant_of, run_in_step

OPERATORS = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "AND": operator.and_, "OR": operator.or_},
    **{"=": operator.eq, "<>": operator.ne, "<": operator.lt, "<=": operator.le},
    **{">": operator.gt, ">=": operator.ge},
    "/": lambda a, b: a / b if isinstance(a, float) else int(a / b),
    "MOD": lambda a, b: a - int(a / b) * b,
}
FUNCTIONS = {
    "WORD_TO_DINT": int,
    "DINT_TO_WORD": lambda x: x % 65536,
    "DINT_TO_REAL": float,
    "REAL_TO_DINT": round,
}


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    return plant_of(tmp_path_factory.mktemp("plant"), PSI)


@pytest.fixture(scope="module")
def texts(plant):
    return {name: data.decode("ascii") for name, data in plant_files(plant).items()}


def parse(text):
    gc.disable()  # the parser makes millions of objects
    try:
        result = parse_source_code(text.replace("\r\n", "\n"))  # as blark reads a file
    finally:
        gc.enable()
    assert result.exception is None
    return result.transform().items


def evaluate(node, values):
    match node:
        case tree.SimpleVariable():
            return values[str(node.name)]
        case tree.ParenthesizedExpression():
            return evaluate(node.expr, values)
        case tree.UnaryOperation():
            return {"NOT": operator.not_, "-": operator.neg}[node.op](evaluate(node.expr, values))
        case tree.BinaryOperation():
            return OPERATORS[node.op](evaluate(node.left, values), evaluate(node.right, values))
        case tree.FunctionCall():
            return FUNCTIONS[str(node.name)](evaluate(node.parameters[0].value, values))
        case tree.HexBitString():
            return int(node.value, 16)
        case tree.Boolean():
            return node.value == "TRUE"
    return {tree.Integer: int, tree.Real: float}[type(node)](node.value)


def execute(statements, block):
    for statement in statements.statements:
        if isinstance(statement, tree.AssignmentStatement):
            name = str(statement.variables[0].name)
            assert name in block.variables
            setattr(block, name, evaluate(statement.expression, vars(block)))
            continue
        branches = (statement, *statement.else_ifs)
        chosen = next(
            (each for each in branches if evaluate(each.if_expression, vars(block))), statement.else_clause
        )
        if chosen:
            execute(chosen.statements, block)


@pytest.mark.timeout(400)
def test_the_logic_parses_and_runs_as_its_python_does(plant, texts, monkeypatch):
    *types, logic = parse(texts["ea_blocks.st"])
    *sections, constants = logic.declarations
    declared = [str(item.variables[0].name) for section in sections for item in section.items]
    assert (len(types), declared) == (4, list(Supply.variables))

    class Parsed(Supply):
        def __init__(self):
            super().__init__()
            vars(self).update(
                {str(each.variables[0].name): evaluate(each.init.value, {}) for each in constants.items}
            )

        def scan(self):
            execute(logic.body, self)

    original = Bench(plant, "python")
    monkeypatch.setattr(simulated_plc, "Supply", Parsed)
    run_in_step(Bench(plant, "python"), original, scans=1500, seed=5)


def test_the_adapter_and_the_line_parse(texts):
    assert [str(item.name) for item in parse(texts["ea_records.st"])] == ["EA_Records"]
    *_, line = parse(texts["dp.plc.st"])
    (call,) = (each for each in line.body.statements if str(getattr(each, "name", "")) == "fb_psu1")
    given = {str(each.name): str(each.value) for each in call.parameters}
    assert list(given) == [each.name for each in Supply.section("input")]
    assert given["in_state"] == "SHL(BYTE_TO_WORD(io_psu1[6]), 8) OR BYTE_TO_WORD(io_psu1[7])"
    assert (given["nominal_current"], given["current_limit"]) == ("100.0", "50.0")


def test_only_the_adapter_calls_the_bus(texts):
    assert [name for name in texts if name.endswith(".st") and re.search(r": (RD|WR)REC;", texts[name])] == [
        "ea_records.st"
    ]


def words(text, start, end):
    """Code without comments, and without what only TIA Portal wants."""
    code = re.sub(r'//.*|\(\*.*\*\)|\{.*\}|VERSION : 1.0|BEGIN|"|(?<!\w)#', "", text)
    return code[code.index(start) :].partition(end)[0].split()


def test_the_scl_has_the_words_of_the_structured_text(texts):
    scl, st = (
        words(texts[f"ea_blocks.{kind}"], "FUNCTION_BLOCK EA_Supply", "END_FUNCTION")
        for kind in ("scl", "st")
    )
    assert scl == st
    assert len(scl) > 2000
    scl, st = (words(texts[f"dp.plc.{kind}"], "remote := EA", "END_FUNCTION") for kind in ("scl", "st"))
    assert scl == st
