"""Small deliberate faults that the tests must notice: ``python -m bench.mutants [GROUP ...]``.

mutmut makes the mutants and runs the tests, in a copy under ``build/mutants``. ``mutants.toml`` names
the files and tests of each group. A second run tries only what has changed. It needs Linux or macOS.
"""

from __future__ import annotations

import argparse
import ast
import configparser
import difflib
import json
import os
import shutil
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGES = ("fieldbus", "eds_dbc", "gsd", "canopen_node", "profibus_dpv1")
SUPPORT = ("tools", "tests", "examples", "docs")
# Lines that only word a message. A raise statement stays in place, and the condition before it is mutated.
WORDING = (r"^\s*raise \w+\(", r"^\s*_?log(ger)?\.\w+\(", r"^\s*hint = ")
# pytest starts once for each mutant, so it loads as little as it can.
UNUSED_PLUGINS = (
    "cacheprovider",
    "doctest",
    "faulthandler",
    "junitxml",
    "threadexception",
    "unraisableexception",
)
PYTEST_OPTIONS = (
    "--assert=plain",
    "--tb=no",
    "-pfieldbus.pytest_plugin",
    "-ppytest_timeout",
    *(f"-pno:{name}" for name in UNUSED_PLUGINS),
)
# By pytest's exit status. A negative one is the signal that ended a mutant which ran too long.
VERDICTS = {0: "survived", 1: "killed", 3: "killed", 5: "not reached", 33: "not reached", -24: "timed out"}
NOTICED = ("killed", "timed out")


def expand(patterns: list[str]) -> list[str]:
    """The files that the patterns name. A pattern with no file ends the program, since it tests nothing."""
    found = {pattern: sorted(ROOT.glob(pattern)) for pattern in patterns}
    if empty := [pattern for pattern, paths in found.items() if not paths]:
        sys.exit(f"mutants.toml names {', '.join(empty)}, but there is no such file. Correct the path.")
    return [path.relative_to(ROOT).as_posix() for paths in found.values() for path in paths]


def without_property_decorators(source: str) -> str:
    """The same module with ``name = property(name)``, because mutmut passes over decorated methods."""
    lines = source.splitlines()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef) and len(node.decorator_list) == 1 and node.end_lineno:
            decorator = ast.unparse(node.decorator_list[0])
            if decorator in ("property", "cached_property") and f"@{node.name}.setter" not in source:
                del lines[node.lineno - 2]
                lines.insert(
                    node.end_lineno - 1, f"{' ' * node.col_offset}{node.name} = {decorator}({node.name})"
                )
    return "\n".join(lines) + "\n"


def prepare(copy: Path, files: list[str], tests: list[str], options: list[str]) -> None:
    """Copy the project, and write mutmut's settings beside it."""
    for folder in (*PACKAGES, *SUPPORT):
        shutil.rmtree(copy / folder, ignore_errors=True)
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy2(ROOT / "pyproject.toml", copy)
    for name in files:
        (copy / name).write_text(without_property_decorators((ROOT / name).read_text("utf-8")), "utf-8")
        shutil.copystat(ROOT / name, copy / name)
    settings = configparser.ConfigParser()
    lists = {
        "source_paths": PACKAGES,
        "also_copy": SUPPORT,
        "only_mutate": files,
        "do_not_mutate_patterns": WORDING,
        "disable_mutation_types": ("string.lower", "string.upper"),
        "pytest_add_cli_args": (*PYTEST_OPTIONS, *options),
        "pytest_add_cli_args_test_selection": tests,
    }
    settings["mutmut"] = {key: "\n".join(values) for key, values in lists.items()} | {
        "process_isolation": "forkserver",  # a child of the first test run would inherit its filled caches
        "use_git_change_detection": "false",
        "track_dependencies": "false",
        "timeout_multiplier": "5",
        "timeout_constant": "4",
    }
    with (copy / "setup.cfg").open("w", encoding="utf-8") as file:
        settings.write(file)


def run_mutmut(copy: Path, workers: int, names: list[str]) -> None:
    """Try the mutants with these names. With no names, try each that has no verdict yet."""
    mutated = copy / "mutants"
    (mutated / "tools").mkdir(
        parents=True, exist_ok=True
    )  # Python passes over a path that is missing at its start
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(
            filter(None, [str(mutated), str(mutated / "tools"), os.getenv("PYTHONPATH")])
        ),
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }
    command = [sys.executable, "-P", "-m", "mutmut", "run", "--max-children", str(workers), *names]
    if subprocess.run(command, cwd=copy, env=environment, check=False).returncode:
        sys.exit("mutmut could not run. Its messages above give the cause.")


def report(copy: Path, files: list[str]) -> None:
    """Print the counts of each file, and write the changed lines of each survivor to ``survivors.txt``."""
    survivors: list[str] = []
    total: Counter[str] = Counter()
    for name in files:
        mutated = copy / "mutants" / name
        statuses = json.loads(Path(f"{mutated}.meta").read_text("utf-8"))["exit_code_by_key"]
        spans = json.loads(Path(f"{mutated}.spans").read_text("utf-8"))["spans"]
        lines = mutated.read_text("utf-8").splitlines()
        verdicts = {key: VERDICTS.get(status, "no verdict") for key, status in statuses.items()}
        for key, verdict in verdicts.items():
            if verdict not in NOTICED and statuses[key] is not None:
                mutant = key.rpartition(".")[2]
                original = mutant.rpartition("_")[0] + "_orig"
                before, after = (
                    [line.replace(each, "").strip() for line in lines[spans[each][0] - 1 : spans[each][1]]]
                    for each in (original, mutant)
                )
                changes = list(difflib.unified_diff([*filter(None, before)], [*filter(None, after)], n=0))
                survivors += [f"{key}: {verdict}", *(f"  {line}" for line in changes[3:])]
        total += (counts := Counter(verdicts.values()))
        print(f"{name}: {_in_words(counts)}")
    (copy / "survivors.txt").write_text("\n".join(survivors) + "\n", "utf-8")
    print(f"In all: {_in_words(total)}. The survivors are in {copy / 'survivors.txt'}.")


def _in_words(counts: Counter[str]) -> str:
    return ", ".join(
        [f"{counts.total()} mutants", *(f"{n} {verdict}" for verdict, n in counts.most_common())]
    )


def main() -> None:
    groups = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"{', '.join(groups)}; by default all")
    parser.add_argument("--workers", type=int, default=1, help="how many mutants are tried at a time")
    parser.add_argument("--folder", type=Path, default=ROOT / "build" / "mutants", help="where the copies go")
    parser.add_argument("--report", action="store_true", help="only show the results so far")
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="mutants from survivors.txt")
    options = parser.parse_args()
    if unknown := [name for name in options.groups if name not in groups]:
        parser.error(f"there is no group {unknown[0]}. The groups are {', '.join(groups)}.")
    for name in options.groups or groups:
        copy, files = options.folder.resolve() / name, expand(groups[name]["files"])
        if not options.report:
            prepare(copy, files, expand(groups[name]["tests"]), groups[name].get("pytest_options", []))
            run_mutmut(copy, options.workers, options.only)
        elif not copy.exists():
            parser.error(f"the group {name} has no results yet. Run it without --report first.")
        report(copy, files)


if __name__ == "__main__":
    main()
