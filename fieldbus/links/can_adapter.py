"""Opening a CAN adapter with python-can, and what its back ends do differently from each other."""

from __future__ import annotations

import contextlib
import errno
import logging
import socket
import threading
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from fieldbus.errors import IMPORTING, InputError, LinkError, did_you_mean
from fieldbus.links import socketcan
from fieldbus.links.connection import Connection, discard_unsent

if TYPE_CHECKING:
    import can

Settings = Mapping[str, Any]

_log = logging.getLogger("fieldbus")
_DRIVERS = {
    "vector": "Vector's XL Driver Library",
    "pcan": "PEAK's driver with PCAN-Basic",
    "kvaser": "Kvaser's driver with CANlib",
    "ixxat": "IXXAT's VCI driver",
}
_CONNECT_TIME = 2.0

# Each back end ignores the others' keys without a word.
_SILENT_MODE: dict[str, dict[str, object]] = {
    "cantact": {"monitor": True},
    "kvaser": {"driver_mode": False},
    "nixnet": {"listen_only": True},
    "pcan": {"state": "PASSIVE"},
    "seeedstudio": {"operation_mode": "silent"},
    "slcan": {"listen_only": True},
    "systec": {"state": "PASSIVE"},
    "vector": {"listen_only": True},
}
_WITHOUT_WIRE = ("virtual", "udp_multicast")
_RATE_SET_ELSEWHERE = (*_WITHOUT_WIRE, "socketcan", "socketcand", "serial")
_CLASSIC_TIMING = ("f_clock", "brp", "tseg1", "tseg2", "sjw")
_FD_TIMING = ("f_clock", *(f"{phase}_{key}" for phase in ("nom", "data") for key in _CLASSIC_TIMING[1:]))
#: The keys that set a bit rate in another way than ``bitrate`` does.
TIMING_KEYS = frozenset((*_CLASSIC_TIMING, *_FD_TIMING, "nof_samples", "f_clock_mhz", "timing", "btr"))
# In python-can, IXXAT's and CANalyst's flush waits for ever on a dead bus, and Vector's sends a frame on ID 0.
_FLUSHED_BY_CLOSING = ("ixxat", "canalystii", "vector")


def adapter_name(settings: Settings) -> str:
    """What messages call an adapter."""
    return f"{settings.get('interface')} channel {settings.get('channel')}"


def warn(message: str) -> None:
    """Log a warning. A terminal that takes no output delays the caller for only a moment."""
    writer = threading.Thread(target=_log.warning, args=("%s", message), name="fieldbus warning", daemon=True)
    writer.start()
    writer.join(0.05)


def has_silent_mode(settings: Settings) -> bool:
    """Whether ``listen_only`` keeps this adapter from sending acknowledgements and error frames."""
    return settings.get("interface") in _SILENT_MODE


def why_not_silent(settings: Settings) -> str | None:
    """A warning for an adapter that takes part in the bus although we only listen. None for a silent one."""
    interface, channel = settings.get("interface"), str(settings.get("channel"))
    if has_silent_mode(settings) or interface in _WITHOUT_WIRE:
        return None
    effect = "It acknowledges frames, and at a wrong bit rate it disturbs the bus."
    if interface == "socketcand":
        return f"{adapter_name(settings)} is silent only if the server's interface is set to listen only."
    if interface != "socketcan":
        return f"{adapter_name(settings)} has no silent mode in python-can. {effect}"
    state = socketcan.interface_state(channel)
    if state and (state.listens_only or state.is_virtual):
        return None
    command = socketcan.restart_command(channel, "listen-only on")
    return f"{adapter_name(settings)} cannot be made silent by this program. {effect} To make it silent: {command}"


def bitrate_of(settings: Settings) -> int | None:
    """The bit rate at which an adapter with these settings runs, if that can be known."""
    if settings.get("interface") == "socketcan":
        state = socketcan.interface_state(str(settings.get("channel")))
        if state and (state.bitrate or state.is_virtual):
            return state.bitrate
    return _wanted_bitrate(settings)


def _wanted_bitrate(settings: Settings) -> int | None:
    with contextlib.suppress(TypeError, ValueError):
        if timing := _timing(settings):
            return int(getattr(timing, "nom_bitrate", None) or timing.bitrate)
    bitrate = settings.get("bitrate")
    return bitrate if type(bitrate) is int and bitrate > 0 else None


