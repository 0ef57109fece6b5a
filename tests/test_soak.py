"""A short, seeded soak, and the proof that it can fail."""

import pkgutil
import sys
from collections import Counter

import pytest

from bench import soak
from bench.soak.fixes import FIXES, without
from bench.soak.plant import LINKS


def test_no_fault_on_any_link_gives_a_wrong_value_or_leaves_an_output_on(monkeypatch):
    if sys.platform == "win32":  # Wine's one server cannot pass on the replies of all links within 0.15 s
        for module in ("plant", "station"):
            monkeypatch.setattr(f"bench.soak.{module}.TIMEOUT", 1.0)
    counts = soak.one_round(1000, seed=1)
    assert counts.keys() == set(LINKS)
    total = sum(counts.values(), Counter())
    assert total["faults"] > 20 and total["runs"] >= 40 and total["bridge commands"] >= 40
    assert {kind: total[kind] for kind in soak.FAILURES} == dict.fromkeys(soak.FAILURES, 0)


@pytest.mark.parametrize("name", ["off-beside-a-mistake", "run-reads-values-back"])
def test_the_soak_finds_the_fault_when_a_fix_is_taken_out(name):
    def is_found(counts):
        return counts["ascii"][FIXES[name].prevents] > 0

    with without(name):
        assert is_found(soak.one_round(0, seed=1, links=["ascii"], copies=2, is_enough=is_found))


@pytest.mark.parametrize("name", FIXES)
def test_the_code_that_a_fix_patches_still_exists(name):
    with without(name):
        assert all(pkgutil.resolve_name(target) is new for target, new in FIXES[name].patches.items())
