"""The distribution of each estimator's errors over logs, or of its relative MSEs over settings."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcips_jax.errors import check_choice
from dcips_jax.plots import lines, samples, sharing, ticks
from dcips_jax.plots.lines import Look
from dcips_jax.plots.panels import LONGEST_ON_PAGE, Layout, Place, make_panels
from dcips_jax.plots.samples import Sample
from dcips_jax.plots.sharing import Extent
from dcips_jax.plots.style import cross_out
from dcips_jax.tables.short_labels import Namer

_MOST_POINTS = 400  # Of a curve. With more, it is drawn at so many evenly spaced places.
_MARKERS_PER_CURVE = 4
_MOST_ACROSS = 3
_LONGEST_TITLE = 60  # Characters.
_PANEL_HEIGHTS = (2.2, 1.9, 1.5, 1.25)  # Inches, for one row of panels and for more.
_LONE_HEIGHT = 3.2

_FARTHEST_RATIO = 1e10  # From the median to either end of an axis.
_MARGIN = 0.03  # Of an axis's length.
_LEAST_MARGIN = 1.1  # As a ratio.


def error_cdf(result: object, *, over: str | None = None) -> Figure:
    """Draw the distribution of each estimator's errors in a comparison. A curve that is higher is better.

    Over logs, a curve gives the share of logs whose squared error is at most x. Each of up to 12 settings has a panel.
    More are pooled with equal weights, after each squared error is divided by the MSE of IPS in its setting. Over
    settings, a curve gives the share of settings whose MSE relative to IPS is at most x, and a cross marks a value
    that is not `reliable`. A default setting that several factors share counts once.

    A failure, which is NaN or infinite, counts as the worst error, so its curve ends below 1. Errors of zero, and up
    to 5% of the others over logs, lie left of the log axis, and a curve starts at their share. The figure is as wide
    as a page, and each estimator looks as it does in `decomposition`.

    Args:
        result: A result of `compare`, or its `table` or its `repetitions` as a polars or pandas frame.
        over: "logs", which needs `compare(keep_estimates=True)`, or "settings". The default is "logs" if their
            estimates were kept.

    Returns:
        A matplotlib figure. Its `savefig` writes it to a file, and a notebook shows it as a picture.

    Raises:
        InputError: If the result is not that of a comparison, or lacks what `over` asks for.

    Example:
        >>> import dcips_jax as dc
        >>> result = dc.compare({"environment": {"feature_noise": [0.5, 1]}}, estimators=["snips"], repetitions=20)
        >>> (axes,) = dc.plots.error_cdf(result).axes
        >>> axes.get_xlabel(), axes.get_ylabel()
        ('MSE relative to IPS', 'Share of the 2 settings')
    """
    if over is not None:
        check_choice("value of over", over, ["logs", "settings"])
    found = samples.read(result, over)

    count = len(found.panels)
    rows = math.ceil(count / _MOST_ACROSS)
    across = math.ceil(count / rows)
    contents = {divmod(index, across): each for index, each in enumerate(found.panels.values())}
    extents = {place: _extent(each, found.share_left_out) for place, each in contents.items()}

    # The tails of almost any two settings meet, so their medians decide whether they share an axis.
    medians = {place: [sample.quantiles(np.array(0.5)) for sample in each.values()] for place, each in contents.items()}
    x_groups = sharing.groups({place: Extent.of_numbers(np.array(each)) for place, each in medians.items()}, "x")
    with_numbers = sharing.labelled(x_groups, "x") if len(x_groups) == 1 else list(contents)

    namer = Namer()
    titles = namer.labels("scenario", list(found.panels), _LONGEST_TITLE).values()
    looks = lines.looks(found.estimators)
    legend = lines.legend("estimator", looks, namer, LONGEST_ON_PAGE)
    layout = Layout(
        places=list(contents),
        titles={place: [title] for place, title in zip(contents, titles, strict=True) if count > 1},
        row_labels={},
        x_labels=dict.fromkeys(with_numbers, found.x_label),
        y_labels=dict.fromkeys(sharing.labelled([list(contents)], "y"), found.y_label),
        upright_ticks=[],
        legend=legend,
        notes=[*namer.notes, *found.notes, *_far_notes(contents, extents)],
        height_on_page=_LONE_HEIGHT if count == 1 else _PANEL_HEIGHTS[rows - 1],
    )
    figure, panels = make_panels(layout)

    for group in x_groups:
        limits = _limits([extents[place] for place in group])
        for place in group:
            axes = panels[place]
            axes.set(xscale="log", xlim=limits, ylim=(-0.03, 1.03))
            if place != group[0]:
                axes.sharex(panels[group[0]])
            ticks.set_ticks(axes.xaxis)
            ticks.set_ticks(axes.yaxis)
            _draw_panel(axes, contents[place], looks)
    return figure


def _extent(drawn: dict[object, Sample], share_left_out: float) -> Extent:
    """The least and the greatest value that a panel's axis must show, if it has any that a log axis can."""
    inside = [sample.values[(sample.values > 0) & np.isfinite(sample.values)] for sample in drawn.values()]
    inside = [values for values in inside if len(values)]
    if not inside:
        return Extent()

    median = float(np.median([values[len(values) // 2] for values in inside]))
    least = min(values[int(share_left_out * len(values))] for values in inside)
    greatest = max(values[-1] for values in inside)
    return Extent(ends=(max(least, median / _FARTHEST_RATIO), min(greatest, median * _FARTHEST_RATIO)))


def _limits(extents: list[Extent]) -> tuple[float, float]:
    ends = [end for extent in extents for end in extent.ends or ()] or [0.1, 10]
    margin = max((max(ends) / min(ends)) ** _MARGIN, _LEAST_MARGIN)
    return min(ends) / margin, max(ends) * margin


def _far_notes(contents: dict[Place, dict[object, Sample]], extents: dict[Place, Extent]) -> list[str]:
    for place, drawn in contents.items():
        ends = extents[place].ends
        if ends and any((sample.values[np.isfinite(sample.values)] > ends[1]).any() for sample in drawn.values()):
            return [f"Values of over {_FARTHEST_RATIO:g} times the median lie right of the axis."]
    return []


def _draw_panel(axes: Axes, drawn: dict[object, Sample], looks: dict[object, Look]) -> None:
    left, right = axes.get_xlim()
    for index, (name, look) in enumerate(looks.items()):
        if name not in drawn:
            continue
        sample = drawn[name]

        x = np.unique(np.concatenate([[left, right], sample.values.clip(left, right)]))
        is_thinned = len(x) > _MOST_POINTS
        if is_thinned:
            x = np.geomspace(left, right, _MOST_POINTS)
        curve = lines.add_line(axes, look.line(is_marked=False), x, sample.share_up_to(x))
        curve.set_drawstyle("default" if is_thinned else "steps-post")

        # Each curve has its markers at heights of its own, so that curves which coincide can all be seen.
        heights = (np.arange(_MARKERS_PER_CURVE) + (index + 0.5) / len(looks)) / _MARKERS_PER_CURVE
        places = sample.quantiles(heights).clip(min=left)
        is_inside = places <= right
        markers = lines.add_line(axes, look.line(is_joined=False), places[is_inside], heights[is_inside])
        markers.set(clip_on=False, in_layout=False, zorder=3)

        doubtful = sample.unreliable[(left <= sample.unreliable) & (sample.unreliable <= right)]
        cross_out(axes, doubtful, sample.share_up_to(doubtful))
