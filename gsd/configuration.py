"""From a choice of modules and parameters to Chk_Cfg, Set_Prm and the process image."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from fieldbus.errors import InputError, NotSupportedError, did_you_mean, nearest_words
from gsd.identifiers import parse_identifiers
from gsd.model import Gsd, Module, Parameter, ParameterBlock, are_alike, fold, spans_text
from gsd.parser import MAX_DATA
from gsd.set_prm import DPV1_ENABLE, SetPrm

Values = Mapping[str, int | str]

_IDENTIFIER_BYTES = re.compile(r"(?:0x[0-9a-f]{2} ?)+")
_NUMBERED = re.compile(r"(.*)#0*([1-9][0-9]{0,8})")  # "name#2"
_NUMBER = re.compile(r"-?[0-9]{1,10}|0x[0-9a-f]{1,8}")


@dataclass(frozen=True, slots=True)
class Choice:
    """A module for ``configure``, with values for its parameters.

    Attributes:
        module: The module, its name or its reference number.
        parameters: The values by the parameters' names. A value is a number or one of the parameter's texts.
    """

    module: str | int | Module
    parameters: Values = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Placement:
    """A module in its slot.

    Attributes:
        slot: The number of the slot.
        module: The module.
        inputs: The offsets of its bytes in the slave's input data.
        outputs: The offsets of its bytes in the slave's output data.
    """

    slot: int
    module: Module
    inputs: range
    outputs: range


@dataclass(frozen=True, slots=True)
class Configuration:
    """One slave as a master sets it up. ``configure`` makes it.

    Attributes:
        gsd: The slave's file.
        placements: The modules, in slot order.
        user_data: The parameter bytes of the station and of all modules, for Set_Prm.
    """

    gsd: Gsd
    placements: tuple[Placement, ...]
    user_data: bytes

    @property
    def chk_cfg(self) -> bytes:
        """The payload of Chk_Cfg."""
        return b"".join(placement.module.config for placement in self.placements)

    @property
    def inputs(self) -> int:
        """Bytes from the slave to the master in each cycle."""
        return self.placements[-1].inputs.stop

    @property
    def outputs(self) -> int:
        """Bytes from the master to the slave in each cycle."""
        return self.placements[-1].outputs.stop

    def set_prm(
        self,
        watchdog: float | None = None,
        *,
        dpv1: bool = False,
        group: int = 0,
        sync: bool = False,
        freeze: bool = False,
    ) -> SetPrm:
        """Build Set_Prm for this configuration.

        Args:
            watchdog: The slave's watchdog in seconds, or None for off.
            dpv1: Whether to set the DP-V1 enable bit, if the file has not set it.
            group: The groups for global control, one in each bit.
            sync: Whether to ask for sync mode.
            freeze: Whether to ask for freeze mode.

        Returns:
            The parameters. ``to_bytes`` gives the payload.

        Raises:
            NotSupportedError: The slave lacks DP-V1, sync or freeze, and it is asked for.
        """
        file = self.gsd
        for name, wanted, has in (
            ("DP-V1", dpv1, file.dpv1),
            ("sync", sync, file.sync),
            ("freeze", freeze, file.freeze),
        ):
            if wanted and not has:
                raise NotSupportedError(f"{file.model} does not support {name}.", file.path)
        data = self.user_data
        if dpv1:
            data = data.ljust(3, b"\0")
            data = bytes([data[0] | DPV1_ENABLE]) + data[1:]
        is_dpv1 = file.dpv1 is not None
        return SetPrm(file.ident, watchdog, data, group, sync=sync, freeze=freeze, dpv1_slave=is_dpv1)


def configure(
    gsd: Gsd, modules: Sequence[str | int | Module | Choice] = (), parameters: Values | None = None
) -> Configuration:
    """Place modules in slot order and set the station's parameters, within the file's limits.

    Args:
        gsd: The slave's file.
        modules: The modules, by name, by reference number, or as a ``Choice`` with parameters. Fixed preset modules
            are put in front, unless the list starts with them. With none, the file's defaults are taken.
            ``"name#2"`` is the second module of that name, and ``"0x13 0x21"`` gives identifier bytes directly.
        parameters: The station's parameters by name. A value is a number or one of the parameter's texts. Where a
            name occurs more than once, ``"name#2"`` is the second.

    Returns:
        The configuration, with its Chk_Cfg, Set_Prm and process image.

    Raises:
        InputError: A module, parameter or value is unknown or not allowed, or the choice exceeds a limit.
        NotSupportedError: A module is a PROFIsafe module.
    """
    choices = [each if isinstance(each, Choice) else Choice(each) for each in modules]
    choices = choices or [Choice(module) for module in default_modules(gsd)]
    if not choices and not gsd.modules:
        advice = "Give the slave's identifier bytes as a module, such as '0x13 0x21'."
        raise InputError(f"the file lists no modules. {advice}", gsd.path)
    if not choices:
        message = f"choose among the file's {len(gsd.modules)} modules: it has no default."
        raise InputError(f"{message} 'fieldbus show' lists them.", gsd.path)
    chosen = [(find_module(gsd, choice.module), choice.parameters) for choice in choices]
    presets = fixed_presets(gsd)
    if [module for module, _ in chosen[: len(presets)]] != presets:
        chosen[:0] = [(module, {}) for module in presets]
    data = _fill(gsd.block, parameters or {}, "the station", gsd)
    if gsd.dpv1 and any(module.block.constants for module, _ in chosen):
        data = data.ljust(3, b"\0")
    placements = []
    inputs = outputs = range(0)
    for position, (module, values) in enumerate(chosen):
        check_place(gsd, position, module)
        inputs = range(inputs.stop, inputs.stop + module.inputs)
        outputs = range(outputs.stop, outputs.stop + module.outputs)
        placements.append(Placement(gsd.first_slot + position, module, inputs, outputs))
        data += _fill(module.block, values, repr(module.name), gsd)
    configuration = Configuration(gsd, tuple(placements), data)
    _check_limits(configuration)
    return configuration


def find_module(gsd: Gsd, key: str | int | Module) -> Module:
    """The module that an item of ``configure``'s list means. The error names the nearest modules."""
    if not isinstance(key, str):
        return key if isinstance(key, Module) else gsd.module(key)
    if named := _named(gsd, key):
        exact = [module for module in named if module.name == key] or named
        if not are_alike(exact):
            lines = " and ".join(str(module.line) for module in named[:5])
            raise InputError(
                f"{key!r} names different modules, in lines {lines}. Write '{key}#1' for the first.", gsd.path
            )
        return exact[0]
    if (match := _NUMBERED.fullmatch(key)) and int(match[2]) <= len(named := _named(gsd, match[1])):
        return named[int(match[2]) - 1]
    if _IDENTIFIER_BYTES.fullmatch(fold(key)):
        config = bytes.fromhex(fold(key).replace("0x", ""))
        return Module(key, config, parse_identifiers(config), None, False, "", ParameterBlock(), {}, (), 1)
    raise InputError(f"there is no module {key[:100]!r}.{_nearest(gsd, key)}", gsd.path)