def setup_warnings(settings: Settings) -> Iterator[str]:
    """What the user should know about the bit rate and the mode before this adapter is opened."""
    name, channel, wanted = adapter_name(settings), str(settings.get("channel")), _wanted_bitrate(settings)
    if settings.get("interface") == "socketcan" and (state := socketcan.interface_state(channel)):
        if state.is_up and wanted and state.bitrate and abs(state.bitrate - wanted) > wanted / 100:
            yield (
                f"{name} runs at {state.bitrate} bit/s, not at {wanted}, and this program cannot change that. "
                f"Change it with: {socketcan.restart_command(channel, f'bitrate {wanted}')}"
            )
        if state.is_bus_off:
            yield f"{name} is bus-off. Check the wiring, then restart it with: {socketcan.restart_command(channel)}"
        if state.listens_only and not settings.get("listen_only"):
            command = socketcan.restart_command(channel, "listen-only off")
            yield f"{name} is set to listen only, so it sends nothing. Change it with: {command}"
    if settings.get("interface") in _RATE_SET_ELSEWHERE:
        return
    if wanted is None and not settings.keys() & {"f_clock_mhz", "btr", "app_name"}:
        yield (
            f"{name} was given no bit rate, so the adapter chooses its own. A wrong rate disturbs the bus. "
            "Give the rate of the bus, such as bitrate=100000."
        )
    elif wanted and settings.get("bitrate", wanted) != wanted:
        yield f"{name} runs at {wanted} bit/s, as its bit timing keys say, and not at {settings['bitrate']}."


def _timing(settings: Settings) -> Any:
    """python-can's timing object for these keys, or None. Without ``f_clock`` they are a back end's own."""
    with IMPORTING:
        import can

    keys = settings.get("timing", settings)
    if isinstance(keys, can.BitTiming | can.BitTimingFd):
        return keys
    if not isinstance(keys, Mapping):
        raise ValueError(f"timing must be a table of {', '.join(_CLASSIC_TIMING)}")
    if keys is settings and not keys.keys() & {"f_clock", "brp"}:
        return None
    is_fd = "nom_brp" in keys
    needed = _FD_TIMING if is_fd else _CLASSIC_TIMING
    if missing := [key for key in needed if type(keys.get(key)) is not int]:
        raise ValueError(f"the bit timing needs a whole number for {', '.join(missing)}")
    values = {key: keys[key] for key in needed}
    if is_fd:
        return can.BitTimingFd(**values)
    return can.BitTiming(**values, nof_samples=keys.get("nof_samples", 1))


def _arguments(settings: Settings) -> dict[str, Any]:
    """The settings in the form that the back end needs. python-can converts them only along with its own files."""
    import can

    interface, arguments = settings["interface"], dict(settings)
    if arguments.pop("listen_only", False):
        arguments |= _SILENT_MODE.get(interface, {})
    if not isinstance(state := arguments.get("state", can.BusState.ACTIVE), can.BusState):
        if str(state).upper() not in ("ACTIVE", "PASSIVE"):
            raise ValueError(f"state is {state!r}, but must be ACTIVE or PASSIVE")
        arguments["state"] = can.BusState[state.upper()]
    if timing := _timing(settings):
        arguments["timing"] = timing
    elif interface == "pcan" and "bitrate" in arguments and not arguments.get("fd"):
        from can.interfaces.pcan.basic import PCAN_BITRATES

        if arguments["bitrate"] not in PCAN_BITRATES:  # python-can would open at 500 kbit/s
            rates = ", ".join(map(str, sorted(PCAN_BITRATES)))
            raise ValueError(
                f"PCAN does not support the bit rate {arguments['bitrate']}. It supports {rates}"
            )
    defaults: dict[str, Settings] = {"socketcand": {"tcp_tune": True}, "ixxat": {"rx_fifo_size": 1024}}
    return {**defaults.get(interface, {}), **arguments}


def _is_news(record: logging.LogRecord) -> bool:
    """python-can warns whenever a read from the socket ends within a frame, which is normal."""
    return "incomplete message" not in str(record.msg)


def _why_not_open(interface: str, error: Exception) -> str:
    """The cause and what to try next. python-can reports some missing drivers as a ``NameError``."""
    is_missing = isinstance(error, NameError) or isinstance(error.__cause__, ImportError)
    cause = "its driver could not be loaded" if is_missing else str(error).rstrip(".")
    if isinstance(error.__cause__, ImportError):
        cause += f" ({error.__cause__})"
    if interface == "socketcand":
        return f"{cause}. Check the host and the port, and that the server or the simulator is running."
    if driver := _DRIVERS.get(interface):
        return (
            f"{cause}. Check that {driver} is installed, that the adapter is plugged in, and that the "
            "channel is correct."
        )
    return f"{cause}. Check the adapter and its driver."


