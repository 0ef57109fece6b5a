"""A simulated slave of any vendor, from its GSD file."""

from __future__ import annotations

from collections.abc import Mapping

import gsd
from fieldbus.errors import InputError
from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject
from fieldbus.virtual.base import Clock, RefusalError, VirtualDevice
from gsd.configuration import module_key
from gsd.model import ParameterBlock
from profibus_dpv1.diagnosis_text import fault_text
from profibus_dpv1.dp.acyclic import READ, ErrorCode, Transfer
from profibus_dpv1.dp.diagnosis import Diagnosis, Status
from profibus_dpv1.generic.choice import modules_in
from profibus_dpv1.generic.importer import DIAGNOSIS, INPUTS, OUTPUTS, SlaveModel, model_of
from profibus_dpv1.sim.faults_by_text import block_for, joined
from profibus_dpv1.sim.slave import Job, Slave, State, finished_job

_STANDARD_DIAGNOSIS, _LONGEST_DIAGNOSIS = 6, 244
_DPV1_STATUS_BYTES = 3


class VirtualSlave(VirtualDevice):
    """A simulated DP slave. ``poke`` sets its inputs, and ``get`` shows its outputs.

    Args:
        model: The model that the GSD importer gives.
        clock: Gives the time in seconds.
        serial_number: Not used, since a slave reports none.

    Attributes:
        state: ``waiting for parameters``, ``waiting for the configuration`` or ``in data exchange``.
        is_clear: Whether its outputs are in the clear state, in which they are zero.
        parameters: The user parameters that its master has sent, or None without a master.
        records: The bytes of its DP-V1 records, by slot and index. A master can read these, and write any.
    """

    model: SlaveModel

    def __init__(self, model: SlaveModel, clock: Clock, serial_number: int):
        super().__init__(model, clock, serial_number)
        self.state: str = State.WAIT_PRM.value
        self.is_clear = True
        self.parameters: bytes | None = None
        self.records: dict[tuple[int, int], bytes] = {}
        self._blocks: list[bytes] = []
        self._has_news = False

    @property
    def inputs(self) -> bytes:
        """The whole input image. Assign bytes of the same length to change it."""
        return self._image(INPUTS)

    @inputs.setter
    def inputs(self, data: bytes) -> None:
        if len(data) != self.model.configuration.inputs:
            raise InputError(f"the slave has {self.model.configuration.inputs} input bytes, not {len(data)}.")
        self._replace_image(INPUTS, data)

    @property
    def outputs(self) -> bytes:
        """The whole output image."""
        return self._image(OUTPUTS)

    def raise_alarm(self, alarm: str | int | bytes, *, slot: int = 1, channel: int = 0) -> None:
        """Report a fault in the diagnosis. It stays active until ``clear_alarm``.

        Args:
            alarm: A diagnosis text of the GSD file, a channel's error such as ``short circuit``, the number of a
                bit of the device's diagnosis, or the bytes of a whole block.
            slot: For a channel's error, the module's place in ``modules``, from 1.
            channel: For a channel's error, the channel, from 0.

        Raises:
            InputError: The file has no such text, the slave has no such slot, or the diagnosis would be too long.
        """
        configuration, presets = self.model.configuration, self.model.presets
        if not 0 < slot <= len(configuration.placements) - presets or not 0 <= channel < 64:
            raise InputError(
                f"the slots are 1 to {len(configuration.placements) - presets}, the channels 0 to 63."
            )
        position = presets + slot - 1
        block = alarm if isinstance(alarm, bytes) else block_for(configuration, alarm, position, channel)
        with self.lock:
            blocks = list(dict.fromkeys([*self._blocks, block]))
            if not block or _STANDARD_DIAGNOSIS + len(joined(blocks)) > _LONGEST_DIAGNOSIS:
                raise InputError(
                    f"the blocks of a diagnosis have 1 to {_LONGEST_DIAGNOSIS - _STANDARD_DIAGNOSIS} bytes."
                )
            self._blocks, self._has_news = blocks, True
        self._notify("alarm")

    def clear_alarm(self) -> None:
        """Take all faults out of the diagnosis."""
        with self.lock:
            self._blocks, self._has_news = [], self._has_news or bool(self._blocks)
        self._notify("alarm")

    def power_cycle(self) -> None:
        """Restart. The outputs are cleared, and the slave waits for parameters."""
        self._replace_image(OUTPUTS, bytes(self.model.configuration.outputs))
        self._notify("boot")

    def _image(self, number: int) -> bytes:
        with self.lock:
            item = self.objects.at(number)
            return bytes(self._memory[item]) if item else b""

    def _replace_image(self, number: int, data: bytes) -> None:
        with self.lock:
            if (item := self.objects.at(number)) and self._memory[item] != data:
                self._memory[item][:] = data
                self._note_change()
                for listener in self.write_listeners if number == OUTPUTS else ():
                    listener(item.decode(data))

    def _change_modules(self, model: SlaveModel) -> None:
        with self.lock:
            self.model, self.objects = model, model.objects
            self._memory = {item: bytearray(0 if item.is_string else item.length) for item in self.objects}
            self._note_change()

    def _to_factory(self, items: object) -> None:
        pass  # every image starts as zeros, whatever offset a field has

    def _store(self, name: str, value: Value) -> None:
        item, field = self.objects.places(name)[0]
        if item.subindex is not None:
            self.records[item.number, item.subindex] = item.encode({name: value})
        elif item.number == DIAGNOSIS:
            self.raise_alarm(str(value))
        else:
            super()._store(name, field.check(value))

    def _compose(self, item: DeviceObject) -> bytes:
        if item.subindex is not None:
            if (item.number, item.subindex) not in self.records:
                raise RefusalError("no_subindex")
            return self.records[item.number, item.subindex]
        if item.number != DIAGNOSIS:
            return bytes(self._memory[item])
        diagnosis = Diagnosis(Status.ALWAYS_ONE, None, self.model.file.ident, joined(self._blocks))
        return fault_text(diagnosis, self.model.configuration).encode("latin-1", "replace")

    def _set_local(self, is_local: bool) -> None:
        raise RefusalError("unavailable", "a DP slave has no front panel")

    def _check_access(self, item: DeviceObject, values: Mapping[str, Value]) -> None:
        if item.subindex is None and item.number == OUTPUTS:
            raise RefusalError("unavailable", "only its master sets a slave's outputs")

    def _apply(self, values: Mapping[str, Value]) -> None:
        for name, value in values.items():
            self._store(name, value)

    def second_program(self, **values: Value) -> None:
        """Change inputs or records, as the process does.

        Args:
            **values: The values in real units, by field name.

        Raises:
            RefusalError: A value is an output, which only the master sets.
        """
        self.put(**values)


