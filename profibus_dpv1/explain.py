"""Puts PROFIBUS bytes that a user has typed into words, with or without their frame."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import gsd
from fieldbus.errors import InputError
from fieldbus.objects.catalogue import Model
from fieldbus.plant.model import PlantDevice, PlantFile
from profibus_dpv1.decoder import UNKNOWN_SERIES, Decoder, DpEvent
from profibus_dpv1.diagnosis_text import Explanation, explain_diagnosis
from profibus_dpv1.dp import acyclic, fdl
from profibus_dpv1.dp.services import SLAVE_ADDRESSES, Sap
from profibus_dpv1.generic.importer import INPUTS, SlaveModel, model_of, slave_model
from profibus_dpv1.ifpb1.image import IfPb1, require_card
from profibus_dpv1.ifpb1.layout import IDENT, Layout

_PAYLOAD_STARTS = (b"\x5e", b"\x5f", b"\xde", b"\xdf")


def explain_telegrams(
    data: bytes,
    plant: PlantFile | None,
    model_named: Callable[[str], Model],
    modules: Sequence[str],
    *,
    model: str | None,
    gsd_path: Path | None,
    index: int | None,
    inputs: bool,
) -> list[DpEvent]:
    """Frames, a DP-V1 payload or a PLC's STATUS; with ``index`` one record, and with ``inputs`` the input image."""
    file = gsd.load(gsd_path) if gsd_path else None
    is_bare = inputs or index is not None or data[:1] in _PAYLOAD_STARTS
    stations = [each for each in plant.devices.values() if each.address is not None] if plant else []
    chosen = [each for each in stations if model in (None, each.name)]
    card = None
    if slave := _other_slave(chosen if model or is_bare else [], None if plant or model else file, modules):
        if inputs:
            return [_bare_inputs(slave, data)]
        if index is None:
            return _telegrams(Decoder(slaves=dict.fromkeys(SLAVE_ADDRESSES, slave)), data)
        raise InputError(
            "a GSD file does not describe the content of a record, so --index cannot be used with it."
        )
    if plant and len(chosen) == 1 and (model or is_bare):
        card = IfPb1.for_device(plant, chosen[0])
    elif plant and chosen and not is_bare and len({each.bus for each in chosen}) == 1:
        return _telegrams(Decoder.for_bus(plant, plant.buses[str(chosen[0].bus)]), data)
    elif plant and chosen:
        raise InputError(
            f"name the model that this data belongs to, as in --model {chosen[0].name}.", plant.path
        )
    elif file is None or file.ident == IDENT or model or inputs or index is not None:
        named = model_named(model) if model else UNKNOWN_SERIES
        card = IfPb1(named, Layout.from_file(gsd_path, modules))
    if card and (inputs or index is not None):
        return [_bare_data(card, data, index)]
    return _telegrams(Decoder(default=card, files=[file] if file else []), data)


def _other_slave(
    chosen: Sequence[PlantDevice], file: gsd.Gsd | None, modules: Sequence[str]
) -> SlaveModel | None:
    """The model of the one chosen device, or of a file whose modules are known, unless it is an IF-PB1."""
    if len(chosen) == 1 and chosen[0].gsd:
        return slave_model(chosen[0])
    if file is None or file.ident == IDENT or not (modules or (not file.modular and file.modules)):
        return None
    return model_of(file, {"modules": modules})


def _bare_inputs(slave: SlaveModel, data: bytes) -> DpEvent:
    if len(data) != slave.configuration.inputs:
        raise InputError(
            f"with these modules the slave has {slave.configuration.inputs} input bytes, not {len(data)}."
        )
    values = slave.decode(INPUTS, data)
    return DpEvent("", "exchange", "the input image", values, raw=data, objects=slave.objects)


def _bare_data(card: IfPb1, data: bytes, index: int | None) -> DpEvent:
    event = DpEvent("", "exchange", "the input image", raw=data, objects=card.model.objects)
    if index is None:
        return replace(event, values=card.decode_inputs(data))
    record = card.record(index)
    kind = "write" if record.access == "write" else "reply"
    text = f"slot {record.slot}, index {index} ({record.object.name})"
    return replace(event, kind=kind, text=text, values=card.decode_record(index, data), object=record.object)


def _telegrams(decoder: Decoder, data: bytes) -> list[DpEvent]:
    if data[:1] in _PAYLOAD_STARTS:
        return [decoder.payload(data)]
    if status := acyclic.plc_status_meaning(data):
        return [DpEvent("", "status", status, raw=data)]
    telegrams = fdl.split(data)
    if not any(isinstance(telegram, fdl.Frame) for telegram, _ in telegrams):
        for telegram, _ in telegrams:
            if isinstance(telegram, fdl.Noise):
                raise InputError(f"{telegram.reason}. For data without a frame, add --index N or --inputs.")
    return [decoder.decode(*each) for each in telegrams]


def explain_slave_diag(
    data: bytes, model: Model | None, gsd_path: Path | None, modules: Sequence[str]
) -> Explanation:
    """Any slave's diagnosis, with the texts of its GSD."""
    if model and not isinstance(model, SlaveModel):
        require_card(model)
    frame = fdl.split(data)[0][0]
    if isinstance(frame, fdl.Frame) and frame.ssap == Sap.Slave_Diag:
        data = frame.data
    elif len(data) > 3 and data[0] == data[3] == fdl.SD2 and data[1] == data[2]:
        raise InputError(
            "this frame is not an intact reply to Slave_Diag. 'fieldbus explain dp' tells what it is."
        )
    if isinstance(model, SlaveModel) and not gsd_path:
        return explain_diagnosis(data, model.configuration)
    file = gsd.load(gsd_path) if gsd_path else None
    return explain_diagnosis(data, gsd.configure(file, modules) if file and modules else file)