def open_bus(settings: Settings) -> can.BusABC:
    """Open a python-can bus of one's own.

    ``settings`` are python-can's arguments, as a plant file or a URL spells them. ``listen_only`` selects the
    silent mode of any back end that has one. Raises ``InputError`` for a wrong setting, and ``LinkError`` for
    an adapter that cannot be opened.
    """
    with IMPORTING:
        import can

    name, interface, channel = adapter_name(settings), settings.get("interface"), str(settings.get("channel"))
    if interface not in can.VALID_INTERFACES:
        known = ", ".join(sorted(can.VALID_INTERFACES))
        hint = did_you_mean(
            "pcan" if str(interface).lower() == "peak" else str(interface), can.VALID_INTERFACES
        )
        raise InputError(f"python-can has no interface {interface!r}.{hint} It has: {known}.")
    if interface == "socketcan" and (state := socketcan.interface_state(channel)) and not state.is_up:
        raise LinkError(
            socketcan.down_message(channel, _wanted_bitrate(settings) or state.bitrate, state.is_virtual)
        )
    try:
        arguments = _arguments(settings)
        if interface == "socketcand":
            # python-can would try a dead server for ten seconds, and wait for a silent one for ever.
            with socket.create_connection((settings["host"], settings["port"]), _CONNECT_TIME) as probe:
                probe.recv(100)
            logging.getLogger("can.interfaces.socketcand.socketcand").addFilter(_is_news)
        bus = can.Bus(ignore_config=True, **arguments)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"cannot open {name}: a setting is missing or wrong: {error}.") from error
    except Exception as error:  # each vendor's driver has its own
        raise LinkError(f"cannot open {name}: {_why_not_open(str(interface), error)}") from error
    if connection := _socket_of(bus):
        connection.settimeout(_CONNECT_TIME)
    return bus


def _socket_of(bus: can.BusABC) -> socket.socket | None:
    return getattr(bus, "_SocketCanDaemonBus__socket", None)


def error_number(error: Exception) -> int | None:
    """The operating system's code in one of python-can's errors."""
    cause = error if isinstance(error, OSError) else error.__cause__
    return cause.errno if isinstance(cause, OSError) else None


def may_be_full_queue(error: Exception) -> bool:
    """Whether a send that failed may work a moment later. Vendors' drivers share no code for a full queue."""
    import can

    if (number := error_number(error)) is not None:
        return number in (errno.ENOBUFS, errno.EAGAIN)
    return isinstance(error, can.CanOperationError | can.CanTimeoutError)


def send_timeout(settings: Settings) -> float:
    """What to give ``send``. With a timeout, Kvaser's waits until the frame has left, and keeps it on failure."""
    return 0 if settings.get("interface") in ("kvaser", "ixxat", "socketcan") else 0.5


def is_network(settings: Settings) -> bool:
    """Whether the adapter is reached by a TCP connection, which can be half open."""
    return settings.get("interface") == "socketcand" or "://" in str(settings.get("channel"))


def new_connection(settings: Settings) -> Connection | None:
    """The identity of the next TCP connection to the adapter. None for a local adapter."""
    peer = " ".join(str(settings.get(key, "")) for key in ("host", "port", "channel"))
    return Connection(peer) if is_network(settings) else None


def loses_frames(settings: Settings) -> bool:
    """Whether a frame that finds the transmit queue full is lost without an error."""
    return is_network(settings) or settings.get("interface") == "slcan"


def is_flushed_by_closing(settings: Settings) -> bool:
    """Whether the frames that wait to be sent are discarded only by closing the bus and opening it again."""
    return is_network(settings) or settings.get("interface") in _FLUSHED_BY_CLOSING


def flush(bus: can.BusABC, settings: Settings) -> bool:
    """Discard the frames that wait to be sent, where the back end can. Returns whether it did."""
    if is_flushed_by_closing(settings):
        return False
    try:
        if settings.get("interface") == "pcan":
            return bool(bus.reset())  # type: ignore[attr-defined]
        bus.flush_tx_buffer()
    except Exception:  # NotImplementedError, or a driver's own
        return False
    return True


def discard_on_close(bus: can.BusABC) -> None:
    """Keep the operating system from delivering a closed TCP connection's data when the network returns."""
    # slcan and its like keep a pyserial port, which may be a socket:// URL.
    discard_unsent(_socket_of(bus) or getattr(getattr(bus, "serialPortOrig", None), "_socket", None))
