"""``dp://PORT?address=N&gsd=FILE``: any slave, with its outputs in the clear state until one is written."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
from collections.abc import Collection, Mapping

import gsd
from fieldbus.errors import DeviceError, InputError, LinkError, NotSupportedError
from fieldbus.links.address import Address
from fieldbus.links.reporting import log
from fieldbus.links.shared import Shared
from fieldbus.objects.field import Value
from fieldbus.objects.model import DeviceObject
from profibus_dpv1.decoder import Decoder
from profibus_dpv1.diagnosis_text import fault_text
from profibus_dpv1.dp.diagnosis import Diagnosis, Status
from profibus_dpv1.dp.master import Master
from profibus_dpv1.dp.station import Station
from profibus_dpv1.generic.choice import KeyMistakeError
from profibus_dpv1.generic.importer import DIAGNOSIS, INPUTS, OUTPUTS, SLAVE_OPTIONS, model_of
from profibus_dpv1.station_link import StationLink

_NO_READ_BACK = "%s does not offer Rd_Outp, so its outputs are shown as they were sent, and are unconfirmed."


@dataclasses.dataclass(eq=False)
class _Claim:
    """What all links to one slave share. ``station`` is None until one of them has had to become its master."""

    master: Master
    parameters: gsd.SetPrm
    config: bytes
    station: Station | None = None
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)

    def close(self) -> None:
        if self.station:
            self.master.remove(self.station)


_claims: Shared[_Claim] = Shared()


class SlaveLink(StationLink):
    """Opening it only asks for the slave's ident number. The first read or write makes us the slave's master."""

    title = "PROFIBUS DP"
    writes_single_fields = True

    def __init__(self, address: Address, file: gsd.Gsd):
        super().__init__(address, *SLAVE_OPTIONS)
        try:
            self._model = model_of(file, address.options)
        except KeyMistakeError as error:
            raise InputError(f"{address.label}: {error.message}") from error
        self.fixed_model = self._model
        self._lacks_read_back = False
        parameters, config = self._model.set_prm(self._watchdog), self._model.configuration.chk_cfg
        parameters.to_bytes()  # refuses a watchdog that the slave cannot have
        with contextlib.ExitStack() as stack:
            self._open_master(stack, Decoder(slaves={self._number: self._model}))
            master = self._master
            self._claim = _claims.acquire((master, self._number), lambda: _Claim(master, parameters, config))
            stack.callback(_claims.release, self._claim)
            if (self._claim.parameters, self._claim.config) != (parameters, config):
                raise InputError(
                    f"{address.label}: this program already uses it with other modules or parameters."
                )
            self._diagnosis()
            self._cleanup = stack.pop_all()

    def reads_back(self, item: DeviceObject) -> bool:
        """A record is often a mailbox. A read-back would then give other data, and consume the slave's answer."""
        return item.subindex is None and not self._lacks_read_back

    def after_closing(self, item: DeviceObject) -> str:
        if item.subindex is not None:
            return ""
        return "its outputs return to the clear state: zero, or the slave's own substitute values"

    def read(self, item: DeviceObject, names: Collection[str]) -> dict[str, Value]:
        if item.number == DIAGNOSIS and item.subindex is None:
            return {"diagnosis": fault_text(self._present_diagnosis(), self._model.configuration)}
        data = self.read_raw(item.number, item.subindex)
        if not item.fits(data):
            raise LinkError(f"{self.address.label} sent {len(data)} bytes of {item.name}, not {item.length}.")
        return item.decode(data)

    def read_raw(self, number: int, subindex: int | None) -> bytes:
        self.pace()
        if subindex is not None:
            length = self._longest_record()
            if self._is_held_by_another():
                raise DeviceError(
                    f"{self.address.label} belongs to another master, and only its own master can read its records. "
                    "Release it there, or switch the slave off and on."
                )
            return self._master.read(self._own_station(), number, subindex, length, self._record_timeout)
        if number == DIAGNOSIS:
            return self._present_diagnosis().to_bytes()
        if number not in (INPUTS, OUTPUTS):
            raise InputError(f"{self.address.label}: a record needs its slot and its index.")
        if self._is_held_by_another():
            self._require_same_modules()
            return self._master.read_image(self._number, outputs=number == OUTPUTS)
        station = self._own_station()
        inputs = self._master.exchange(station, self.timeout)
        return inputs if number == INPUTS else self._outputs(station)

    def write(self, item: DeviceObject, values: Mapping[str, Value]) -> None:
        if item.subindex is not None:
            self.write_raw(item.number, item.subindex, item.encode(values))
            return

        def change(present: bytes) -> bytes:
            data = bytearray(present)
            for field in item.fields:
                if field.name in values:
                    field.put(data, field.to_raw(values[field.name]))
            return bytes(data)

        self.pace()
        self._master.change_outputs(self._own_station(), change, self.timeout)

    def write_raw(self, number: int, subindex: int | None, data: bytes) -> None:
        if subindex is None:
            size = self._model.configuration.outputs
            raise InputError(
                f"{self.address.label} takes its {size} output bytes, or a record with slot and index."
            )
        if len(data) > (longest := self._longest_record()):
            raise InputError(f"{self.address.label}: a record has up to {longest} bytes, not {len(data)}.")
        self.pace()
        self._master.write(self._own_station(), number, subindex, data, self._record_timeout)

    def _longest_record(self) -> int:
        if self._model.longest_record is None:
            raise NotSupportedError(
                f"{self.address.label}: its GSD file offers no DP-V1 records to a class 1 master."
            )
        return self._model.longest_record

    @property
    def _record_timeout(self) -> float:
        dpv1 = self._model.file.dpv1
        stated = dpv1.class1_timeout if dpv1 and "timeout" not in self.address.options else None
        return max(self.timeout, min(stated or 0, 30))

    def _diagnosis(self) -> Diagnosis:
        diagnosis, file = self._master.diagnosis(self._number), self._model.file
        if diagnosis.ident != file.ident:
            raise DeviceError(
                f"{self.address.label}: station {self._number} has ident 0x{diagnosis.ident:04X}, but {file.path} "
                f"is for 0x{file.ident:04X}. Nothing was written to it. Check the address and the GSD file."
            )
        return diagnosis

    def _present_diagnosis(self) -> Diagnosis:
        """A slave tells of its modules only once it has its parameters. If it refuses them, that is the diagnosis."""
        if not self._is_held_by_another():
            with contextlib.suppress(DeviceError):
                self._master.exchange(self._own_station(), self.timeout)
        return self._diagnosis()

    def _is_held_by_another(self) -> bool:
        """Whether taking the slave over could change its outputs.

        With our own address and a watchdog, its master was a program that has been killed. Each request from that
        address would start the watchdog anew and keep the outputs on, so such a slave is taken over and cleared.
        """
        if self._claim.station is not None:
            return False
        diagnosis = self._diagnosis()
        is_ours = diagnosis.master == self._master.requester.address
        is_abandoned = is_ours and diagnosis.status & (Status.WATCHDOG_ON | Status.NOT_READY)
        return diagnosis.master is not None and not is_abandoned

    def _require_same_modules(self) -> None:
        found = self._master.get_config(self._number)
        if found != self._claim.config:
            raise DeviceError(
                f"{self.address.label} runs for another master with the configuration {found.hex(' ').upper()}, "
                f"not {self._claim.config.hex(' ').upper()}. Correct its modules."
            )

    def _own_station(self) -> Station:
        with self._claim.lock:
            claim = self._claim
            if claim.station is None:
                self._diagnosis()
                claim.station = self._master.add(
                    self._number,
                    claim.parameters,
                    claim.config,
                    timeout=self.timeout,
                    clear=True,
                    fail_safe=self._model.is_fail_safe,
                )
            return claim.station

    def _outputs(self, station: Station) -> bytes:
        if not self._lacks_read_back:
            try:
                return self._master.read_image(self._number, outputs=True)
            except DeviceError:
                starts = station.starts
                self._master.exchange(station, self.timeout)
                if station.starts == starts:  # or else it had only left data exchange
                    self._lacks_read_back = True
                    log.warning(_NO_READ_BACK, self.address.label)
        return station.outputs
