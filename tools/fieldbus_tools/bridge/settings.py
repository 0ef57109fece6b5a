"""What the bridge is to serve, and the checks that come before anything binds or connects."""

from __future__ import annotations

import ipaddress
import logging
import os
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import urlsplit

from fieldbus.errors import InputError
from fieldbus.links.address import parse_url
from profibus_dpv1.s7.connection import ENDPOINT_OPTIONS, Endpoint

DEFAULT_OPCUA = "opc.tcp://127.0.0.1:4840"
DEFAULT_HTTP = "http://127.0.0.1:9840"
DEFAULT_MIRROR_DB = 200

_PORTS = {"mqtt": 1883, "mqtts": 8883, "opc.tcp": 4840, "http": 9840}
_log = logging.getLogger("fieldbus")


def is_loopback(host: str) -> bool:
    """By the text alone: where any other name leads may change."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@dataclass(frozen=True)
class Place:
    """Where a server listens, or a broker is."""

    scheme: str
    host: str
    port: int
    path: str = ""

    @classmethod
    def parse(cls, text: str, option: str, *schemes: str) -> Place:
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
        has_path = url.path.strip("/") and url.scheme != "opc.tcp"
        if url.scheme not in schemes or not re.fullmatch(r"[\w.:%-]+", host) or url.query or has_path:
            raise wrong
        return cls(url.scheme, host, _PORTS[url.scheme] if port is None else port, url.path)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}{self.path}"


@dataclass(frozen=True)
class Login:
    user: str
    password: str = field(repr=False)

    @classmethod
    def from_environment(cls, protocol: str) -> Login | None:
        """From ``FIELDBUS_<protocol>_USER`` and ``_PASSWORD``."""
        names = f"FIELDBUS_{protocol}_USER", f"FIELDBUS_{protocol}_PASSWORD"
        user, password = (os.environ.get(name, "") for name in names)
        if bool(user) != bool(password):
            raise InputError(f"{names[bool(user)]} is empty. Set both {names[0]} and {names[1]}, or neither.")
        return cls(user, password) if user else None


@dataclass(frozen=True)
class Security:
    """Our own certificate and key, the user, and for MQTT whom to trust."""

    login: Login | None = None
    certificate: Path | None = None
    key: Path | None = None
    key_password: str | None = field(default=None, repr=False)
    authority: Path | None = None

    @classmethod
    def gather(
        cls, protocol: str, certificate: Path | None, key: Path | None, authority: Path | None = None
    ) -> Security:
        """The files that were named, with the secrets from the environment."""
        if (certificate is None) != (key is None):
            raise InputError(f"give --{protocol.lower()}-cert and --{protocol.lower()}-key together.")
        key_password = os.environ.get(f"FIELDBUS_{protocol}_KEY_PASSWORD") or None
        return cls(Login.from_environment(protocol), certificate, key, key_password, authority)


@dataclass(frozen=True)
class Plc:
    """The mirror's data block. ``commands`` is None where the URL does not say."""

    endpoint: Endpoint
    commands: bool | None = None

    @classmethod
    def parse(cls, url: str) -> Plc:
        address = parse_url(url)
        address.only(*ENDPOINT_OPTIONS, "commands")
        word = str(address.options.get("commands", "")).lower()
        if word not in ("", "on", "off"):
            raise InputError(f"--s7: commands is on or off, not {word!r}.")
        where = Endpoint.of(address)
        db = where.db if "db" in address.options else DEFAULT_MIRROR_DB
        return cls(replace(where, db=db), word == "on" if word else None)


@dataclass(frozen=True)
class Settings:
    """All that the command line and the environment say."""

    opcua: Place | None = None
    opcua_security: Security = Security()
    mqtt: Place | None = None
    mqtt_security: Security = Security()
    prefix: str = "fieldbus"
    plc: Plc | None = None
    http: Place | None = None
    name: str = ""
    buses: tuple[str, ...] = ()
    read_only: bool = False
    audit: Path | None = None
    #: Seconds after which a command is outdated.
    max_age: float = 5.0

    @property
    def longest_pause(self) -> float:
        """Seconds that the bridge may be held up, before the commands that have waited for it are outdated."""
        return max(self.max_age, 1.0)

    def check(self, writable: list[str]) -> None:
        """Refuse what cannot work, and what would let strangers command these devices."""
        if not re.fullmatch(r"[^+#$/][^+#]{0,199}", self.prefix) or not self.prefix.isprintable():
            raise InputError(f"--prefix takes a topic such as plant/hall2, not {self.prefix[:80]!r}.")
        if len(self.name) > 200 or not self.name.isprintable():
            raise InputError(f"--name takes a short name such as hall2, not {self.name[:80]!r}.")
        broker = self.mqtt_security
        if self.mqtt and self.mqtt.scheme != "mqtts" and (broker.authority or broker.certificate):
            raise InputError("certificates need TLS. Write the broker's URL with mqtts://.")
        if self.mqtt and not self.mqtt.port:
            raise InputError("--mqtt needs the broker's port, which is not 0.")
        if self.opcua and not is_loopback(self.opcua.host):
            own = self.opcua_security
            _check_exposed(self.opcua, "OPCUA", writable, bool(own.login), own, bool(own.certificate))
        if self.mqtt and not is_loopback(self.mqtt.host):
            is_known = bool(broker.login or broker.certificate)
            _check_exposed(self.mqtt, "MQTT", writable, is_known, broker, self.mqtt.scheme == "mqtts")
        if self.plc and writable and self.plc.commands is None and not is_loopback(self.plc.endpoint.host):
            raise InputError(
                f"{writable[0]} is writable, and {self.plc.endpoint} is beyond loopback. S7 has no "
                "credentials: whoever reaches the PLC can command. Add commands=on or commands=off to its URL."
            )


def _check_exposed(
    place: Place,
    protocol: str,
    writable: list[str],
    has_credentials: bool,
    security: Security,
    is_encrypted: bool,
) -> None:
    if writable and not has_credentials:
        raise InputError(
            f"{writable[0]} is writable, and {place} is beyond loopback, so it needs credentials. "
            f"Set FIELDBUS_{protocol}_USER and FIELDBUS_{protocol}_PASSWORD, or give --read-only."
        )
    if security.login and not is_encrypted:
        _log.warning("%s is not encrypted, so its password crosses the network as plain text.", place)
