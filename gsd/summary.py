"""A GSD file for a program and for a reader."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from gsd.model import Gsd, Parameter, ParameterBlock, spans_text


def _block_json(block: ParameterBlock) -> list[dict[str, int]]:
    return [{"number": parameter.number, "offset": offset} for offset, parameter in block.parameters]


def _parameter_json(parameter: Parameter) -> dict[str, Any]:
    return {
        "number": parameter.number,
        "name": parameter.name,
        "type": parameter.type,
        "bits": [parameter.bits[0], parameter.bits[-1]],
        "default": parameter.default,
        "allowed": [[span[0], span[-1]] for span in parameter.allowed],
        "texts": parameter.text_number,
    }


def as_json(gsd: Gsd) -> dict[str, Any]:
    """Plain data for ``json.dumps``. ``config`` is in hex, and sizes are in bytes."""
    return {
        "ident": gsd.ident,
        "vendor": gsd.vendor,
        "model": gsd.model,
        "revision": gsd.revision,
        "order_number": gsd.order_number,
        "station": "master" if gsd.is_master else "slave",
        "modular": gsd.modular,
        "baud_rates": [{"rate": rate, "max_tsdr": tsdr} for rate, tsdr in gsd.baud_rates.items()],
        "limits": asdict(gsd.limits),
        "dpv1": gsd.dpv1 and asdict(gsd.dpv1),
        "texts": {
            str(number): {str(value): text for value, text in texts.items()}
            for number, texts in gsd.texts.items()
        },
        "parameters": [_parameter_json(parameter) for parameter in gsd.parameters.values()],
        "station_parameters": _block_json(gsd.block),
        "modules": [
            {
                "name": module.name,
                "config": module.config.hex().upper(),
                "inputs": module.inputs,
                "outputs": module.outputs,
                "reference": module.reference,
                "parameters": _block_json(module.block),
            }
            for module in gsd.modules
        ],
        "slots": [
            {
                "number": slot.number,
                "name": slot.name,
                "default": slot.default,
                "allowed": [[span[0], span[-1]] for span in slot.allowed],
            }
            for slot in gsd.slots
        ],
    }


def _features(gsd: Gsd) -> Iterator[str]:
    yield "master" if gsd.is_master else "modular slave" if gsd.modular else "compact slave"
    if gsd.dpv1:
        classes = [name for name, has in (("1", gsd.dpv1.class1), ("2", gsd.dpv1.class2)) if has]
        yield "DP-V1" + (f" class {' and '.join(classes)}" if classes else "")
    yield from (
        name
        for name, has in (("sync", gsd.sync), ("freeze", gsd.freeze), ("fail-safe", gsd.fail_safe))
        if has
    )


def as_lines(gsd: Gsd) -> list[str]:
    """Lines for a terminal: identity, features, the station's parameters, modules and slots."""
    limits = gsd.limits
    head = {
        "Vendor": gsd.vendor,
        "Model": gsd.model,
        "Ident": f"0x{gsd.ident:04X}",
        "Revision": gsd.revision,
        "Order number": gsd.order_number,
        "Station": ", ".join(_features(gsd)),
        "kbit/s": ", ".join(f"{rate / 1000:g}" for rate in gsd.baud_rates),
        "Limits": f"{limits.modules} modules, {limits.inputs} bytes in, {limits.outputs} out" * gsd.modular,
    }
    lines = [f"{name:<14}{value}" for name, value in head.items() if value]
    if gsd.block.parameters:
        lines += ["", "Parameters"]
    for each in {each.number: each for _, each in gsd.block.parameters}.values():
        text = f" ({each.texts[each.default]})" if each.default in each.texts else ""
        lines.append(f"  {each.name} = {each.default}{text}; takes {spans_text(each.allowed)}")
    if gsd.modules:
        width = min(max(len(module.name) for module in gsd.modules), 48)
        lines += ["", f"{'Modules':<{width + 2}}   in  out  config"]
        lines += [
            f"  {each.name:<{width}}  {each.inputs:>3}  {each.outputs:>3}  {each.config.hex(' ').upper()}"
            for each in gsd.modules
        ]
    if gsd.slots:
        lines += ["", "Slots"]
    names = {module.reference: module.name for module in gsd.modules}
    lines += [f"  {slot.number}  {slot.name}: {names.get(slot.default, slot.default)}" for slot in gsd.slots]
    return lines
