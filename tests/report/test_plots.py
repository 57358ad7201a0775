import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import qsurv_jax as qs
from tests.analysis.known import cohort, known, rate, true_hazard

FRAME = cohort(200)
MODEL = known(FRAME, true_hazard, lambda rows, t: 3 * true_hazard(rows, t))


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("curve", ["survival", "hazard", "cumulative_hazard", "incidence"])
def test_curves_draw_the_prediction_inside_the_members_range(curve, ax):
    times = np.array([0.1, 0.5, 1])

    def truth(factor):
        total = factor * rate(FRAME[:1]) * times
        falls = {"survival": np.exp(-total), "incidence": -np.expm1(-total)}
        return (falls | {"hazard": total / times, "cumulative_hazard": total})[curve]

    assert qs.plots.curves(MODEL, FRAME[:1], times[::-1], curve, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), truth(2))
    edge = np.unique(ax.collections[0].get_paths()[0].vertices[:, 1].round(9))
    np.testing.assert_allclose(edge, np.unique(np.round([truth(1), truth(3)], 9)))


def test_clusters_mark_events_and_censorings_when_there_are_outcomes(ax):
    qs.plots.hazard_clusters(MODEL, FRAME, [0, 3], ax=ax)
    for marker, event in (("+", 1), (".", 0)):
        marked = np.concatenate([line.get_xdata() for line in ax.lines if line.get_marker() == marker])
        assert sorted(marked) == sorted(FRAME["time"][FRAME["event"] == event])
    bare = qs.plots.hazard_clusters(MODEL, FRAME[["x", "noise", "arm"]], ax=Figure().subplots())
    assert len(bare.lines) == 3


def test_calibration_sets_kaplan_meier_against_the_mean_prediction(ax):
    qs.plots.calibration(MODEL, FRAME, 0.5, groups=1, ax=ax)
    observed = 1 - qs.metrics.kaplan_meier(qs.Outcome(FRAME["time"], FRAME["event"]))(0.5)
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), [[1 - np.exp(-rate(FRAME)).mean(), observed]])


def test_comparison_draws_the_differences(ax):
    table = qs.compare(FRAME, methods=[], folds=2, bootstrap=0)
    qs.plots.comparison(table, "ibs", "q2", ax=ax)
    assert list(ax.lines[-1].get_xdata()) == [
        0,
        *table["difference"][:, "q2", "ibs"][["cox", "kaplan-meier"]],
    ]


def test_names_stay_text_and_global_state_is_untouched():
    name, before = r"_cost $\nope{$", matplotlib.rcParams.copy()
    frame = FRAME.rename(columns={"noise": name, "time": "$t^$"}).replace({"arm": {"a": "_$a^$"}})
    model = known(frame, true_hazard, time="$t^$")
    axes = Figure().subplots(4)
    assert name in legend(qs.plots.importance(model, frame, ax=axes[0]))
    assert "_$a^$ against c" in legend(qs.plots.hazard_ratio(model, frame, "arm", ax=axes[1]))
    assert qs.plots.hazard_ratio(model, frame, name, ax=axes[2]).get_title("left") == name
    assert legend(qs.plots.curves(model, frame[:1], labels=[name], ax=axes[3])) == [name]
    axes[0].figure.draw_without_rendering()  # Any of them would fail as mathematics.
    assert dict.__eq__(matplotlib.rcParams, before)  # Reading them as usual would choose a backend.


def test_without_axes_a_pyplot_figure_is_made():
    from matplotlib import pyplot

    ax = qs.plots.training_curve(MODEL)
    assert pyplot.gcf() is ax.figure
    pyplot.close(ax.figure)
    assert ax.lines[-1].get_xydata().tolist() == [[2, 3], [2, 3]]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: qs.plots.curves(MODEL, cohort(201)), "Choose up to 200"),
        (lambda: qs.plots.curves(MODEL, FRAME[:2], labels=["a"]), "each of the 2 rows"),
        (lambda: qs.plots.risk_groups(MODEL, FRAME, 0), "one time after 0"),
        (lambda: qs.plots.quadrature(qs.fit_reference(FRAME), FRAME), "without quadrature"),
        (lambda: qs.plots.comparison(FRAME), "result of `qs.compare`"),
    ],
)
def test_bad_requests_are_refused(draw, message):
    with pytest.raises(qs.InputError, match=message):
        draw()
