"""Run the soak and print its counts. The status is 0 if every count of failures is zero and nothing leaks."""

from __future__ import annotations

import argparse
import gc
import logging
import sys
import threading
import time
from collections import Counter
from typing import Any

import psutil

from bench.soak.fixes import FIXES, without
from bench.soak.plant import LINKS
from bench.soak.rounds import Counts, one_round
from bench.soak.station import FAILURES, STALLED

_ACTIVITY = ("operations", "runs", "bridge commands", "faults", "restarts", "errors reported", STALLED)
_REPORT_PERIOD = 60


def resources() -> dict[str, int]:
    time.sleep(1)
    gc.collect()
    process = psutil.Process()
    if sys.platform == "win32":
        handles = process.num_handles()
    else:
        handles = process.num_fds()
    return {"threads": threading.active_count(), "handles": handles, "Python objects": len(gc.get_objects())}


def objects_by_type() -> Counter[str]:
    return Counter(type(each).__qualname__ for each in gc.get_objects())


def total_of(counts: Counts) -> Counter[str]:
    return sum(counts.values(), Counter[str]())


def print_counts(counts: Counts) -> None:
    for columns in (_ACTIVITY, FAILURES):
        print(f"{'':8}", *columns, sep="  ")
        for name, own in {**counts, "all": total_of(counts)}.items():
            print(f"{name:8}", *(f"{own[column]:{len(column)}}" for column in columns), sep="  ")


def finds_the_fault(name: str, **options: Any) -> bool:
    """Run with one fix taken out, until the failure that it prevents has occurred."""
    fix, start = FIXES[name], time.monotonic()
    with without(name):
        total = total_of(one_round(**options, is_enough=lambda counts: total_of(counts)[fix.prevents] > 0))
    verdict = "found" if total[fix.prevents] else "NOT FOUND"
    print(
        f"without {name}: {verdict}. {total[fix.prevents]} {fix.prevents} in {total['operations']} operations "
        f"and {time.monotonic() - start:.0f} s."
    )
    return total[fix.prevents] > 0


def is_clean(**options: Any) -> bool:
    one_round(0, 0, links=options["links"])  # loads every library, and fills every cache
    before, memory = resources(), psutil.Process().memory_info().rss
    types_before = objects_by_type()
    start, processor_time, reports = time.monotonic(), time.process_time(), 0

    def report(counts: Counts) -> bool:
        nonlocal reports
        if reports < (reports := int(time.monotonic() - start) // _REPORT_PERIOD):
            total = total_of(counts)
            failures = sum(total[kind] for kind in FAILURES)
            print(f"{total['operations']} operations, {failures} failures", file=sys.stderr)
        return False

    errors: Counter[str] = Counter()
    counts = one_round(**options, is_enough=report, errors=errors)
    seconds, processor_time = time.monotonic() - start, time.process_time() - processor_time
    print_counts(counts)
    print(
        "The most frequent errors:",
        *(f"{count:6}  {text}" for text, count in errors.most_common(10)),
        sep="\n",
    )
    leaked = {name: count - before[name] for name, count in resources().items()}
    grown = (psutil.Process().memory_info().rss - memory) / 2**20
    print(f"{seconds:.0f} s, with {processor_time:.0f} s of processor time.")
    print(f"Left over: {leaked}. Memory grew by {grown:.1f} MiB.")
    print(f"The most frequent types among them: {dict((objects_by_type() - types_before).most_common(8))}")
    leaks = leaked["threads"] > 0 or leaked["handles"] > 0 or leaked["Python objects"] > 1000
    return not leaks and not any(total_of(counts)[kind] for kind in FAILURES)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.soak", description=__doc__)
    parser.add_argument("--operations", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--links", nargs="+", choices=LINKS, default=LINKS)
    parser.add_argument(
        "--copies",
        type=int,
        choices=range(1, 31),
        metavar="N",
        default=5,
        help="Devices on each serial link.",
    )
    parser.add_argument("--rate", type=float, default=1200, help="The most operations in a second.")
    parser.add_argument(
        "--without",
        nargs="+",
        choices=[*FIXES, "each"],
        default=[],
        help="Take these fixes out, one at a time. The status is then 0 if the soak finds every fault.",
    )
    options = vars(parser.parse_args())
    logging.disable(logging.CRITICAL)
    if names := options.pop("without"):
        found = [finds_the_fault(name, **options) for name in (FIXES if "each" in names else names)]
        return int(not all(found))
    return int(not is_clean(**options))


if __name__ == "__main__":
    sys.exit(main())
