"""Pictures of a study or a sweep: as Matplotlib figures, or as one HTML page."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from diffmarket.analysis.spreads import Spreads
from diffmarket.analysis.spreads.ranking import Ranking
from diffmarket.errors import InputError
from diffmarket.formats.atomic import replacing, require_writable
from diffmarket.report.subject import Subject

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    subject: Any, kind: str | None = None, *, outputs: Sequence[str] | None = None
) -> "Figure":
    """One section of the report as a figure.

    Args:
        subject: A market, a result, a study, a sweep's dataset, the path of a study or of a saved
            sweep, or what `compare` or `spreads` returns.
        kind: "comparison", "sweep", "prices", "payoffs", "gains", "elasticities", "year", "power"
            or "bids". By default it is the first that the subject has.
        outputs: What is drawn across a sweep, and whose elasticities are shown. By default the
            report chooses.

    Returns:
        A Matplotlib figure.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.TwoStage([0.1] * 4, [332], strategic="generators")
        >>> dm.plot(dm.sweep(market, {"demand[0]": [200, 300, 400]})).savefig("sweep.png")
    """
    if isinstance(subject, Spreads):
        from diffmarket.report.spreads import plot_spreads

        if kind is not None or outputs is not None:
            raise InputError("measured spreads have one plot, so they take no kind or outputs")
        return plot_spreads(subject)
    from diffmarket.report.drawing import as_figure
    from diffmarket.report.sections import sections_of_kind

    return as_figure(sections_of_kind(Subject.of(subject, outputs), kind))


def write_report(
    subject: Any,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    outputs: Sequence[str] | None = None,
) -> None:
    """Write one HTML page, which opens with what was found and needs no other file or network.

    Args:
        subject, outputs: As for `plot`. The subject may also come from `rank_locations`.
        path: The page's, ending in `.html`.
        title: Its heading; by default the name of the study or the market.

    Returns:
        Nothing. A failure leaves `path` as it was.

    Example:
        >>> import diffmarket as dm
        >>> market = dm.TwoStage([0.1] * 4, [332], strategic="generators")
        >>> dm.write_report(dm.solve(market), "result.html", title="Four firms")
        >>> from pathlib import Path
        >>> "Four firms" in Path("result.html").read_text("utf-8")
        True
    """
    from diffmarket.report import contents, measured
    from diffmarket.report.page import render

    require_page_path(path)
    if not isinstance(subject, Spreads | Ranking):
        page = contents.page_of(Subject.of(subject, outputs))
    elif outputs is None:
        page = measured.page_of(subject)
    else:
        raise InputError("measured spreads have no outputs to choose from")
    text = render(page._replace(title=("" if title is None else str(title)) or page.title))
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")


def is_page_path(path: Path) -> bool:
    return path.suffix.lower() in (".html", ".htm")


def require_page_path(path: str | os.PathLike[str]) -> Path:
    if not is_page_path(page := require_writable(path)):
        raise InputError(f"{path}: a report's name must end in .html")
    return page
