"""Who may use the OPC UA server, and how their writes reach us."""

from __future__ import annotations

import hmac
import logging
import secrets
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from fieldbus.errors import InputError
from fieldbus.files import read_bytes
from fieldbus_tools.bridge.opcua_filters import FilteredItems
from fieldbus_tools.bridge.settings import Login, Security

#: Takes the items of a write request and the client's name, and gives a status code for each item.
WriteHandler = Callable[[list[Any], str], Awaitable[list[int]]]

_log = logging.getLogger("fieldbus")
_MAX_PEM = 2**20
ENCRYPTED = [
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]


def load_identity(security: Security) -> tuple[x509.Certificate, rsa.RSAPrivateKey] | None:
    """The server's certificate and key, each PEM or DER."""
    if security.certificate is None or security.key is None:
        return None
    data, secret = read_bytes(security.certificate, _MAX_PEM), read_bytes(security.key, _MAX_PEM)
    try:
        load = x509.load_pem_x509_certificate if b"-----BEGIN" in data else x509.load_der_x509_certificate
        certificate = load(data)
    except ValueError:
        raise InputError("this is not a certificate in PEM or DER.", security.certificate) from None
    password = security.key_password.encode() if security.key_password else None
    try:
        is_pem = b"-----BEGIN" in secret
        key = (serialization.load_pem_private_key if is_pem else serialization.load_der_private_key)(
            secret, password
        )
    except (ValueError, TypeError):
        message = (
            "this is not a private key in PEM or DER, or FIELDBUS_OPCUA_KEY_PASSWORD is not its password."
        )
        raise InputError(message, security.key) from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"this is not the RSA key of {security.certificate}.", security.key)
    if not certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc:
        span = f"{certificate.not_valid_before_utc:%Y-%m-%d} to {certificate.not_valid_after_utc:%Y-%m-%d}"
        _log.warning("%s is valid only from %s, so clients may refuse it.", security.certificate, span)
    return certificate, key


def application_uri(certificate: x509.Certificate) -> str | None:
    """Clients insist that a server's URI is the one in its certificate."""
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return None
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)


class _Users:
    """Nobody is an administrator, as asyncua's user "admin" would be."""

    def __init__(self, login: Login | None, needs_encryption: bool):
        self._login, self._needs_encryption = login, needs_encryption

    def get_user(
        self, server: Any, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> Any:
        # asyncua opens a plain channel for anyone, for discovery.
        if self._needs_encryption and not certificate:
            return None
        if self._login is None:
            return User(UserRole.User, "anonymous")
        is_known = hmac.compare_digest((password or "").encode(), self._login.password.encode())
        return User(UserRole.User, username) if is_known and username == self._login.user else None


class _Session(InternalSession):  # type: ignore[misc]
    async def create_subscription(self, *arguments: Any, **options: Any) -> Any:
        result = await super().create_subscription(*arguments, **options)
        subscription = self.subscription_service.subscriptions[result.SubscriptionId]
        subscription.monitored_item_srv = FilteredItems(subscription, self.aspace)
        return result

    async def write(self, params: Any) -> list[Any]:
        if self.user.role != UserRole.User:
            return [ua.StatusCode(ua.StatusCodes.BadUserAccessDenied) for _ in params.NodesToWrite]
        client = f"opcua {self.user.name} at {self.name[0]}, session {self.session_id.Identifier}"
        return [ua.StatusCode(code) for code in await self.iserver.on_write(params.NodesToWrite, client)]


class GuardedServer(InternalServer):  # type: ignore[misc]
    """No client's write reaches the address space: a variable shows only what its device has said."""

    def __init__(self, security: Security, on_write: WriteHandler):
        super().__init__(_Users(security.login, security.certificate is not None))
        self.on_write = on_write
        self.allow_remote_admin = False
        self.supported_tokens = (ua.UserNameIdentityToken if security.login else ua.AnonymousIdentityToken,)

    def create_session(self, name: Any, user: Any = None, external: bool = False) -> Any:
        session = _Session(self, self.aspace, self.subscription_service, name, user or User(), external)
        if external:  # asyncua counts its tokens up, but a token lets a new connection take a session over
            self.unregister_external_session(session)
            session.auth_token = ua.NodeId(secrets.token_bytes(32), 0, ua.NodeIdType.ByteString)
            self.register_external_session(session)
        return session