class SlaveApplication:
    """What the state machine of a ``Slave`` asks of a ``VirtualSlave``."""

    def __init__(self, device: VirtualSlave):
        self._device = device
        self._takes_any_modules = device.model.is_sample
        self._user_data = b""

    @property
    def ident(self) -> int:
        return self._device.model.file.ident

    @property
    def config(self) -> bytes:
        return self._device.model.configuration.chk_cfg

    def accepts(self, parameters: gsd.SetPrm) -> bool:
        file = self._device.model.file
        if (parameters.sync and not file.sync) or (parameters.freeze and not file.freeze):
            return False
        data = self._user_data = parameters.user_data
        if self._takes_any_modules:  # the modules' share can be checked only after Chk_Cfg
            longest = max(file.limits.user_parameters, _DPV1_STATUS_BYTES)
            return len(data) <= longest and _fits(file.block, data, file)
        return _are_right(self._device.model.configuration, data)

    def reset(self) -> None:
        pass

    def configure(self, config: bytes) -> bool:
        device, file = self._device, self._device.model.file
        if not self._takes_any_modules:
            return config == self.config
        if config == self.config and _are_right(device.model.configuration, self._user_data):
            return True
        only_status = file.dpv1 is not None and len(self._user_data) == _DPV1_STATUS_BYTES
        if modules := modules_in(file, config, None if only_status else len(self._user_data)):
            device._change_modules(model_of(file, {"modules": [module_key(file, each) for each in modules]}))
        return bool(modules)

    def lose_power(self) -> None:
        self._device._has_news = bool(self._device._blocks)

    def follow(self, slave: Slave) -> None:
        """Take over the slave's state and outputs."""
        device, state = self._device, slave.state
        is_running = state is State.DATA_EXCHANGE
        with device.lock:
            device._replace_image(OUTPUTS, slave.outputs if is_running else bytes(len(device.outputs)))
            device.parameters = None if state is State.WAIT_PRM else self._user_data
            device.state, device.is_clear = state.value, slave.is_clear or not is_running

    def written_by(self, request: Transfer) -> list[str]:
        """The name of the record that a request writes."""
        return [f"slot{request.slot}_index{request.index}"]

    def changed_by(self, outputs: bytes) -> list[str]:
        """The outputs to which a Data_Exchange gives new values."""
        model = self._device.model
        old = model.decode(OUTPUTS, self._device.outputs)
        return [name for name, value in model.decode(OUTPUTS, outputs).items() if value != old[name]]

    def inputs(self) -> bytes:
        return self._device.inputs

    def diagnosis(self, *, take: bool) -> tuple[bytes, bool, bool]:
        device = self._device
        with device.lock:
            is_new = device._has_news
            device._has_news = is_new and not take
            return joined(device._blocks), bool(device._blocks), is_new

    def start(self, request: Transfer) -> Job:
        return finished_job(request, self._serve(request))

    def _serve(self, request: Transfer) -> bytes | ErrorCode:
        device, place = self._device, (request.slot, request.index)
        if (longest := device.model.longest_record) is None:
            return ErrorCode.NOT_SUPPORTED
        slots = {0, *(each.slot for each in device.model.configuration.placements)}
        if request.slot not in slots | {slot for slot, _ in list(device.records)}:
            return ErrorCode.INVALID_SLOT
        if request.function == READ:
            return device.records.get(place, ErrorCode.INVALID_INDEX)
        if request.length > longest:
            return ErrorCode.WRONG_WRITE_LENGTH
        device.write(*place, request.data)
        return b""


