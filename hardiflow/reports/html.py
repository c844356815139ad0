"""Filling the templates. Everything that goes into them is escaped unless it is `Markup`."""

import hashlib
import math
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from hardiflow import __version__

_TEMPLATES = Path(__file__).parent / "templates"


def render(template: str, **content: Any) -> str:
    """The text of a template with this content."""
    return _environment().get_template(template).render(version=__version__, **content)


def template_fingerprint() -> str:
    """A hash of the templates, which the fingerprint of the code does not see."""
    texts = [path.read_bytes() for path in sorted(_TEMPLATES.iterdir()) if path.is_file()]
    return hashlib.sha256(b"".join(texts)).hexdigest()[:8]


def is_number(value: Any) -> bool:
    """Whether a value is a finite number."""
    return isinstance(value, int | float) and math.isfinite(value)


def format_number(value: Any) -> str:
    """Three significant digits, whole numbers in full, and a dash for none."""
    if not is_number(value):
        return value if isinstance(value, str) else "\N{EN DASH}"
    text = f"{value:,.0f}" if abs(value) >= 100 else f"{value + 0.0:.3g}"
    return text.replace("-", "\N{MINUS SIGN}")


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = format_number
    return environment
