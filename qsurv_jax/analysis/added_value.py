"""What each block of columns, and each input, adds to the clinical columns, on rows that were held out."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from qsurv_jax._base.diagnostics import Diagnostic, collect
from qsurv_jax._base.errors import DataWarning, InputError, MetricWarning, check_choice, first_few
from qsurv_jax.analysis import queries
from qsurv_jax.analysis.groups import block_groups, plain_covariates
from qsurv_jax.evaluation.comparison import check_fit_keywords, input_names
from qsurv_jax.evaluation.cross_validation import Candidate, Split, fit_on_folds, stratified_folds
from qsurv_jax.evaluation.sample import CensoringName, check_one_event_each
from qsurv_jax.evaluation.scores import Request, score
from qsurv_jax.io.encoding.cohort import Cohort
from qsurv_jax.io.encoding.encoder import Encoder
from qsurv_jax.io.inputs.choice import for_cohort
from qsurv_jax.io.inputs.keywords import IMAGE_KEYWORDS
from qsurv_jax.methods import METHODS, Method
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.reference import follow_up_allowed_for
from qsurv_jax.training.unused import warn_of_no_network

COX = "penalised-cox"
METRICS = ("concordance", "brier", "log_likelihood")
"""Those that are given, where the outcome has them."""
BESIDE_CLINICAL = "clinical"
BESIDE_ALL = "all others"
OF_UNDECLARED_INPUT = ("image", "reader", "backbone", "frozen", *IMAGE_KEYWORDS)
"""The keywords that go when the images, or one column for one backbone, are left out."""

Subset = frozenset[Hashable]
"""The names of the blocks and inputs that a model has beside the clinical columns."""


def added_value(
    frame: pd.DataFrame,
    time: Hashable = "time",
    event: Hashable = "event",
    *,
    method: str | Method = COX,
    folds: int = 5,
    horizons: ArrayLike | None = None,
    censoring: CensoringName = "kaplan-meier",
    along_path: bool = False,
    bootstrap: int = 200,
    seed: int = 0,
    progress: bool = True,
    **fit_keywords: Any,
) -> pd.DataFrame:
    """The cross-validated gain in each score from each block of columns and each input, with its interval.

    The clinical columns are the covariates in no block. For a block `B`, a model is fitted afresh with it and
    without it, and both are scored on the same held-out rows. That is done in two settings:

        score(clinical + B) - score(clinical)        what it adds to the clinical columns
        score(everything) - score(everything - B)    what it adds that no other block has

    The 95% intervals are paired, and resample subjects with the fits fixed, as those of `compare` do.

    Args:
        frame, time, event: As for `fit`.
        method: By default penalised Cox, which reads vectors, the means of bags and the millilitres of
            scans. An input that it cannot read is left out, with a warning. A network, such as `qsurv`,
            reads all, but is trained for every fold of every comparison.
        folds, censoring, along_path, bootstrap, seed, progress: As for `compare`.
        horizons: The times to score at; by default `full`, the last that follow-up supports.
        fit_keywords: Those of `fit`, such as `inputs` and `blocks`.

    Returns:
        A row for each `block`, what it is `added_to` (`clinical` or `all others`), `cause` if there are
        several, `horizon` and `metric`. The columns are the horizon's `time`, the score `without` the block
        and `with` it, and their `difference` with `lower` and `upper`. A useful block raises concordance and
        lowers the Brier score. `attrs["clinical"]` lists the clinical columns.

    >>> import qsurv_jax as qs
    >>> cohort = qs.simulate("weibull", 300)
    >>> table = qs.added_value(cohort, blocks={"dose": ["x"]}, bootstrap=0, progress=False)
    >>> print(table["without"]["dose", "clinical", "full", "concordance"])
    0.5
    """
    if not isinstance(method, Method):
        check_choice("method", method, [COX, *METHODS])
    request = Request(horizons, "default", bootstrap, seed, censoring, along_path, only_full=True)
    check_fit_keywords(fit_keywords, "added_value")
    if fit_keywords.get("init") is not None:
        raise InputError("`added_value` takes no `init`. Each of its models has columns of its own.")
    if method == COX:
        warn_of_no_network(fit_keywords, "`method` is penalised Cox")
    cohort = Cohort.from_keywords(for_cohort({"frame": frame, "time": time, "event": event} | fit_keywords))
    check_one_event_each(cohort.outcome, cohort.columns)
    request.check_outcome(cohort.columns)

    keywords = cohort.table_keywords()
    if method != COX:
        keywords = fit_keywords | keywords | {"seed": seed}
    ablation = Ablation(keywords | {"method": method}, cohort.fit_encoder("standard"), input_names(cohort))
    if not (ablation.encoder.groups or ablation.inputs):
        raise InputError(
            "This table has no block of columns and no input, so there is nothing to add.",
            "Name some with `blocks=` / `--blocks` or `inputs=` / `--inputs`.",
        )
    if keywords.get("backbone") is not None and isinstance(keywords.get("inputs"), Mapping):
        raise InputError("A `backbone` of your own reads all the declared inputs, so none can be left out.")
    table = ablation.table(stratified_folds(cohort, folds, seed), request, progress=progress)
    table.attrs["reading"] = cohort.reading
    return table


@dataclass(frozen=True, eq=False)
class Ablation:
    """One way of fitting, repeated with and without each block and input.

    Attributes:
        keywords: Those that fit the model of everything, with its `method`.
        encoder: Of the whole table. It says which covariates are in which block.
        inputs: The inputs' names.
    """

    keywords: Mapping[str, Any]
    encoder: Encoder
    inputs: Sequence[Hashable]

    def table(self, splits: Sequence[Split], request: Request, *, progress: bool) -> pd.DataFrame:
        """The table of `added_value`, from fits on these splits."""
        blocks = list(block_groups(self.encoder, self.inputs))
        [whole] = self._fit([frozenset([*blocks, *self.inputs])], splits, progress).values()
        unread = [name for name in self.inputs if name not in whole[0].schema.input_groups]
        names = [name for name in [*blocks, *self.inputs] if name not in unread]
        if unread:
            finding = f"Penalised Cox cannot read {first_few([repr(name) for name in unread])}"
            advice = "To measure what that adds, give a network as the `method`, such as 'qsurv'."
            if not names:
                raise InputError(f"{finding}.", advice)
            Diagnostic("references-lack-inputs", f"{finding}, so no model here has it.", advice).warn()

        everything = frozenset(names)
        alone = {name: frozenset([name]) for name in names}
        left_out = {name: everything - {name} for name in names}
        subsets = dict.fromkeys([frozenset(), *alone.values(), *left_out.values()])
        models = {everything: whole} | self._fit([s for s in subsets if s != everything], splits, progress)

        def paired(baseline: Subset, others: Iterable[Subset]) -> dict[Subset, pd.DataFrame]:
            # The model of everything comes first, so that it sets every horizon and censoring weight.
            labels = {
                subset: str(n) for n, subset in enumerate(dict.fromkeys([everything, baseline, *others]))
            }
            with follow_up_allowed_for():
                table = score(
                    {label: models[subset] for subset, label in labels.items()},
                    [split.test for split in splits],
                    replace(request, resampled_metrics=METRICS),
                    baseline=labels[baseline],
                    progress=progress,
                ).paired()
            table = table[table.index.get_level_values("metric").isin(METRICS)]
            return {subset: table.xs(label) for subset, label in labels.items()}

        of_clinical = paired(frozenset(), alone.values())
        with collect(MetricWarning):  # The same rows have just had them.
            of_whole = paired(everything, left_out.values())
        gains = {}
        for name in names:
            gains[name, BESIDE_CLINICAL] = _gain(of_clinical[alone[name]], has_block=True)
            gains[name, BESIDE_ALL] = _gain(of_whole[left_out[name]], has_block=False)
        table = pd.concat(gains, names=["block", "added_to"])
        table.attrs["clinical"] = plain_covariates(self.encoder)
        return table

    def _fit(
        self, subsets: Sequence[Subset], splits: Sequence[Split], progress: bool
    ) -> dict[Subset, list[Predictor]]:
        """Each subset's model of each split, with its curves for the held-out rows."""
        candidates = {subset: self._candidate(subset, splits) for subset in subsets}
        # Every fit would repeat what has been said of the whole table.
        with collect(DataWarning), follow_up_allowed_for():
            return {
                subset: [queries.with_cached_curves(fold.model, fold.test) for fold in folds]
                for subset, folds in fit_on_folds(candidates, progress=progress).items()
            }

    def _candidate(self, subset: Subset, splits: Sequence[Split]) -> Candidate:
        """The model of the clinical columns and of these blocks and inputs."""
        every_block = block_groups(self.encoder, self.inputs)
        blocks = {str(name): columns for name, columns in every_block.items() if name in subset}
        features = [*plain_covariates(self.encoder), *(each for block in blocks.values() for each in block)]
        keywords = {**self.keywords, "features": features, "blocks": blocks or False}
        inputs = keywords.get("inputs")
        declared = inputs if isinstance(inputs, Mapping) else {}
        if any(name not in declared and name not in subset for name in self.inputs):
            keywords = {key: value for key, value in keywords.items() if key not in OF_UNDECLARED_INPUT}
            keywords["inputs"] = None
        if declared:
            keywords["inputs"] = {name: each for name, each in declared.items() if name in subset} or None
        if not (features or subset):
            keywords["method"] = "kaplan-meier"
        folder = "".join(str(int(name in subset)) for name in [*every_block, *self.inputs])
        is_reference = keywords["method"] in (COX, "kaplan-meier")
        return Candidate(keywords, splits, f"blocks-{folder}-{{fold}}", reference=is_reference)


def _gain(scores: pd.DataFrame, *, has_block: bool) -> pd.DataFrame:
    """The scores with a block less those without, from one model's rows of `Scores.paired`.

    Args:
        has_block: Whether that model is the one with the block. Otherwise its baseline is.
    """
    own = scores["estimate"]
    baseline = own - scores["difference"]
    differences = scores[["difference", "difference_lower", "difference_upper"]].to_numpy()
    if not has_block:
        own, baseline = baseline, own
        differences = 0.0 - differences[:, [0, 2, 1]]
    table = pd.DataFrame({"time": scores["time"], "without": baseline, "with": own})
    table[["difference", "lower", "upper"]] = differences
    return table
