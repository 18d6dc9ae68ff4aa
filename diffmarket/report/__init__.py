"""Pictures of a study or a sweep: as Matplotlib figures, or as one HTML page."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from diffmarket.analysis.spreads import Spreads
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
            sweep, or what `spreads` returns.
        kind: "sweep", "prices", "payoffs", "gains" or "elasticities". By default it is the first
            that the subject has.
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
    """Write one HTML page that needs no other file and no network.

    Args:
        subject, outputs: As for `plot`, but for measured spreads.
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
    from diffmarket.report.page import render

    if require_writable(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report's name must end in .html")
    page = render(Subject.of(subject, outputs), title)
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
