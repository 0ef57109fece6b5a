"""One HTML page that needs no other file and runs no script."""

from __future__ import annotations

import math
from pathlib import Path


def render(template: Path, /, **context: object) -> str:
    """Fill a Jinja2 template that extends ``base.html``. Every value is escaped; ``title`` is required."""
    from importlib.metadata import version

    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, Path(__file__).with_name("templates")]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number
    return environment.get_template(template.name).render(version=version("fieldbus-toolkit"), **context)


def _number(value: float | None, unit: str = "", digits: int = 6) -> str:
    if value is None or not math.isfinite(value):
        return "\u2013"
    text = f"{value:,}" if isinstance(value, int) else f"{value:.{digits}g}"
    return f"{text}\u00a0{unit}" if unit else text
