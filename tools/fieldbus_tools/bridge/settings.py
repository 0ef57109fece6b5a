"""What the bridge is to serve, and the checks that come before anything binds or connects."""

from __future__ import annotations

import ipaddress
import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from fieldbus.errors import InputError
from fieldbus.files import StrPath
from fieldbus.links.address import parse_url
from profibus_dpv1.s7.connection import ENDPOINT_OPTIONS, Endpoint

DEFAULT_OPCUA = "opc.tcp://127.0.0.1:4840"
DEFAULT_HTTP = "http://127.0.0.1:9840"
DEFAULT_MIRROR_DB = 200

_SCHEMES = {"opcua": ("opc.tcp",), "mqtt": ("mqtt", "mqtts"), "http": ("http",)}
_TLS_SCHEMES = ("mqtts",)
_PORTS = {"mqtt": 1883, "mqtts": 8883, "opc.tcp": 4840, "http": 9840, "tcp": 502}
_MODBUS_OPTIONS = {"commands": ("on", "off"), "word_order": ("high_first", "low_first")}
_log = logging.getLogger("fieldbus")


def is_loopback(host: str) -> bool:
    """By the text alone: where any other name leads may change."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@dataclass(frozen=True)
class ServerAddress:
    """Where a server listens, or a broker is."""

    scheme: str
    host: str
    port: int
    path: str = ""

    @classmethod
    def parse(cls, text: str, option: str, *schemes: str) -> ServerAddress:
        """From a URL, ``HOST:PORT`` or a bare port, which is on loopback."""
        if "@" in text:
            raise InputError(f"{option} takes no user or password. They come from the environment.")
        text = f"127.0.0.1:{text}" if text.isdecimal() else text
        example = f"{schemes[0]}://127.0.0.1:{_PORTS[schemes[0]]}"
        wrong = InputError(f"{option} takes a URL such as {example}, not {text[:80]!r}.")
        try:
            url = urlsplit(text if "://" in text else f"{schemes[0]}://{text}")
            host, port = url.hostname or "", url.port
            host.encode("idna")
        except ValueError:
            raise wrong from None
        has_path = url.path.strip("/") and url.scheme not in _SCHEMES["opcua"]
        if url.scheme not in schemes or not re.fullmatch(r"[\w.:%-]+", host) or url.query or has_path:
            raise wrong
        return cls(url.scheme, host, _PORTS[url.scheme] if port is None else port, url.path)

    @property
    def uses_tls(self) -> bool:
        return self.scheme in _TLS_SCHEMES

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}{self.path}"


@dataclass(frozen=True)
class Login:
    """A user and a password.

    Attributes:
        user: The user's name.
        password: The password. It is never shown or logged.
    """

    user: str
    password: str = field(repr=False)


@dataclass(frozen=True)
class Security:
    """The encryption and the credentials of one protocol.

    Attributes:
        login: For OPC UA the user that clients must be, and for MQTT the bridge's user at the broker.
        certificate: The bridge's own certificate.
        key: Its private key.
        key_password: The key's password, if it has one.
        authority: For MQTT, who has signed the broker's certificate. By default, the system's list.
    """

    login: Login | None = None
    certificate: StrPath | None = None
    key: StrPath | None = None
    key_password: str | None = field(default=None, repr=False)
    authority: StrPath | None = None


def security_from_environment(
    protocol: str, certificate: Path | None, key: Path | None, authority: Path | None = None
) -> Security:
    """These files, with ``FIELDBUS_<protocol>_USER``, ``_PASSWORD`` and ``_KEY_PASSWORD``."""
    names = [f"FIELDBUS_{protocol}_{secret}" for secret in ("USER", "PASSWORD", "KEY_PASSWORD")]
    user, password, key_password = (os.environ.get(name, "") for name in names)
    if bool(user) != bool(password):
        raise InputError(f"{names[bool(user)]} is empty. Set both {names[0]} and {names[1]}, or neither.")
    return Security(
        Login(user, password) if user else None, certificate, key, key_password or None, authority
    )


@dataclass(frozen=True)
class MirrorBlock:
    """The mirror's data block. ``commands`` is None where the URL does not say."""

    endpoint: Endpoint
    commands: bool | None = None

    @classmethod
    def parse(cls, url: str) -> MirrorBlock:
        address = parse_url(url)
        address.only(*ENDPOINT_OPTIONS, "commands")
        word = str(address.options.get("commands", "")).lower()
        if word not in ("", "on", "off"):
            raise InputError(f"--s7: commands must be on or off, not {word!r}.")
        where = Endpoint.of(address)
        db = where.db if "db" in address.options else DEFAULT_MIRROR_DB
        return cls(replace(where, db=db), word == "on" if word else None)


@dataclass(frozen=True)
class ModbusServer:
    """Where the Modbus server listens, and its options. ``commands`` is None where the URL does not say."""

    address: ServerAddress
    commands: bool | None = None
    low_word_first: bool = False

    @classmethod
    def parse(cls, url: str) -> ModbusServer:
        where, _, query = url.partition("?")
        address, options = ServerAddress.parse(where, "--modbus", "tcp"), {}
        for key, word in parse_qsl(query.lower(), keep_blank_values=True):
            if key not in _MODBUS_OPTIONS:
                raise InputError(f"--modbus has the options commands and word_order, but not {key[:80]!r}.")
            if word not in _MODBUS_OPTIONS[key]:
                raise InputError(
                    f"--modbus: {key} must be {' or '.join(_MODBUS_OPTIONS[key])}, not {word[:80]!r}."
                )
            if key in options:
                raise InputError(f"--modbus: {key} is given twice.")
            options[key] = word
        commands = options["commands"] == "on" if "commands" in options else None
        return cls(address, commands, options.get("word_order") == "low_first")


