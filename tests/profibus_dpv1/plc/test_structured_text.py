"""The Structured Text is parsed by blark, and its logic is run from blark's tree. The SCL is held to its text."""

import gc
import operator
import re
from datetime import timedelta

import pytest
from blark import transform as tree
from blark.parse import parse_source_code

from profibus_dpv1.plc.export import plant_files
from profibus_dpv1.plc.logic.supply import Supply
from profibus_dpv1.plc.program import plant_programs
from profibus_dpv1.sim import plc as simulated_plc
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
        case tree.MultiElementVariable():
            return values[str(node)]
        case tree.Duration():
            return timedelta(milliseconds=int(node.milliseconds))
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


def run_line(statements, values):
    """The line's own statements, without its calls."""
    for each in statements.statements:
        if isinstance(each, tree.AssignmentStatement) and not str(each.expression).startswith("fb_"):
            values[str(each.variables[0])] = evaluate(each.expression, values)
        elif isinstance(each, tree.IfStatement) and evaluate(each.if_expression, values):
            run_line(each.statements, values)
        elif isinstance(each, tree.WhileStatement):
            while evaluate(each.expression, values):
                run_line(each.statements, values)


@pytest.fixture(scope="module")
def line_body(texts):
    return parse(re.sub(r"\(\*.*\*\)", "", texts["dp.plc.st"]))[-1].body


def as_loaded(plant, texts):
    values = {"started": False, "counted": timedelta(0), "clock.ET": timedelta(0), "clock_ms": 0}
    for part in plant_programs(plant)["dp"].parts.values():
        values |= {f"EA_dp_Data.{part.name}.{name}": 0 for name in part.structure.members}
    (power,) = re.findall(r"power_set : REAL := (\S+);", texts["ea_blocks.st"])
    return values | {"EA_dp_Data.dev_psu1.power_set": float(power)}


def test_the_clock_counts_whole_milliseconds_and_loses_none(plant, texts, line_body):
    values = as_loaded(plant, texts)
    for elapsed in (0.4, 0.8, 1.2, 20, 999.9, 1000, 123_456.7, 86_400_000, 0, 7):
        values["clock.ET"] = timedelta(milliseconds=elapsed)
        run_line(line_body, values)
        assert values["clock_ms"] == int(elapsed)


def test_the_first_scan_gives_the_start_values_of_the_data_block(plant, texts, line_body):
    values = as_loaded(plant, texts)
    run_line(line_body, values)
    program = plant_programs(plant)["dp"]
    for part in program.parts.values():
        for name, value in part.structure.decode(program.initial_data(), part.start).items():
            if name not in ("cycle_ms", "timeout_ms"):  # their type already has the usual values
                assert values[f"EA_dp_Data.{part.name}.{name}"] == value


def test_a_slower_card_gets_its_own_times(tmp_path):
    plant = plant_of(tmp_path, PSI, bus="cycle = 2")
    values = as_loaded(plant, texts := {name: data.decode() for name, data in plant_files(plant).items()})
    values |= {"EA_dp_Data.head.cycle_ms": 660, "EA_dp_Data.head.timeout_ms": 5000}
    run_line(parse(re.sub(r"\(\*.*\*\)", "", texts["dp.plc.st"]))[-1].body, values)
    assert (values["EA_dp_Data.head.cycle_ms"], values["EA_dp_Data.head.timeout_ms"]) == (2000, 14000)


@pytest.mark.parametrize("power", [0.0, 100.0, -1.0])
def test_the_first_scan_keeps_a_power_that_the_program_has_set(plant, texts, line_body, power):
    values = as_loaded(plant, texts) | {"EA_dp_Data.dev_psu1.power_set": power}
    run_line(line_body, values)
    assert values["EA_dp_Data.dev_psu1.power_set"] == power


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
