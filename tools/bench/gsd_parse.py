"""Parsing GSD files, beside pyprofibus: ``python -m bench.gsd_parse [FOLDER]``.

FOLDER holds vendors' files; the default is ``gsd`` under ``$FIELDBUS_PUBLIC``.
"""

from __future__ import annotations

import contextlib
import gc
import io
import os
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from pyprofibus.gsd.interp import GsdInterp

import gsd

_SECTION = """\
PrmText = {n}
Text(0) = "off"
Text(1) = "on"
EndPrmText
ExtUserPrmData = {n} "Parameter {n}"
Bit(0) 0 0-1
Prm_Text_Ref = {n}
EndExtUserPrmData
Module = "Module {n}" 0xC1,0x83,0x41,0x07 ; a comment
{n}
Ext_Module_Prm_Data_Len = 2
Ext_User_Prm_Data_Const(0) = 0x00, \\
  0x01
Ext_User_Prm_Data_Ref(0) = {n}
EndModule
"""


def best_seconds(load: Callable[[str], object], paths: Sequence[Path], rounds: int = 3) -> float:
    """The least processor time that reading all files took."""
    gc.freeze()  # pyprofibus collects garbage for each file, and must not pay for our imports
    times = []
    for _ in range(rounds):
        start = time.process_time()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            for path in paths:
                load(str(path))
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    """Print both comparisons."""
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(os.environ.get("FIELDBUS_PUBLIC", ".")) / "gsd"
    if paths := sorted(folder.glob("*.[gG][sS]?")):
        size = sum(path.stat().st_size for path in paths)
        ours, theirs = best_seconds(gsd.load, paths), best_seconds(GsdInterp.fromFile, paths)
        print(f"{len(paths)} files, {size / 1e6:.1f} MB: gsd {ours:.2f} s, pyprofibus {theirs:.2f} s")
    else:
        print(f"No GSD files in {folder}, so no comparison with pyprofibus.")
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "made.gsd"
        times = []
        for count in (1000, 10_000):
            sections = "".join(_SECTION.format(n=n) for n in range(count))
            path.write_text(f"#Profibus_DP\nIdent_Number = 1\n{sections}")
            times.append(best_seconds(gsd.load, [path]))
            print(f"{count} modules, {path.stat().st_size / 1e6:.1f} MB: {times[-1]:.2f} s")
    print(f"Ten times the size takes {times[1] / times[0]:.1f} times as long.")


if __name__ == "__main__":
    main()
