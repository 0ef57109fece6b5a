"""What the user has chosen for a decoding, checked."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Literal

from fieldbus.errors import InputError, did_you_mean
from fieldbus.objects.catalogue import Model
from fieldbus.plant.model import PlantFile
from fieldbus_tools.traces.dbc_choice import DbcChoice

Clock = Literal["trace", "relative", "unix"]

BLOCK_BYTES = 4 * 2**20
DATES_BEGIN = 1e8  # a time beyond this is a Unix time

# Names that the decoders give and no object list has.
_OTHER_NAMES = (
    "alarms",
    "error_code",
    "error_register",
    "abort_code",
    "nmt_state",
    "nmt_command",
    "sync_counter",
)
_UNPLANNED_DEVICE = re.compile(r"all|device|(node|station) \d+")


@dataclass(frozen=True)
class DecodeOptions:
    """See ``fieldbus_tools.traces.decode``."""

    plant: PlantFile | None
    model: Model | None = None
    devices: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    start: float = -math.inf
    end: float = math.inf
    channels: Mapping[str, str] = field(default_factory=dict)
    time: Clock = "trace"
    block_bytes: int = BLOCK_BYTES
    dbcs: DbcChoice | None = None

    def __post_init__(self) -> None:
        if self.time not in ("trace", "relative", "unix"):
            raise InputError(f"time must be trace, relative or unix, not {self.time!r}.")
        if not self.start <= self.end:
            raise InputError(
                f"the chosen time starts at {self.start:g}, which is not before its end at {self.end:g}."
            )
        if self.channels and self.dbcs and not self.plant:
            raise InputError("--channel names a bus of a plant. Without one, write --dbc CHANNEL=FILE.")
        if (self.plant or self.dbcs) and not self.model:
            for name in self.devices:
                if _UNPLANNED_DEVICE.fullmatch(name):
                    continue
                if self.dbcs:
                    self.dbcs.check_device(name)
                elif self.plant:
                    self.plant.device(name)
            self._check_names()

    def _check_names(self) -> None:
        dbcs, planned = self.dbcs, self.plant.devices.values() if self.plant else ()
        entries = [each for each in planned if not (dbcs and each.name in dbcs.devices)]
        models = [entry.model for entry in entries if entry.model]
        if not self.names or len(models) < len(entries):
            return
        known = set(_OTHER_NAMES if models else ()).union(*(model.objects.names for model in models))
        known |= {field.key for model in models for item in model.objects for field in item.fields}
        for pattern in self.names:
            if not any(fnmatchcase(name, pattern) for name in known) and not (dbcs and dbcs.fitting(pattern)):
                where = "no device of the plant" if self.plant else "no DBC"
                hint = did_you_mean(pattern, {*known, *(dbcs.signal_names if dbcs else ())})
                raise InputError(f"{where} has a value {pattern!r}.{hint}")
