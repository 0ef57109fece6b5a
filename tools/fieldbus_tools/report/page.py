"""One HTML page that needs no other file and runs no script."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from fieldbus_tools.report.words import clock_text, counted, four_digits, in_words, listed, upper_first


def render(
    template: Path,
    /,
    *,
    head: Mapping[str, str] | None = None,
    simulated: Sequence[str] = (),
    **context: object,
) -> str:
    """Fill a Jinja2 template that extends ``base.html``. Every value is escaped.

    Args:
        template: The template's file.
        head: The facts at the top, such as the customer, by their titles. Empty ones are left out.
        simulated: The names of the devices that were simulated. The page warns of them first.
        **context: What the template uses. ``title`` is required.

    Returns:
        The page.
    """
    from importlib.metadata import version

    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, Path(__file__).with_name("templates")]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "counted": counted, "listed": listed}
    environment.filters |= {"in_words": in_words, "upper_first": upper_first}
    environment.filters |= {"clock": clock_text, "four_digits": four_digits}
    page = environment.get_template(template.name).render(
        version=version("fieldbus-toolkit"), head=head or {}, simulated=simulated, **context
    )
    # An argument or a file's name that is not valid Unicode must not cost the report.
    return page.encode(errors="replace").decode()


def _number(value: float | None, unit: str = "", digits: int = 6) -> str:
    if value is None or not math.isfinite(value):
        return "\u2013"
    text = f"{value:,}" if isinstance(value, int) else f"{value:.{digits}g}"
    return f"{text}\u00a0{unit}" if unit else text
