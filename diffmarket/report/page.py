"""One HTML page from its parts: no script, and nothing fetched."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from types import MappingProxyType
from typing import NamedTuple

import jinja2
from markupsafe import Markup

from diffmarket.engine.display import Table
from diffmarket.report.drawing import UNANSWERED, Section, as_svg

_MOST_FINDINGS, _MOST_CARDS = 7, 6


class Page(NamedTuple):
    """The sections' findings and cards open the page, and the tables of `numbers` close it.

    `status` is that of one market, and `statuses` counts those of a sweep.
    """

    title: str
    summary: str
    kicker: str
    sections: Sequence[Section]
    status: str = ""
    statuses: Mapping[str, int] = MappingProxyType({})
    notes: Sequence[str] = ()
    numbers: Mapping[str, Sequence[Table]] = MappingProxyType({})


def render(page: Page) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("diffmarket.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        page=page,
        findings=[x for section in page.sections for x in section.findings][:_MOST_FINDINGS],
        cards=[x for section in page.sections for x in section.cards][:_MOST_CARDS],
        svg=lambda panel, columns: Markup(as_svg(panel, columns)),
        colours=UNANSWERED,
        version=version("diffmarket"),
    )
