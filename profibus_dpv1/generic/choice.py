"""From the keys ``modules`` and ``parameters``, of a plant or a URL, to a slave's configuration."""

from __future__ import annotations

import contextlib
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import gsd
from fieldbus.errors import InputError, did_you_mean
from fieldbus.tomlfile import to_toml
from gsd.configuration import check_place, default_modules, find_module, fixed_presets, module_key
from gsd.model import ParameterBlock, fold

_SLOT = re.compile(r"slot ?([0-9]{1,3})(?:\.(.+))?", re.IGNORECASE | re.DOTALL)
_MOST_COMMAS = 8
_MOST_STEPS = 20_000

Values = dict[str, int | str]


class KeyMistakeError(InputError):
    """A mistake in one key of a slave. ``keys`` leads from the device's table to it."""

    def __init__(self, message: str, *keys: str):
        super().__init__(message)
        self.keys = keys


@contextlib.contextmanager
def blame(*keys: str) -> Iterator[None]:
    """Turn each ``InputError`` in a ``with`` block into a mistake in this key."""
    try:
        yield
    except KeyMistakeError:
        raise
    except InputError as error:
        raise KeyMistakeError(error.message, *keys) from error


def from_toml(key: str, text: str) -> Any:
    """The value of a URL's option that is written as in a plant file."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        raise KeyMistakeError(f"{key} is not written as in a plant file: {text[:100]!r}.", key) from None


def module_names(file: gsd.Gsd, option: str | Sequence[str | int]) -> list[str | int]:
    """The items of ``modules``. In a URL, commas stand between the names, and a name may have commas too."""
    if not isinstance(option, str):
        return list(option)
    if re.match(r"""\s*\[\s*["'\]]""", option):
        return list(from_toml("modules", option))
    known, parts = {fold(module.name) for module in file.modules}, option.split(",") if option.strip() else []
    names: list[str | int] = []
    while parts:
        joined = (",".join(parts[:count]) for count in range(min(len(parts), _MOST_COMMAS), 0, -1))
        name = next((each for each in joined if {fold(each), _stem(each)} & known), parts[0])
        names.append(name.strip())
        del parts[: name.count(",") + 1]
    return names


def _stem(name: str) -> str:
    """A name without the ``#2`` that tells it from others of that name, as the file is searched for it."""
    return fold(re.sub(r"#[0-9]+\s*$", "", name))


def modules_option(file: gsd.Gsd, modules: Sequence[gsd.Module]) -> str:
    """The option of a URL that gives these modules."""
    keys = [module_key(file, module) for module in modules]
    return ",".join(keys) if module_names(file, ",".join(keys)) == keys else to_toml(keys)


def parameter_values(option: str | Mapping[str, Any]) -> dict[str, Any]:
    """The items of ``parameters``, with ``slot2.NAME`` for one in a table. A URL gives ``NAME=VALUE,NAME=VALUE``."""
    if isinstance(option, str) and option.lstrip().startswith("{"):
        option = from_toml("parameters", option)
    if isinstance(option, str):
        pairs = [pair.partition("=") for pair in re.split(r",(?=[^,]*=)", option) if pair.strip()]
        if not all(equals for _, equals, _ in pairs):
            raise KeyMistakeError(
                f"parameters is {option[:100]!r}. Write NAME=VALUE,NAME=VALUE.", "parameters"
            )
        return {name.strip(): value.strip() for name, _, value in pairs}
    flat: dict[str, Any] = {}
    for name, value in option.items():
        is_table = isinstance(value, Mapping) and _SLOT.fullmatch(name)
        flat |= {f"{name}.{inner}": value[inner] for inner in value} if is_table else {name: value}
    return flat


def configuration_of(
    file: gsd.Gsd, modules: Sequence[gsd.Module], parameters: Mapping[str, Any]
) -> gsd.Configuration:
    """The configuration with these parameters. One that the station lacks goes to each module that has it."""
    with blame("modules"):
        plain = gsd.configure(file, modules)
    everyone = [placement.module for placement in plain.placements]
    presets = len(everyone) - len(modules or everyone)
    station: Values = {}
    own: list[Values] = [{} for _ in everyone]
    result = plain
    # A value for one slot comes last, so that it wins over one for all modules.
    for key, value in sorted(parameters.items(), key=lambda item: bool(_SLOT.fullmatch(item[0]))):
        slot = _SLOT.fullmatch(key)
        with blame("parameters", *([key, key.partition(".")[0]] if slot else [key])):
            if not isinstance(value, int | str):
                raise InputError(f"{key!r} takes a whole number or a text in quotes, not {value!r}.")
            if slot and slot[2] and not _has(file.block, key):
                if not 0 < int(slot[1]) <= len(everyone) - presets:
                    raise InputError(f"{key!r}: the slots are 1 to {len(everyone) - presets}.")
                own[presets + int(slot[1]) - 1][slot[2]] = value
            else:
                for values in _owners(file, everyone, key, station, own):
                    values[key] = value
            result = gsd.configure(file, list(map(gsd.Choice, everyone, own)), station)
    return result


def _has(block: ParameterBlock, name: str) -> bool:
    names = {fold(name), _stem(name)}
    return any(fold(parameter.name) in names for _, parameter in block.parameters)


def _owners(
    file: gsd.Gsd, modules: Sequence[gsd.Module], name: str, station: Values, own: list[Values]
) -> list[Values]:
    if _has(file.block, name):
        return [station]
    if owners := [values for module, values in zip(modules, own, strict=True) if _has(module.block, name)]:
        return owners
    blocks = [file.block, *(module.block for module in modules)]
    hint = did_you_mean(name, (parameter.name for block in blocks for _, parameter in block.parameters))
    raise InputError(f"neither the station nor its modules have a parameter {name[:100]!r}.{hint}")


def find_modules(file: gsd.Gsd, option: str | Sequence[str | int]) -> list[gsd.Module]:
    """The modules that ``modules`` names."""
    with blame("modules"):
        names = module_names(file, option)
        if wrong := [name for name in names if type(name) not in (str, int)]:
            raise InputError(f"a module is given by its name in quotes, not by {wrong[0]!r}.")
        return [find_module(file, name) for name in names]


def sample_modules(file: gsd.Gsd) -> list[gsd.Module]:
    """Modules that a slave of this file could have: its defaults, and one with data if those have none or fail."""
    defaults = []
    with contextlib.suppress(InputError):  # a slot's default may be a module that the file lacks
        defaults = default_modules(file)
    others = [module for module in file.modules or [find_module(file, "0x30")] if not module.preset]
    without_data = None
    for modules in [defaults, *([*defaults, each] for each in others), *([each] for each in others)]:
        with contextlib.suppress(InputError):
            configuration = gsd.configure(file, modules)
            if modules and (configuration.inputs or configuration.outputs):
                return modules
            without_data = without_data or modules
    return without_data or defaults or others[:1]


def modules_in(file: gsd.Gsd, config: bytes, parameter_bytes: int | None = None) -> list[gsd.Module] | None:
    """Modules whose identifier bytes make up ``config``, or None. Of several that fit, the file's first is taken.

    With ``parameter_bytes``, their parameters must have that length too, together with those of the station.
    """
    if not file.modules:
        with contextlib.suppress(InputError):
            return [find_module(file, " ".join(f"0x{byte:02X}" for byte in config))]
    presets = fixed_presets(file)
    failed: set[tuple[int, int, int]] = set()

    def extend(chosen: list[gsd.Module], start: int, length: int) -> list[gsd.Module] | None:
        if start == len(config):
            with contextlib.suppress(InputError):
                found = gsd.configure(file, chosen)
                if found.chk_cfg == config and parameter_bytes in (None, len(found.user_data)):
                    return chosen
            return None
        state = (start, len(chosen), 0 if parameter_bytes is None else length)
        if state in failed or len(failed) > _MOST_STEPS or length > (parameter_bytes or length):
            return None
        tried = set()
        for module in presets[len(chosen) : len(chosen) + 1] or file.modules:
            kind = module.config, len(module.block.constants)
            fits = module.config and config.startswith(module.config, start) and kind not in tried
            if fits and _may_stand(file, len(chosen), module):
                tried.add(kind)
                if result := extend([*chosen, module], start + len(module.config), length + kind[1]):
                    return result
        failed.add(state)
        return None

    return extend([], 0, 0)


def _may_stand(file: gsd.Gsd, position: int, module: gsd.Module) -> bool:
    try:
        check_place(file, position, module)
    except InputError:
        return False
    return True
