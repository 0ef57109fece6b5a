"""The network services of one connected node."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from canopen_node import codec
from canopen_node.host.by_pdo import set_by_pdo
from canopen_node.host.configuring import check_pdo_id, write_parameters
from canopen_node.host.dcf import Download, download_dcf
from canopen_node.host.link import link_of, open_link
from eds_dbc.dictionary.pdo import COB_ID_OFF, TPDO, TRANSMISSION_TYPES, Pdo
from fieldbus import Device
from fieldbus.device.guards import CONSENT
from fieldbus.device.results import Written
from fieldbus.errors import InputError, NoAnswerError, SafetyError, did_you_mean
from fieldbus.files import StrPath
from fieldbus.links.address import parse_url
from fieldbus.plant.addresses import expectation_of

_DEVICE_TYPE = (0x1000, 0)
_NO_RTR = 1 << 30


def _milliseconds(seconds: float, what: str) -> bytes:
    is_number = isinstance(seconds, int | float) and not isinstance(seconds, bool)
    if not is_number or not (seconds == 0 or 0.001 <= seconds <= 65.535):
        raise InputError(f"{what} must be 0, or 0.001 to 65.535 s, not {seconds!r}.")
    return round(seconds * 1000).to_bytes(2, "little")


class Node:
    """NMT, PDOs and communication parameters of a device on ``canopen://``.

    Making one changes nothing. To reset the node, use ``device.reset``.
    """

    def __init__(self, device: Device):
        self.device = device
        self._link = link_of(device)

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        with self.device.locked():
            self.device._access.require_writable()
            yield

    def start(self) -> None:
        """Make the node operational, so that PDOs flow. NMT commands are not confirmed."""
        with self._changing():
            self._link.nmt(codec.NmtCommand.START)

    def enter_pre_operational(self) -> None:
        """End the PDOs, or wake a stopped node. The output stays as it is."""
        with self.device.locked():
            self._link.nmt(codec.NmtCommand.PRE_OPERATIONAL)

    def stop(self, *, consent: bool = False) -> None:
        """Silence the node. It then takes no SDO, so an output that is on could not be switched off."""
        with self._changing():
            if not consent and self.device.can_read("output") and self.device.get("output"):
                raise SafetyError(
                    f"{self.device.name}: a stopped node keeps its output on, and cannot be switched off. "
                    f"Switch off first, or give {CONSENT}."
                )
            self._link.nmt(codec.NmtCommand.STOP)

    def set_heartbeat(self, seconds: float) -> None:
        """Have the node send its state at this interval, or with 0 not at all."""
        data = _milliseconds(seconds, f"{self.device.name}: the heartbeat time")
        with self._changing():
            write_parameters(self._link, {codec.HEARTBEAT_TIME: data})

    def pdos(self) -> dict[str, Pdo]:
        """The PDOs as the node has them now, by name."""
        with self.device.locked():
            return {pdo.name: pdo for pdo in self._link.pdos()}

    def configure_pdo(
        self,
        name: str,
        *,
        can_id: int | None = None,
        transmission: int | None = None,
        event_time: float | None = None,
        enabled: bool | None = None,
    ) -> Pdo:
        """Change what is given of one PDO, such as ``TPDO2``, and read it back.

        ``transmission`` is 0 to 240 for every so many SYNCs, or 254 or 255 for none. ``event_time`` is the
        seconds between TPDOs of those two types.
        """
        label = f"{self.device.name}: {name}"
        with self._changing():
            pdos = self.pdos()
            if (pdo := pdos.get(name.upper())) is None:
                raise InputError(f"{label} does not exist.{did_you_mean(name, pdos)}")
            cob_id, wanted = pdo.cob_id, {}
            if can_id is not None:
                check_pdo_id(can_id, label)
                cob_id = cob_id & (COB_ID_OFF | _NO_RTR) | can_id
            if enabled is not None:
                cob_id = cob_id & ~COB_ID_OFF if enabled else cob_id | COB_ID_OFF
            users = [
                p.name for p in pdos.values() if p is not pdo and p.enabled and p.can_id == cob_id & ~_NO_RTR
            ]
            if users:
                raise InputError(f"{label}: {users[0]} already has the CAN ID 0x{cob_id & ~_NO_RTR:03X}.")
            if transmission is not None:
                if type(transmission) is not int or transmission not in TRANSMISSION_TYPES:
                    raise InputError(
                        f"{label}: the transmission type is 0 to 240, 254 or 255, not {transmission!r}."
                    )
                wanted[pdo.index, 2] = bytes([transmission])
            if event_time is not None:
                if pdo.kind != TPDO:
                    raise InputError(f"{label}: only a TPDO has an event time.")
                wanted[pdo.index, 5] = _milliseconds(event_time, f"{label}: the event time")
            write_parameters(self._link, {**wanted, (pdo.index, 1): cob_id.to_bytes(4, "little")})
            return self.pdos()[pdo.name]

    def set(self, *, sync: bool = True, consent: bool = False, **values: object) -> Written:
        """Like ``device.set``, but the output and set values go by RPDO and are confirmed from the TPDOs.

        The node must have been started. We send the SYNCs that this needs, unless ``sync`` is False.
        """
        return set_by_pdo(self.device, values, sync=sync, consent=consent)

    def store(self) -> None:
        """Keep the communication parameters over a reset. A VE3PUID's other settings have ``banks.save``."""
        with self._changing():
            self._link.write_raw(codec.STORE, 1, b"save")

    def restore_defaults(self) -> None:
        """Bring back the factory's communication parameters from the next reset on. This does not reset."""
        with self._changing():
            self._link.write_raw(codec.RESTORE, 2, b"load")

    def download(self, path: StrPath, *, consent: bool = False) -> Download:
        """Write what a DCF configures, and read it back. This neither stores, resets nor switches."""
        with self._changing():
            return download_dcf(self.device, path, consent=consent)


def wake(url: str) -> bool:
    """Make a stopped node pre-operational, so that one can connect to it. One that answers is left alone.

    Returns whether it had to be woken.
    """
    address = expectation_of(parse_url(url), None)[0]
    if address.scheme != "canopen":
        raise InputError(f"{url} is no canopen:// URL.")
    with contextlib.closing(open_link(address)) as link:
        for _ in range(1 + link.retries):
            with contextlib.suppress(NoAnswerError):
                link.read_raw(*_DEVICE_TYPE)
                return False
        link.nmt(codec.NmtCommand.PRE_OPERATIONAL)
        link.read_raw(*_DEVICE_TYPE)
        return True
