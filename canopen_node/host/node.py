"""The network services of one connected node."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

from canopen_node import codec
from canopen_node.host.by_pdo import set_by_pdo
from canopen_node.host.configuring import check_pdo_id, mapping_of, write_parameters
from canopen_node.host.dcf import Download, download_dcf
from canopen_node.host.link import link_of, open_link
from eds_dbc.dictionary.pdo import COB_ID_OFF, TPDO, TRANSMISSION_TYPES, Pdo
from fieldbus import Device
from fieldbus.device.guards import CONSENT, check_consent
from fieldbus.device.results import Written
from fieldbus.errors import InputError, NoAnswerError, SafetyError, did_you_mean
from fieldbus.files import StrPath
from fieldbus.links.address import parse_url
from fieldbus.plant.addresses import expectation_of

_NO_RTR = 1 << 30


def _milliseconds(seconds: float, what: str) -> bytes:
    is_number = isinstance(seconds, int | float) and not isinstance(seconds, bool)
    if not is_number or not (seconds == 0 or 0.001 <= seconds <= 65.535):
        raise InputError(f"{what} must be 0, or 0.001 to 65.535 s, not {seconds!r}.")
    return round(seconds * 1000).to_bytes(2, "little")


class Node:
    """NMT, PDOs and communication parameters of a device on ``canopen://``.

    Creating it changes nothing. To reset the node, use ``device.reset``. On a node that is known only by its
    ``eds``, writing values and remapping a PDO need ``consent=True``. The other calls need no consent.

    Args:
        device: A connected device.

    Raises:
        NotSupportedError: The device is not connected by ``canopen://``.
    """

    def __init__(self, device: Device):
        self.device = device
        self._link = link_of(device)

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        with self.device.locked():
            self.device._writer.check_writable()
            yield

    def start(self) -> None:
        """Make the node operational, so that PDOs flow. NMT commands are not confirmed.

        Raises:
            SafetyError: The device is not the one that the plant names.
            LinkError: The bus cannot be reached.
        """
        with self._changing():
            self._link.nmt(codec.NmtCommand.START)

    def enter_pre_operational(self) -> None:
        """End the PDOs, or wake a stopped node. The output stays as it is.

        Raises:
            SafetyError: The node answers, and is not the one of its ``eds``.
            LinkError: The bus cannot be reached.
        """
        with self.device.locked():
            with contextlib.suppress(NoAnswerError):  # a stopped node cannot say who it is
                self._link.require_identity()
            self._link.nmt(codec.NmtCommand.PRE_OPERATIONAL)

    def stop(self, *, consent: bool = False) -> None:
        """Stop the node. It then takes no SDO, so an output that is on cannot be switched off.

        Args:
            consent: Allows this while the output is on.

        Raises:
            SafetyError: The output is on and there is no consent, or the device is not the planned one.
            LinkError: The node does not answer.
        """
        with self._changing():
            if not consent and self.device.can_read("output") and self.device.get("output"):
                raise SafetyError(
                    f"{self.device.name}: a stopped node keeps its output on, and cannot be switched off. "
                    f"Switch off first, or give {CONSENT}."
                )
            self._link.nmt(codec.NmtCommand.STOP)

    def set_heartbeat(self, seconds: float) -> None:
        """Have the node send its state at an interval.

        Args:
            seconds: 0.001 to 65.535, or 0 for no heartbeat.

        Raises:
            InputError: The time is outside that range.
            SafetyError: The device is not the one that the plant names, or two nodes have its ID.
            DeviceError: The node refuses the time, or it does not read back.
            LinkError: The node does not answer.
        """
        data = _milliseconds(seconds, f"{self.device.name}: the heartbeat time")
        with self._changing():
            write_parameters(self._link, {codec.HEARTBEAT_TIME: data})

    def pdos(self) -> dict[str, Pdo]:
        """Read the PDOs as the node has them now.

        Returns:
            Each PDO by its name, such as ``TPDO1``. Those that are switched off are included.

        Raises:
            LinkError: The node does not answer.
        """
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
        mapping: Sequence[str] | None = None,
        consent: bool = False,
    ) -> Pdo:
        """Change one PDO and read it back. It is switched off meanwhile. What is not given stays as it is.

        Args:
            name: The PDO, such as ``TPDO2``.
            can_id: Its 11-bit identifier.
            transmission: 0 to 240 for every so many SYNCs, or 254 or 255 for a PDO that needs no SYNC.
            event_time: The seconds between TPDOs of the types 254 and 255.
            enabled: Whether it exists on the bus.
            mapping: The names or addresses of the entries that it carries, in order.
            consent: Allows ``mapping`` on another vendor's node.

        Returns:
            The PDO as the node has it afterwards.

        Raises:
            InputError: There is no such PDO, a value is out of range, or the identifier is taken.
            SafetyError: The device is not the one that the plant names, or two nodes have its ID.
            DeviceError: The node refuses a value, or it does not read back.
            LinkError: The node does not answer.
        """
        label = f"{self.device.name}: {name}"
        if mapping is not None:
            check_consent(self.device._access, f"remapping {name}", consent)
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
            new_id = cob_id & ~_NO_RTR
            for other in pdos.values():
                if other is not pdo and other.enabled and other.can_id == new_id:
                    raise InputError(f"{label}: {other.name} already has the CAN ID 0x{new_id:03X}.")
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
            if mapping is not None:
                wanted |= mapping_of(self._link, pdo, mapping)
            write_parameters(self._link, {**wanted, (pdo.index, 1): cob_id.to_bytes(4, "little")})
            return self.pdos()[pdo.name]

    def set(self, *, sync: bool = True, consent: bool = False, **values: object) -> Written:
        """Write as ``device.set`` does, but send the output and set values by RPDO and confirm them from TPDOs.

        The node must have been started.

        Args:
            sync: Whether we send the SYNCs that this needs. Give False where another master sends them.
            consent: Allows what may move live set values or start a sequence.
            **values: The values by field name, in SI units.

        Returns:
            The values as the device holds them, and the names of those that could not be read back.

        Raises:
            InputError: A value is of the wrong kind or out of range.
            NotSupportedError: There is no such field, or no RPDO that is switched on carries it.
            SafetyError: A safety rule or a limit of the plant forbids the request.
            DeviceError: The node refuses a value, or it does not read back.
            LinkError: The node does not answer, or sends no TPDO.
        """
        return set_by_pdo(self.device, values, sync=sync, consent=consent)

    def store(self) -> None:
        """Keep the communication parameters over a reset (1010h). Another vendor's node stores all parameters.

        Raises:
            SafetyError: The device is not the one that the plant names, or two nodes have its ID.
            DeviceError: The node refuses the command.
            LinkError: The node does not answer.
        """
        with self._changing():
            self._link.write_raw(codec.STORE, 1, b"save")

    def restore_defaults(self) -> None:
        """Bring back the factory's communication parameters from the next reset on (1011h). This does not reset.

        Raises:
            SafetyError: The device is not the one that the plant names, or two nodes have its ID.
            DeviceError: The node refuses the command.
            LinkError: The node does not answer.
        """
        with self._changing():
            self._link.write_raw(codec.RESTORE, 2, b"load")

    def download(self, path: StrPath, *, consent: bool = False) -> Download:
        """Write what a DCF configures, and read it back. This neither stores, resets nor switches.

        Another vendor's node gets no process data and no command. ``skipped`` lists these entries.

        Args:
            path: The DCF. All its values are checked before the first is written.
            consent: Allows settings while the output is on, and another vendor's entries from 2000h up.

        Returns:
            The entries that were confirmed, and the reason for each that was skipped.

        Raises:
            InputError: The file has a fault, configures nothing, or is for another node or product.
            SafetyError: Consent is missing, or a value is above a limit of the plant.
            DeviceError: The node refuses a value, or it does not read back.
            LinkError: The node does not answer.
        """
        with self._changing():
            return download_dcf(self.device, path, consent=consent)


def wake(url: str) -> bool:
    """Make a stopped node pre-operational, so that one can connect to it. One that answers is left alone.

    Args:
        url: The node's ``canopen://`` URL.

    Returns:
        Whether it had to be woken.

    Raises:
        InputError: The URL is not a valid ``canopen://`` URL.
        LinkError: The bus cannot be opened, or the node still does not answer.
    """
    address = expectation_of(parse_url(url), None)[0]
    if address.scheme != "canopen":
        raise InputError(f"{url} is not a canopen:// URL.")
    with contextlib.closing(open_link(address)) as link:
        with contextlib.suppress(NoAnswerError):
            link.read_retrying(*codec.DEVICE_TYPE)
            return False
        link.nmt(codec.NmtCommand.PRE_OPERATIONAL)
        link.read_raw(*codec.DEVICE_TYPE)
        return True