def module_key(gsd: Gsd, module: Module) -> str:
    """The text for which ``find_module`` gives this module."""
    named = _named(gsd, module.name)
    if module not in named or are_alike(named):
        return module.name.strip()
    return f"{module.name.strip()}#{named.index(module) + 1}"


def _named(gsd: Gsd, name: str) -> list[Module]:
    wanted = fold(name)
    return [module for module in gsd.modules if fold(module.name) == wanted]


def _nearest(gsd: Gsd, key: str) -> str:
    names, wanted = {fold(module.name): module.name.strip() for module in gsd.modules}, fold(key)[:100]
    containing = sorted((name for name in names if wanted and wanted in name), key=len)
    near = list(dict.fromkeys([*containing, *nearest_words(wanted, names, 3, cutoff=0.5)]))[:3]
    if near:
        return f" Did you mean {' or '.join(repr(names[name]) for name in near)}?"
    return " 'fieldbus show' lists the file's modules."


def fixed_presets(gsd: Gsd) -> list[Module]:
    """The modules with which every configuration of this slave begins."""
    return [module for module in gsd.modules if module.preset] if gsd.get("FixPresetModules") else []


def default_modules(gsd: Gsd) -> list[Module]:
    """The modules of a slave for which none are chosen. The list is empty if the file leaves that open."""
    if gsd.slots:
        return [gsd.module(slot.default) for slot in sorted(gsd.slots, key=lambda slot: slot.number)]
    if len(gsd.modules) == 1:
        return list(gsd.modules)
    presets = [module for module in gsd.modules if module.preset]
    # A compact station has all the modules of its file, unless its limits show that they are alternatives.
    inputs, outputs = sum(each.inputs for each in gsd.modules), sum(each.outputs for each in gsd.modules)
    limits = gsd.limits
    fits = inputs <= limits.inputs and outputs <= limits.outputs and inputs + outputs <= limits.data
    has_all = not gsd.modular and not presets and len(gsd.modules) <= limits.modules and fits
    return list(gsd.modules) if has_all else presets


