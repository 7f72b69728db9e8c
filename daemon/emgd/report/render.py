"""Fills a page's template. A page holds no script, and loads nothing."""

from importlib.metadata import version
from pathlib import Path

from emgd.report.chart import FINE, LEFT
from emgd.storage.atomic import write_atomically
from emgd_dsp.quantify.mup import MAX_SIMPLE_PHASES


def write_page(template: str, path: Path, **values: object) -> None:
    write_atomically(path, render_page(template, **values))


def render_page(template: str, **values: object) -> bytes:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("emgd.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(fixed=_fixed, percent=_percent)
    environment.globals.update(
        FINE=FINE, LEFT=LEFT, MAX_SIMPLE_PHASES=MAX_SIMPLE_PHASES, VERSION=version("emgd")
    )
    page = environment.get_template(template).render(**values)
    return page.encode(errors="replace")  # a file's name need not be valid Unicode


def _fixed(value: float | None, decimals: int = 0, unit: str = "") -> str:
    if value is None:
        return "\N{EN DASH}"
    return f"{value:z.{decimals}f} {unit}".rstrip().replace("-", "\N{MINUS SIGN}")


def _percent(share: float | None, exact_below: float = 0.01) -> str:
    """A small share of faults is never rounded to nothing."""
    if share is not None and 0 < share < exact_below:
        return f"{100 * share:.2f} %" if share >= 0.0001 else "< 0.01 %"
    return _fixed(None if share is None else 100 * share, 0, "%")
