"""The IF-PB1's facts, and which of its modules sit where: by default, by a GSD file, or by Get_Cfg."""

from __future__ import annotations

import itertools
import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

import gsd
from fieldbus.errors import InputError, did_you_mean
from fieldbus.files import StrPath

FACTS: dict[str, Any] = tomllib.loads(
    resources.files("fieldbus.ea").joinpath("cards/if-pb1.toml").read_text("utf-8")
)
IDENT: int = FACTS["ident"]
CYCLE: float = FACTS["cycle"]
RECORD_SLOT: int = FACTS["record_slot"]
MODULES: dict[str, dict[str, Any]] = FACTS["modules"]
DEFAULT_ORDER = ACTUAL_VALUES, CONDITION, PARAMETER_CHANNEL = tuple(MODULES)
DPV1_ON = bytes([0x80, 0, 0])


@dataclass(frozen=True, slots=True)
class CardModule:
    """One configured module. ``inputs`` and ``outputs`` are its byte offsets in the process image."""

    kind: str
    name: str
    slot: int
    config: bytes
    inputs: range
    outputs: range


@dataclass(frozen=True, slots=True)
class Layout:
    """An IF-PB1's modules in slot order, with the user bytes of its Set_Prm.

    Attributes:
        modules: Each module with its slot and its place in the process image.
        user_data: The user bytes of Set_Prm.
    """

    modules: tuple[CardModule, ...]
    user_data: bytes = DPV1_ON

    @classmethod
    def default(cls, order: Sequence[str] = DEFAULT_ORDER) -> Layout:
        """The stand-in's modules. Only the cyclic ones are known to have the real card's sizes.

        Args:
            order: The kinds of module in slot order: ``actual_values``, ``condition`` and ``parameter_channel``.

        Returns:
            The layout.

        Raises:
            InputError: The order is not one that the card allows.
        """
        return cls(_place(_titled(kind, bytes(MODULES[kind]["stand_in"])) for kind in _check(order)))

    @classmethod
    def from_gsd(cls, file: gsd.Gsd, order: Sequence[str] = DEFAULT_ORDER) -> Layout:
        """The modules of a PBPSA000 file, found by their sizes and their German or English names.

        Args:
            file: The GSD, from ``gsd.load``.
            order: The kinds of module in slot order: ``actual_values``, ``condition`` and ``parameter_channel``.

        Returns:
            The layout.

        Raises:
            InputError: The file is another device's, a module cannot be found in it, or the order is not allowed.
        """
        if file.ident != IDENT:
            ident = file.keyword("Ident_Number")
            raise InputError(
                f"this describes {file.model!r} with ident 0x{file.ident:04X}. "
                f"The IF-PB1's file, PBPSA000.GSD or .GSE, has 0x{IDENT:04X}.",
                file.path,
                ident.line if ident else None,
            )
        modules = [_recognise(file, kind) for kind in _check(order)]
        configuration = gsd.configure(file, modules)
        kinds = [""] * (len(configuration.placements) - len(modules)) + list(order)
        placed = zip(kinds, configuration.placements, strict=True)
        user_data = configuration.set_prm(dpv1=file.dpv1 is not None).user_data
        return cls(_place((kind, each.module.name, each.module.config) for kind, each in placed), user_data)

    @classmethod
    def from_file(cls, path: StrPath | None, order: Sequence[str] = ()) -> Layout:
        """The modules of a GSD file, or those of the stand-in.

        Args:
            path: The PBPSA000 file, or None for the stand-in.
            order: As for ``default``. Empty means the default order.

        Returns:
            The layout.

        Raises:
            InputError: The file cannot be read, or ``from_gsd`` refuses it.
        """
        order = order or DEFAULT_ORDER
        return cls.default(order) if path is None else cls.from_gsd(gsd.load(path), order)

    @classmethod
    def from_config(cls, config: bytes) -> Layout:
        """The modules in Chk_Cfg or Get_Cfg bytes. Where sizes leave it open, the order is the default.

        Args:
            config: The identifier bytes.

        Returns:
            The layout.

        Raises:
            InputError: The bytes are not those of an IF-PB1.
        """
        identifiers = gsd.parse_identifiers(config)
        cyclic = next((at for at, each in enumerate(identifiers) if each.outputs), len(identifiers))
        ends = list(itertools.accumulate(each.inputs for each in identifiers[:cyclic]))
        for plan in _plans():
            stops = list(itertools.accumulate(size for _, size in plan))
            if not set(stops) <= set(ends):
                continue
            cuts = [0, *(ends.index(stop) + 1 for stop in stops)]
            rest = identifiers[cuts[-1] :]
            has_channel = any(each.outputs for each in rest)
            if not has_channel and any(each.inputs for each in rest):
                continue
            parts = [(kind, identifiers[a:b]) for (kind, _), a, b in zip(plan, cuts, cuts[1:], strict=False)]
            parts += [(PARAMETER_CHANNEL if has_channel else "", rest)] if rest else []
            return cls(_place(_titled(kind, b"".join(each.config for each in part)) for kind, part in parts))
        raise InputError(
            f"the configuration {config.hex(' ').upper() or '(empty)'} is not an IF-PB1's, "
            "which starts with 6 input bytes of actual values and 2 of device condition."
        )

    @property
    def config(self) -> bytes:
        """The payload of Chk_Cfg."""
        return b"".join(module.config for module in self.modules)

    @property
    def inputs(self) -> int:
        """Bytes from the card in each cycle."""
        return self.modules[-1].inputs.stop

    @property
    def outputs(self) -> int:
        """Bytes to the card in each cycle. They carry nothing."""
        return self.modules[-1].outputs.stop

    def module(self, kind: str) -> CardModule | None:
        """Look up a module.

        Args:
            kind: ``actual_values``, ``condition`` or ``parameter_channel``.

        Returns:
            The module, or None if it is not placed.
        """
        return next((module for module in self.modules if module.kind == kind), None)

    def ordered(self, order: Sequence[str]) -> Layout:
        """These modules, or some of them, in another order.

        Args:
            order: The kinds of module in slot order: ``actual_values``, ``condition`` and ``parameter_channel``.

        Returns:
            A new layout.

        Raises:
            InputError: A module is not in this layout, or the order is not allowed.
        """
        fixed = itertools.takewhile(lambda module: not module.kind, self.modules)
        chosen = [self.module(kind) for kind in _check(order)]
        if None in chosen:
            raise InputError(f"the card's configuration has no {order[chosen.index(None)]} module.")
        modules = [*fixed, *filter(None, chosen)]
        return Layout(_place((each.kind, each.name, each.config) for each in modules), self.user_data)

    def set_prm(self, watchdog: float | None = None) -> gsd.SetPrm:
        """Build Set_Prm for the card.

        Args:
            watchdog: The DP watchdog in seconds, or None for no watchdog.

        Returns:
            The parameters for ``Master.add``.
        """
        return gsd.SetPrm(IDENT, watchdog, self.user_data, dpv1_slave=True)


