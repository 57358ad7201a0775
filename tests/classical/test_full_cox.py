"""Strata, frailty, Firth's correction, limits and the equation of a Cox model, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar
from scipy.stats import chi2

import qsurv_jax as qs
from qsurv_jax.stats.curve_variance import Steps, curve_errors
from tests.classical.test_cox_against_r import COHORT, PATIENTS, TIMES, cox

CAUSES = {"event": "cause", "causes": [1, 2]}


def questions(model, frame):
    given = np.arange(len(frame)) % 3 * 0.7
    return [
        model.survival(frame, TIMES, given=given),
        model.incidence(frame, TIMES, given=given),
        model.cumulative_hazard(frame, TIMES, cause=2),
        model.median(frame, given=given),
        model.rmst(frame, 5),
    ]


@pytest.mark.parametrize("method", ["cox", "kaplan-meier"])
def test_with_no_covariates_each_stratum_is_its_own_fit(method):
    keywords = {"method": method, "features": [], "entry": "entry", "weight": "count", **CAUSES}
    rows = pd.concat([COHORT] * 15, ignore_index=True)  # More than a block.
    together = questions(qs.fit_reference(COHORT, strata="site", **keywords), rows)
    for site, own in COHORT.groupby("site"):
        for found, expected in zip(together, questions(qs.fit_reference(own, **keywords), rows), strict=True):
            assert_allclose(found[rows.site == site], expected[rows.site == site])


@pytest.mark.parametrize("method", ["cox", "penalised-cox", "fine-gray"])
def test_a_stratum_s_own_time_scale_changes_no_ratio(method):
    stretched = COHORT.assign(time=COHORT.time ** np.where(COHORT.site == "north", 2, 1))
    keywords = {"features": ["x", "arm"], "strata": "site", "method": method, **CAUSES}
    first, second = (qs.fit_reference(each, **keywords).hazard_ratios() for each in (COHORT, stretched))
    assert_allclose(first[["log_ratio", "standard_error"]], second[["log_ratio", "standard_error"]])


def test_an_unseen_stratum_has_only_a_linear_predictor():
    model = cox(strata="site", frailty="family")
    with pytest.raises(qs.InputError, match=r"'east'.*no baseline"):
        model.survival(PATIENTS.assign(site="east"), TIMES)
    per_year, arm_b, _ = model.hazard_ratios().log_ratio
    assert_allclose(np.diff(model.linear_predictor(PATIENTS[["x", "arm"]])), 21 * per_year + arm_b, rtol=1e-5)


def test_warns_of_what_a_stratum_cannot_know():
    short = COHORT.assign(
        event=COHORT.event * (COHORT.site == "south"), time=COHORT.time.where(COHORT.site == "south", 2)
    )
    model = qs.fit_reference(short, features=["x", "arm"], strata="site")
    with pytest.warns(qs.DataWarning, match="in the stratum 'north' ends at time 2"):
        assert (model.survival(PATIENTS, TIMES)[0] == 1).all()
    with pytest.warns(qs.TrainingWarning, match="'size' does not vary within any stratum"):
        qs.fit_reference(
            COHORT.assign(size=2.5 * (COHORT.site == "north")), features=["x", "size"], strata="site"
        )


def test_a_new_cluster_s_curves_are_the_mean_over_its_frailty():
    model = cox(frailty="family", strata="site")
    variance = model.frailty_variance
    known = model.cumulative_hazard(PATIENTS.assign(family=7), [1, 3, 6]) / model.frailties["7"]
    marginal = (1 + variance * known) ** (-1 / variance)
    assert_allclose(model.survival(PATIENTS, TIMES), marginal)
    assert_allclose(model.survival(PATIENTS, TIMES, given=1), marginal / marginal[:, :1])
    assert_allclose(model.incidence(PATIENTS, TIMES)[:, 0], 1 - marginal)
    assert_allclose(model.survival(PATIENTS.assign(family=[999, 7]), TIMES)[0], marginal[0])
    grid = np.arange(0, 6, 0.5)
    assert_allclose(model.rmst(PATIENTS, 6), model.survival(PATIENTS, grid).sum(axis=1) / 2)
    median = model.median(PATIENTS)
    assert (np.diag(model.survival(PATIENTS, median)) <= 0.5).all()
    assert (np.diag(model.survival(PATIENTS, median - 0.1)) > 0.5).all()


@pytest.mark.parametrize("method", ["cox", "penalised-cox"])
def test_recurrent_events_have_the_mean_rate_in_a_new_cluster(method):
    random = np.random.default_rng(0)
    rows = []
    for subject in range(600):
        x = subject % 2
        count = random.poisson(2 * random.gamma(2, 0.5) * np.exp(0.5 * x))
        ends = [*np.sort(random.uniform(size=count)), 1]
        rows += [
            (subject, x, start, stop, int(stop < 1)) for start, stop in zip([0, *ends], ends, strict=False)
        ]
    frame = pd.DataFrame(rows, columns=["id", "x", "start", "time", "event"])
    model = qs.fit_reference(frame, entry="start", subject="id", recurrent=True, frailty="id", method=method)
    assert model.frailty_variance == pytest.approx(0.5, abs=0.12)
    counts = frame.groupby("x").event.sum() / 300
    assert_allclose(model.mean_count(pd.DataFrame({"x": [0, 1]}), [1])[:, 0], counts, rtol=0.02)


def test_warns_that_a_new_cluster_s_path_is_approximate():
    model = qs.fit_reference(
        COHORT.assign(id=COHORT.index), features="x", entry="entry", subject="id", frailty="family"
    )
    path = pd.DataFrame({"id": 1, "entry": [0, 2], "x": [40, 60]})
    model.along_path(path.assign(family=7), TIMES)
    with pytest.warns(qs.DataWarning, match="approximate"):
        model.along_path(path, TIMES)


def test_clusters_that_are_alike_have_no_frailty():
    copies = pd.concat([COHORT.assign(copy=number) for number in range(3)], ignore_index=True)
    copies["time"] += np.random.default_rng(0).uniform(0, 0.01, len(copies))
    model = qs.fit_reference(copies, features=["x"], frailty="copy")
    assert model.frailty_variance == 0
    assert_allclose(
        model.survival(PATIENTS, TIMES), qs.fit_reference(copies, features=["x"]).survival(PATIENTS, TIMES)
    )


def test_firth_maximises_the_penalised_likelihood_and_profiles_it():
    frame = COHORT[:60].assign(
        rare=lambda rows: np.where((rows.event == 0) & (rows.index % 2 == 0), "yes", "no")
    )
    with pytest.warns(qs.TrainingWarning, match="firth=True"):
        qs.fit_reference(frame, features=["x", "rare"])
    z = np.column_stack([frame.x - 50, frame.rare == "yes"])

    risk_sets = [(case, z[frame.time >= frame.time[case]]) for case in np.flatnonzero(frame.event)]

    def penalised(*coefficients):
        value, information = 0, 0
        for case, at_risk in risk_sets:
            risk = np.exp(at_risk @ coefficients)
            value += z[case] @ coefficients - np.log(risk.sum())
            information += np.cov(at_risk.T, aweights=risk, bias=True)
        return value + np.linalg.slogdet(information)[1] / 2

    top = minimize(lambda each: -penalised(*each), [0, -1], method="Nelder-Mead", options={"xatol": 1e-6})

    def deviance(rare):
        return 2 * (minimize_scalar(lambda x: -penalised(x, rare), (0, 0.05), tol=1e-4).fun - top.fun)

    table = qs.fit_reference(frame, features=["x", "rare"], firth=True).hazard_ratios(0.9)
    assert_allclose(table.log_ratio, top.x, atol=1e-5)
    row = table.loc["rare"]
    assert_allclose([deviance(np.log(row.lower)), deviance(np.log(row.upper))], chi2.ppf(0.9, 1), rtol=1e-3)
    assert_allclose(row.p, chi2.sf(deviance(0), 1), rtol=1e-4)


def test_reference_levels_turn_the_ratios_and_keep_the_curves():
    plain, turned = cox(), cox(reference_levels={"arm": "b"})
    _, arm_b, arm_c = plain.hazard_ratios().log_ratio
    table = turned.hazard_ratios().loc["arm"]
    assert table[["reference", "value"]].to_numpy().tolist() == [["b", "a"], ["b", "c"]]
    assert_allclose(table.log_ratio, [-arm_b, arm_c - arm_b])
    assert_allclose(turned.survival(PATIENTS, TIMES), plain.survival(PATIENTS, TIMES))
    coded = qs.fit_reference(COHORT, features="count", reference_levels={"count": 2})
    assert coded.hazard_ratios().value.tolist() == ["1", "3"]


@pytest.mark.parametrize("curve", ["incidence", "rmst", "cumulative_hazard"])
def test_the_delta_method_has_each_curve_s_derivatives(curve):
    random = np.random.default_rng(0)
    times = np.arange(1.0, 7)
    jumps, variances = random.uniform(0, 0.4, (2, 6, 1, 2))
    slopes = random.normal(size=(6, 1, 2, 3))

    def value(jumps):
        total = jumps.sum(axis=1)
        before = np.exp(total - np.cumsum(total))
        gains = {"incidence": before * -np.expm1(-total) * jumps[:, 1] / total, "rmst": before}
        return np.cumsum(gains.get(curve, jumps[:, 1]))

    nudges = 1e-6 * np.eye(12).reshape(12, 6, 2)
    derivatives = np.array([value(jumps[:, 0] + each) - value(jumps[:, 0] - each) for each in nudges]) / 2e-6
    of_coefficients = np.einsum("jkt,jkc->kct", derivatives.reshape(6, 2, 6), slopes[:, 0]).reshape(6, 6)
    covariance = (derivatives.T * variances.ravel()) @ derivatives + of_coefficients.T @ of_coefficients
    errors = curve_errors(
        Steps(times, jumps, variances, slopes), np.array([np.eye(3)] * 2), curve, [2], np.arange(6)
    )
    assert_allclose(errors.variances[:, 0], np.diag(covariance), atol=1e-8)
    assert_allclose(
        np.cos(errors.angles[2:, 0]) * np.sqrt(np.diag(covariance)[1:-1] * np.diag(covariance)[2:]),
        np.diag(covariance, 1)[1:],
        rtol=1e-6,
    )


def test_limits_of_other_curves_agree_with_those_of_survival():
    model = cox(strata="site")
    lower, upper = model.interval(PATIENTS, TIMES, given=[0.7, 1.2])
    assert_allclose(
        model.interval(PATIENTS, TIMES, "incidence", given=[0.7, 1.2], cause=None),
        [1 - upper[:, None], 1 - lower[:, None]],
    )
    grid = np.arange(0.5, 9, 0.5)
    lower, upper = model.interval(PATIENTS, grid)
    early, late = model.interval(PATIENTS, [0.3], "quantile")
    assert_allclose(
        [early[:, 0], late[:, 0]], [grid[np.argmax(each <= 0.7, axis=1)] for each in (lower, upper)]
    )
    wider = model.interval(PATIENTS, grid, simultaneous=True)[0]
    bonferroni = model.interval(PATIENTS, grid, level=1 - 0.05 / len(grid))[0]
    assert (bonferroni < wider).all() and (wider < lower).all()


def test_limits_along_a_path_that_does_not_change_are_the_row_s():
    model = qs.fit_reference(
        COHORT.assign(id=COHORT.index), features=["x", "arm"], entry="entry", subject="id", **CAUSES
    )
    path = pd.concat([PATIENTS.assign(id=[1, 2], entry=entry) for entry in (2.2, 0)])
    assert_allclose(
        model.interval(path, TIMES, "incidence", path=True), model.interval(PATIENTS, TIMES, "incidence")
    )


def test_limits_of_incidence_hold_the_truth():
    random = np.random.default_rng(0)
    rates = np.array([0.6 * np.exp(0.5), 0.4 * np.exp(-0.5)])
    truth = rates / rates.sum() * -np.expm1(-rates.sum())
    held = []
    for _ in range(100):
        x = random.normal(size=200)
        times = random.exponential(size=(3, 200)) / [0.2 + 0 * x, 0.6 * np.exp(x / 2), 0.4 * np.exp(-x / 2)]
        frame = pd.DataFrame({"x": x, "time": times.min(axis=0), "event": times.argmin(axis=0)})
        lower, upper = qs.fit_reference(frame, causes=[1, 2]).interval(
            pd.DataFrame({"x": [1]}), [1], "incidence", 0.8
        )
        held.append((lower[0, :, 0] < truth) & (truth < upper[0, :, 0]))
    assert np.mean(held) == pytest.approx(0.8, abs=0.08)


@pytest.mark.parametrize("keywords", [{}, CAUSES, {"method": "fine-gray", **CAUSES}])
def test_a_reader_can_work_out_a_risk_from_the_equation(keywords):
    frame = COHORT.assign(x=COHORT.x.mask(COHORT.index % 9 == 0), arm=COHORT.arm.mask(COHORT.index % 7 == 0))
    model = qs.fit_reference(frame, features=["x", "arm"], strata="site", **keywords)
    equation = model.equation()
    for position in (0, 1, 7, 9):
        patient = frame.iloc[position]
        hazards = []
        for cause in model.causes or [None]:
            terms, baseline = (
                each[each.cause == cause] if cause else each
                for each in (equation.coefficients, equation.baseline)
            )
            terms = terms.set_index(["column", "level"])
            score = terms.coefficient["arm", "missing" if pd.isna(patient.arm) else patient.arm]
            per_unit = terms.coefficient["x", "per unit"] * (patient.x - terms.centre["x", "per unit"])
            score += terms.coefficient["x", "missing"] if pd.isna(patient.x) else per_unit
            baseline = baseline[(baseline.stratum == patient.site) & (baseline.time <= 3)]
            hazards.append(np.exp(score) * baseline.cumulative_hazard.to_numpy())
        risks = 1 - np.exp(-np.array(hazards)[:, -1])
        if keywords is CAUSES:
            rises = np.diff(hazards, prepend=0)
            falls = -np.diff(np.exp(-np.sum(hazards, axis=0)), prepend=1)
            risks = rises / rises.sum(axis=0) @ falls
        assert_allclose(model.incidence(frame.iloc[[position]], [3])[0, :, 0], risks, rtol=1e-5)
    assert "per unit" in str(equation) and len(model.equation([2]).baseline) == 2 * len(hazards)


def test_fine_gray_counts_weights_as_rows_and_is_scored():
    keywords = {"features": ["x", "arm"], "method": "fine-gray", "strata": "site", **CAUSES}
    model = qs.fit_reference(COHORT, weight="count", **keywords)
    rows = COHORT.loc[COHORT.index.repeat(COHORT["count"])].reset_index(drop=True)
    repeated = qs.fit_reference(rows.assign(row=rows.index), subject="row", **keywords)
    columns = ["log_ratio", "standard_error"]
    assert_allclose(model.hazard_ratios()[columns], repeated.hazard_ratios()[columns], rtol=1e-4)
    assert_allclose(model.evaluate(COHORT, horizons=[3]).observed_expected, 1, atol=0.1)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: cox(ties="exact"), "rule for ties"),
        (lambda: cox(reference_levels={"arm": "z"}), "no level 'z'"),
        (lambda: cox(reference_levels={"site": "north"}), "not a covariate"),
        (lambda: cox(method="fine-gray"), "competing risks"),
        (lambda: cox(method="fine-gray", entry="entry", **CAUSES), "cannot be used with `entry`"),
        (lambda: cox(method="fine-gray", **CAUSES).survival(PATIENTS, TIMES), "no survival"),
        (lambda: cox(method="fine-gray", **CAUSES).incidence(PATIENTS, TIMES, given=1), "`given`"),
        (lambda: cox(firth=True, weight="weight"), "sampling weights"),
        (lambda: cox(frailty="family").interval(PATIENTS, TIMES), "no limits"),
        (lambda: cox(method="penalised-cox").equation(), "have an equation"),
        (lambda: cox(method="penalised-cox").proportionality(), "the method 'cox'"),
        (lambda: cox(**CAUSES).linear_predictor(PATIENTS), "Each cause"),
    ],
)
def test_says_what_it_cannot_give(ask, message):
    with pytest.raises(qs.InputError, match=message):
        ask()


def test_fit_forwards_to_a_reference():
    assert (
        qs.fit(COHORT, method="cox", features=["x", "arm"], ties="efron", seed=3)
        .hazard_ratios()
        .equals(cox(ties="efron").hazard_ratios())
    )