def check_place(gsd: Gsd, position: int, module: Module) -> None:
    """Raise ``InputError`` unless a module may stand at this position, which counts from 0."""
    if any(keyword.name.lower() == "f_ext_module_prm_data_len" for keyword in module.keywords):
        raise NotSupportedError(
            f"{module.name!r} is a PROFIsafe module. Its parameters must come from a safety tool.",
            gsd.path,
            module.line,
        )
    number = position + min([1, *(slot.number for slot in gsd.slots)])
    for slot in gsd.slots:
        if slot.number == number and not slot.allows(module.reference):
            names = [repr(each.name) for each in gsd.modules if slot.allows(each.reference)]
            listed = ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")
            raise InputError(
                f"slot {number} does not take {module.name!r}. It takes {listed}.", gsd.path, slot.line
            )


def _check_limits(configuration: Configuration) -> None:
    limits, path = configuration.gsd.limits, configuration.gsd.path
    for what, size, limit in (
        ("modules", len(configuration.placements), limits.modules),
        ("input bytes", configuration.inputs, limits.inputs),
        ("output bytes", configuration.outputs, limits.outputs),
        ("bytes of input and output", configuration.inputs + configuration.outputs, limits.data),
        ("parameter bytes", len(configuration.user_data), limits.user_parameters),
        ("identifier bytes", len(configuration.chk_cfg), MAX_DATA),
    ):
        if size > limit:
            raise InputError(
                f"this choice has {size} {what}; the station takes {limit}. Choose fewer or smaller modules.",
                path,
            )


def _fill(block: ParameterBlock, values: Values, owner: str, gsd: Gsd) -> bytes:
    """The block's bytes. Defaults go in first, so that none hides a chosen value that shares its bits."""
    if fault := block.fault:
        message = f"the bytes of {owner} are not certain, so correct this line: {fault.message}"
        raise InputError(message, gsd.path, fault.line)
    writes = [(offset, parameter, parameter.default) for offset, parameter in block.parameters]
    for name, value in values.items():
        offset, parameter = _find(block, name, owner, gsd)
        writes.append((offset, parameter, _number(parameter, value, gsd)))
    data = bytearray(block.constants)
    for offset, parameter, number in writes:
        if not parameter.fits(number):
            raise InputError(f"{number} does not fit into {parameter.name!r}.", gsd.path, parameter.line)
        place = slice(offset, offset + parameter.size)
        mask = (1 << len(parameter.bits)) - 1 << parameter.bits.start
        merged = int.from_bytes(data[place]) & ~mask | number << parameter.bits.start & mask
        data[place] = merged.to_bytes(parameter.size)
    return bytes(data)


def _find(block: ParameterBlock, name: str, owner: str, gsd: Gsd) -> tuple[int, Parameter]:
    def named(wanted: str) -> list[tuple[int, Parameter]]:
        return [each for each in block.parameters if fold(each[1].name) == fold(wanted)]

    found = named(name)
    if not found and (match := _NUMBERED.fullmatch(name)) and int(match[2]) <= len(named(match[1])):
        return named(match[1])[int(match[2]) - 1]
    if not found:
        hint = did_you_mean(name, (parameter.name for _, parameter in block.parameters))
        raise InputError(f"{owner} has no parameter {name!r}.{hint}", gsd.path)
    if len(found) > 1:
        raise InputError(
            f"{owner} has {name!r} {len(found)} times. Write '{name}#1' for the first.", gsd.path
        )
    return found[0]


def _number(parameter: Parameter, value: int | str, gsd: Gsd) -> int:
    numbers = [int(value)] if isinstance(value, int) else []
    if isinstance(value, str):
        numbers = [number for number, text in parameter.texts.items() if fold(text) == fold(value)]
        if not numbers and _NUMBER.fullmatch(digits := fold(value)):
            numbers = [int(digits, 16 if "x" in digits else 10)]
    for number in numbers:
        if parameter.allows(number):
            return number
    texts = ", ".join(repr(text) for number, text in parameter.texts.items() if parameter.allows(number))
    allowed = spans_text(parameter.allowed) + (f" ({texts})" if texts else "")
    raise InputError(f"{parameter.name!r} takes {allowed}, not {value!r}.", gsd.path, parameter.line)