def _check(order: Sequence[str]) -> Sequence[str]:
    for kind in order:
        if kind not in MODULES:
            raise InputError(
                f"the IF-PB1's modules are {', '.join(MODULES)}, not {kind!r}.{did_you_mean(kind, MODULES)}"
            )
    if not order or len(set(order)) < len(order):
        raise InputError("name at least one of the IF-PB1's modules, and none twice.")
    if PARAMETER_CHANNEL in order and list(order).index(PARAMETER_CHANNEL) + 1 != RECORD_SLOT:
        raise InputError(f"the {PARAMETER_CHANNEL} must be in slot {RECORD_SLOT}, after both cyclic modules.")
    return order


def _plans() -> list[list[tuple[str, int]]]:
    """The ways in which the cyclic modules can follow each other, likeliest first."""
    actual = (ACTUAL_VALUES, MODULES[ACTUAL_VALUES]["sizes"][0])
    usual, *older = [(CONDITION, size) for size in MODULES[CONDITION]["sizes"]]
    return [[actual, usual], [usual, actual], *([actual, each] for each in older), [actual], [usual]]


def _titled(kind: str, config: bytes) -> tuple[str, str, bytes]:
    return kind, MODULES[kind]["title"] if kind else "empty", config


def _place(parts: Iterable[tuple[str, str, bytes]]) -> tuple[CardModule, ...]:
    modules = []
    inputs = outputs = range(0)
    for slot, (kind, name, config) in enumerate(parts, 1):
        identifiers = gsd.parse_identifiers(config)
        inputs = range(inputs.stop, inputs.stop + sum(each.inputs for each in identifiers))
        outputs = range(outputs.stop, outputs.stop + sum(each.outputs for each in identifiers))
        modules.append(CardModule(kind, name, slot, config, inputs, outputs))
    return tuple(modules)


def _recognise(file: gsd.Gsd, kind: str) -> gsd.Module:
    def fits(module: gsd.Module) -> bool:
        sizes = MODULES[kind].get("sizes")
        return module.inputs in sizes and not module.outputs if sizes else True

    def is_named(module: gsd.Module, as_kind: str) -> bool:
        return any(word in module.name.lower() for word in MODULES[as_kind]["words"])

    candidates = [module for module in file.modules if fits(module)]
    found = [module for module in candidates if is_named(module, kind)]
    if not found:
        unnamed = [module for module in candidates if not any(is_named(module, other) for other in MODULES)]
        usual = MODULES[kind].get("sizes", [None])[0]
        found = [module for module in unnamed if (module.inputs == usual if usual else module.outputs)]
    if len(found) != 1:
        listed = "; ".join(
            f"{each.name!r}, {each.inputs} in, {each.outputs} out" for each in file.modules[:8]
        )
        raise InputError(
            f"{'several modules' if found else 'no module'} could be {MODULES[kind]['title']!r}. "
            f"The file has: {listed or 'none'}.",
            file.path,
            file.modules[0].line if file.modules else None,
        )
    return found[0]
