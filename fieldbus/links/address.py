"""Where a device is: a URL taken apart, or the same from a plant file."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote, unquote

from fieldbus import plugins
from fieldbus.errors import InputError, did_you_mean
from fieldbus.links.reporting import BackgroundCallback
from fieldbus.objects.catalogue import Model
from fieldbus.objects.model import ObjectList

Trace = Callable[[str], None]

COMMON_OPTIONS = ("timeout", "retries", "gap")


@dataclass(frozen=True)
class Address:
    """``scheme://target?options``, with what the plant or the URL says about the device.

    Attributes:
        scheme: The protocol, such as ``canopen``.
        target: The port, the host, or the interface with its channel.
        options: The options by name.
        name: The device's name in the plant, if it has one.
        model: The model that is expected there.
        trace: Called with one line of text for each telegram.
    """

    scheme: str
    target: str
    options: Mapping[str, Any] = field(default_factory=dict)
    name: str = ""
    model: Model | None = None
    trace: Trace | None = None

    def __post_init__(self) -> None:
        # A callback that blocks must hold up no request.
        if self.trace and not isinstance(self.trace, BackgroundCallback):
            object.__setattr__(self, "trace", BackgroundCallback(self.trace))

    def flush_trace(self) -> None:
        """Wait briefly until the trace callback has had every line."""
        if isinstance(self.trace, BackgroundCallback):
            self.trace.flush()

    @property
    def url(self) -> str:
        """The address as ``connect`` takes it."""
        query = "&".join(f"{key}={quote(_spelled(value), safe='/:,')}" for key, value in self.options.items())
        return f"{self.scheme}://{quote(self.target, safe='/:,@[]')}" + (f"?{query}" if query else "")

    @property
    def label(self) -> str:
        """What messages call the device."""
        return self.name or f"{self.scheme}://{self.target}"

    def integer(self, key: str, low: int, high: int, default: int | None = None) -> int:
        """Read an option that is a whole number.

        Args:
            key: The option's name.
            low: Its lowest legal value.
            high: Its highest legal value.
            default: Its value where it is absent. Without this, it must be there.

        Returns:
            The number.

        Raises:
            InputError: It is missing, no whole number, or out of range.
        """
        value = typed(self.options.get(key, default))
        if type(value) is not int or not low <= value <= high:
            found = "is missing" if value is None else f"is {value!r}"
            raise InputError(f"{self.label}: {key} {found}. Give a whole number from {low} to {high}.")
        return value

    def number(self, key: str, default: float, high: float = 3600) -> float:
        """Read an option that is a number from 0 up, such as seconds.

        Args:
            key: The option's name.
            default: Its value where it is absent.
            high: Its highest legal value.

        Returns:
            The number.

        Raises:
            InputError: It is no number, or out of range.
        """
        value = typed(self.options.get(key, default))
        if type(value) not in (int, float) or not 0 <= value <= high:
            raise InputError(f"{self.label}: {key} is {value!r}. Give a number from 0 to {high:g}.")
        return float(value)

    def only(self, *keys: str) -> None:
        """Raise ``InputError`` for any option that is neither in ``keys`` nor common to all links."""
        known = (*keys, *COMMON_OPTIONS)
        for key in self.options:
            if key not in known:
                hint = did_you_mean(key, known) or f" It takes: {', '.join(known)}."
                raise InputError(f"{self.label}: unknown option {key!r}.{hint}")

    def others(self, *keys: str) -> dict[str, Any]:
        """Return the options that are neither in ``keys`` nor common to all links, for a library to take."""
        return {
            key: typed(value) for key, value in self.options.items() if key not in (*keys, *COMMON_OPTIONS)
        }


def _spelled(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def typed(value: Any) -> Any:
    """A URL's text as the number or truth value that it spells."""
    if not isinstance(value, str) or len(value) > 30:
        return value
    if value.lower() in ("true", "false"):
        return value.lower() == "true"
    if re.fullmatch(r"0[xX][0-9A-Fa-f]+|-?[0-9]+", value):
        return int(value, 16 if "x" in value.lower() else 10)
    if re.fullmatch(r"-?[0-9]*\.?[0-9]+([eE][-+]?[0-9]+)?", value) and math.isfinite(float(value)):
        return float(value)
    return value


def lacks_link(objects: ObjectList, scheme: str) -> bool:
    """Whether a series cannot have one of our links. A list knows nothing of a third party's."""
    is_ours = scheme != "sim" and plugins.entry_point("links", scheme).is_ours
    return is_ours and bool(objects.links) and scheme not in objects.links


def parse_url(url: str) -> Address:
    """Take a URL apart. Its target may be a URL itself, as in ``SCHEME://socket://host:4001``."""
    scheme, separator, rest = url.strip().partition("://")
    if not separator:
        schemes = ", ".join(plugins.names("links"))
        raise InputError(
            f"{url!r} is not a URL. A URL looks like SCHEME://COM3 or sim://MODEL. The schemes are {schemes}."
        )
    plugins.entry_point("links", scheme.lower())
    target, _, query = rest.partition("?")
    options: dict[str, str] = {}
    for pair in filter(None, query.split("&")):
        key, equals, value = (unquote(part).strip() for part in pair.partition("="))
        if not equals or key.lower() in options:
            raise InputError(f"{url}: the option {key!r} must be given once, as {key}=VALUE.")
        options[key.lower()] = value
    return Address(scheme.lower(), unquote(target).strip(), options)