def _are_right(configuration: gsd.Configuration, data: bytes) -> bool:
    """Whether user parameters have the length and the constant bits of this configuration, and allowed values."""
    file, expected = configuration.gsd, len(configuration.user_data)
    if len(data) != expected and not (file.dpv1 and expected < len(data) == _DPV1_STATUS_BYTES):
        return False
    end = expected
    for placement in reversed(configuration.placements):
        block = placement.module.block
        end -= len(block.constants)
        if not _fits(block, data[end:], None):
            return False
    return _fits(file.block, data, file)


def _fits(block: ParameterBlock, data: bytes, station: gsd.Gsd | None) -> bool:
    """``data`` begins with the block. In the block of a DP-V1 ``station``, the status bytes are the master's."""
    size = len(block.constants)
    if len(data) < size:
        return False
    received, constants = int.from_bytes(data[:size]), int.from_bytes(block.constants)
    masters = min(size, _DPV1_STATUS_BYTES) if station and station.dpv1 else 0
    fixed = (1 << 8 * (size - masters)) - 1
    verdicts: dict[int, bool] = {}
    for offset, parameter in block.parameters:
        shift, width = 8 * (size - offset - parameter.size) + parameter.bits.start, len(parameter.bits)
        mask = (1 << width) - 1 << shift
        fixed &= ~mask
        raw = (received & mask) >> shift
        value = raw - (1 << width) if parameter.type.startswith("Signed") and raw >> width - 1 else raw
        is_files_own = value == parameter.default or received & mask == constants & mask
        verdicts[mask] = verdicts.get(mask, False) or parameter.allows(value) or is_files_own
    # Where parameters share bits, one that is in its range is enough.
    passed = [mask for mask, is_allowed in verdicts.items() if is_allowed]
    is_in_range = all(any(mask & other for other in passed) for mask in verdicts)
    return is_in_range and received & fixed == constants & fixed