@dataclass(frozen=True, kw_only=True)
class BridgeSettings:
    """What a ``Bridge`` serves. A protocol that is None is not served.

    A bare port is on loopback, and port 0 takes a free one.

    Attributes:
        opcua: Where the OPC UA server listens, such as ``opc.tcp://127.0.0.1:4840``.
        opcua_security: Its certificate, and the user that clients must be.
        mqtt: The broker, as ``mqtt://HOST:PORT`` or ``mqtts://HOST:PORT``.
        mqtt_security: The bridge's user and certificate at the broker, and whom it trusts.
        prefix: What each topic starts with.
        s7: The data block to mirror into, such as ``s7://192.168.0.1?db=200&commands=on``.
        modbus: Where the Modbus TCP server listens, such as ``tcp://127.0.0.1:502``. It takes commands only with
            ``?commands=on``. With ``word_order=low_first``, the low word of a float comes first.
        http: Where ``/metrics`` and ``/health`` are served, as ``HOST:PORT``.
        name: The bridge's name on the broker. By default it is made from the plant.
        buses: Serve only the devices of these buses.
        read_only: Take no commands, whatever the plant file allows.
        audit: The audit log. By default it is ``PLANT.audit.jsonl`` beside the plant file.
        max_age: The seconds after which a command is outdated.
    """

    opcua: str | None = None
    opcua_security: Security = Security()
    mqtt: str | None = None
    mqtt_security: Security = Security()
    prefix: str = "fieldbus"
    s7: str | None = None
    modbus: str | None = None
    http: str | None = None
    name: str = ""
    buses: Sequence[str] = ()
    read_only: bool = False
    audit: StrPath | None = None
    max_age: float = 5.0


def longest_pause(settings: BridgeSettings) -> float:
    """Seconds that the bridge may be held up, before the commands that have waited for it are outdated."""
    return max(settings.max_age, 1.0)


def address_of(settings: BridgeSettings, protocol: str) -> ServerAddress | None:
    text = getattr(settings, protocol)
    return None if text is None else ServerAddress.parse(str(text), f"--{protocol}", *_SCHEMES[protocol])


def check_settings(settings: BridgeSettings, writable: list[str]) -> None:
    """Refuse what cannot work, and what would let strangers command these devices."""
    opcua, mqtt, _ = (address_of(settings, protocol) for protocol in _SCHEMES)
    plc = None if settings.s7 is None else MirrorBlock.parse(settings.s7)
    if not re.fullmatch(r"[^+#$/][^+#]{0,199}", settings.prefix) or not settings.prefix.isprintable():
        raise InputError(f"--prefix takes a topic such as plant/hall2, not {settings.prefix[:80]!r}.")
    if len(settings.name) > 200 or not settings.name.isprintable():
        raise InputError(f"--name takes a short name such as hall2, not {settings.name[:80]!r}.")
    for protocol, security in (("opcua", settings.opcua_security), ("mqtt", settings.mqtt_security)):
        if (security.certificate is None) != (security.key is None):
            raise InputError(f"give --{protocol}-cert and --{protocol}-key together.")
    broker = settings.mqtt_security
    if mqtt and not mqtt.uses_tls and (broker.authority or broker.certificate):
        raise InputError("certificates need TLS. Write the broker's URL with mqtts://.")
    if mqtt and not mqtt.port:
        raise InputError("--mqtt needs the broker's port, which cannot be 0.")
    server = settings.opcua_security
    if opcua:
        _check_exposed(opcua, "OPCUA", writable, server, is_encrypted=bool(server.certificate))
    if mqtt:
        _check_exposed(mqtt, "MQTT", writable, broker, is_encrypted=mqtt.uses_tls)
    if plc and writable and plc.commands is None and not is_loopback(plc.endpoint.host):
        raise InputError(
            f"{writable[0]} is writable, and {plc.endpoint} is beyond loopback (not on this computer). S7 "
            "has no login, so anyone who reaches the PLC can send commands. Add commands=on or "
            "commands=off to its URL."
        )


def _check_exposed(
    address: ServerAddress, protocol: str, writable: list[str], security: Security, is_encrypted: bool
) -> None:
    if is_loopback(address.host):
        return
    # A client certificate tells a broker who we are. A server's own certificate keeps nobody out.
    if writable and not (security.login or (address.uses_tls and security.certificate)):
        raise InputError(
            f"{writable[0]} is writable, and {address} is beyond loopback (not only on this computer), so "
            f"it needs credentials. Set FIELDBUS_{protocol}_USER and FIELDBUS_{protocol}_PASSWORD, or give "
            "--read-only."
        )
    if security.login and not is_encrypted:
        _log.warning("%s is not encrypted, so its password crosses the network as plain text.", address)
