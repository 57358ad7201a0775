"""From a request for a fit to its plan: the settings, the method, the network and the rows."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from numpy.typing import NDArray

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import TrainingWarning, first_few
from qsurv_jax._compat.checkpoints import Rules
from qsurv_jax.core.blocks import Inputs
from qsurv_jax.core.fitted import Architecture, Fitted, RowShape, unstacked
from qsurv_jax.core.method import AnyState, Method, arrays_of
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.core.training_data import EarlierFit, TrainingData
from qsurv_jax.core.weights import expand_counts
from qsurv_jax.networks.backbones import sown_losses, variable_shapes
from qsurv_jax.networks.initialisation import Variables
from qsurv_jax.stats.coarse_times import Coarseness, without_last_half_unit
from qsurv_jax.stats.half_samples import half_samples, warn_if_few_events
from qsurv_jax.training import architecture
from qsurv_jax.training.backbone import FrozenBackbone, starting_variables
from qsurv_jax.training.checkpoints import checkpointing_of
from qsurv_jax.training.dataset import Dataset
from qsurv_jax.training.own_code import OwnCode
from qsurv_jax.training.presets import Size, choose_settings, diagnose_dropped_anchor
from qsurv_jax.training.rows import TrainingRows, censored_at, check_time_scale, fixed_order
from qsurv_jax.training.run import Member, Run, Stream
from qsurv_jax.training.settings import HEAD_SETTINGS, Settings
from qsurv_jax.training.step import HEAD_PARAMS
from qsurv_jax.training.unused import BuiltModel, given_names

MAX_COPIES = 50_000
"""Subjects that a frequency weight counts become rows of their own up to this many; beyond it they share."""
DEFAULT_HALF_SAMPLES = 8
MIN_HALF_SAMPLES = 4
"""This many are the default for data so costly that it has one network. They then cost two such fits."""
MAX_HALF_SAMPLES = 1000


class Earlier(NamedTuple):
    """The model that a fit continues. `same_causes` says whether its causes are the new rows'."""

    fitted: Fitted
    settings: Settings
    half_samples: tuple[Fitted, ...]
    same_causes: bool


@dataclass(frozen=True, eq=False)
class Request:
    """One fit that is asked for.

    Attributes:
        keywords: The checked keywords of the call: its settings, and those that steer training.
        code: The user's backbone and other objects.
        weights: Those that the backbone starts from.
        rules: Today's, unless the fit resumes an earlier release's checkpoints.
        unused: A finding for each keyword that the reading of the table did not use.
    """

    seed: int
    dataset: Dataset
    keywords: Mapping[str, Any]
    code: OwnCode
    weights: Variables
    rules: Rules
    earlier: Earlier | None = None
    unused: Mapping[str, Diagnostic] = field(default_factory=dict)


def plan_fit(request: Request) -> "Plan":
    """The plan of a fit, with every choice made and checked, and nothing yet trained."""
    dataset, keywords, earlier = request.dataset, request.keywords, request.earlier
    preset = preset_of(keywords, request.rules)
    origins, outcome = _subjects(request, preset)
    max_time = float(outcome.time.max() if earlier is None else earlier.fitted.max_time)

    size = size_of(request, len(outcome))
    settings = architecture.settings_for(keywords, preset, size)
    method = architecture.method_for(keywords.get("method"), settings, dataset.kind.causes, dataset.needs)
    # Heavily tied event times are read as interval-censored from here on.
    times = _coarseness(request, origins, outcome, method, preset).scaled(max_time)
    notes = [times.reading]
    dropped_anchor = diagnose_dropped_anchor(preset, keywords)
    if dropped_anchor is not None:
        dropped_anchor.warn()
        notes.append(dropped_anchor.finding)

    row = RowShape.of(dataset.x.shape[1], None if dataset.inputs is None else dataset.inputs.zeros(0))
    frozen = None
    if size.frozen and dataset.inputs is not None:
        frozen, features = _frozen_backbone(request, dataset.inputs, preset)
        dataset = dataset.with_features(features)
    backbone = None if frozen else request.code.backbone
    branch = None if dataset.inputs is None else dataset.inputs.branch
    network = architecture.build_network(settings, method, backbone or branch, streamed=size.learned_images)
    rows = TrainingRows.of(dataset, origins[times.rows], times.outcome, max_time)
    head_only = keywords.get("frozen", False) and frozen is None
    built = BuiltModel(
        settings,
        method,
        network,
        backbone,
        streamed=size.learned_images,
        augmented="image" in size.kinds,
        has_covariates=row.width > 0,
        head_only=head_only,
    )
    unused = built.unused(given_names(keywords))

    continued = None
    if earlier is not None:
        architecture.check_same_time_input(network, earlier.fitted.architecture.network)
        keeps_head = _keeps_head(earlier, settings, method, unused)
        continued = earlier.fitted if keeps_head else None
        starts = _variables_of(earlier.fitted, keeps_head)
        taken = "weights" if keeps_head else "backbone, under a new head"
        notes.append(f"The fit continues a model's {taken}, with follow-up ending at {max_time:g}.")
    elif frozen:
        starts = [{}]
    else:
        given = request.weights, keywords.get("pretrained"), dataset.inputs, row.width
        module = network.backbone if request.weights and dataset.inputs is None else backbone
        starts = [starting_variables(module, *given, frozen=keywords.get("frozen", False))]

    half_count = half_sample_count(keywords.get("intervals"), size, earlier)
    if half_count:
        _warn_of_intervals(rows, earlier)
    return Plan(
        # Many plans are held at once, and `rows` has its own copy of the covariates.
        replace(
            request, dataset=replace(dataset, x=dataset.x[:0].copy()), unused={**request.unused, **unused}
        ),
        settings,
        Architecture(network, method, dataset.kind, row),
        rows,
        max_time,
        times.heaps,
        frozen,
        starts,
        continued,
        half_count,
        [note for note in notes if note],
    )


def preset_of(keywords: Mapping[str, Any], rules: Rules) -> str:
    """The name of the preset that a call uses."""
    preset = keywords.get("preset", "default")
    return rules.default_preset if preset == "default" else preset


@dataclass(frozen=True, eq=False)
class Plan:
    """A fit whose choices are all made.

    Attributes:
        request: Without its dataset's arrays, which `rows` has.
        heaps: The intervals of scaled time that hold heaps of events.
        starts: The variables that the members start from, taken in turn.
        earlier: The fit whose head and state go on, if any. Under a new head, only `starts` is taken from it.
        whole: For a half-sample, the plan that it is half of.
    """

    request: Request
    settings: Settings
    architecture: Architecture
    rows: TrainingRows
    max_time: float
    heaps: Floats
    frozen: FrozenBackbone | None
    starts: Sequence[Variables]
    earlier: Fitted | None
    half_count: int
    notes: list[str] = field(default_factory=list)
    whole: "Plan | None" = None

    def data(self) -> TrainingData:
        """What the method is given."""
        request, rows = self.request, self.rows
        is_own_table = request.code.backbone is not None and self.architecture.row.nesting is None
        earlier = None
        if self.earlier is not None:
            earlier = EarlierFit(unstacked(self.earlier.states, 1)[0], self.earlier.anchor)
        case_control = self.architecture.method.case_control
        return TrainingData(
            rows.outcome,
            rows.x,
            None if is_own_table and not request.rules.anchors_own_backbone else request.dataset.covariates,
            rows.likelihood_weight,
            rows.splits(self.settings.ensemble, request.seed, case_control=case_control),
            self.heaps,
            has_inputs=self.architecture.row.nesting is not None,
            earlier=earlier,
            whole=None if self.whole is None else self.whole.data(),
            strata=request.dataset.strata,
            blocks=request.dataset.blocks if request.rules.has_blocks else (),
            # Events that recur take nobody out of the risk set.
            levels_tail=request.rules.levels_tail and not self.architecture.kind.recurs,
        )

    def run(self, data: TrainingData, state: AnyState) -> Run:
        """What the training loop is given."""
        request, keywords, inputs = self.request, self.request.keywords, self.rows.inputs
        members = tuple(
            Member(*split, _member_seed(request.seed, index), self.starts[index % len(self.starts)])
            for index, split in enumerate(data.splits)
        )
        stream = None
        if inputs is not None and self.frozen is None:
            stream = Stream(partial(inputs.batches, self.settings.jitter), inputs.zeros(2), inputs.lengths)
        data_parallel = keywords.get("data_parallel")
        run = Run(
            self.architecture.network,  # type: ignore[arg-type]
            self.architecture.method,
            self.settings,
            data.x,
            data.outcome,
            arrays_of(state),
            members,
            stream,
            data_parallel=stream is not None if data_parallel is None else data_parallel,
            optimizer=keywords.get("optimizer"),
            callback=keywords.get("callback"),
            head_only=keywords.get("frozen", False) and self.frozen is None,
            continues=self.earlier is not None,
            devices=tuple(keywords.get("devices") or ()),
        )
        if not architecture.is_built_in(run.method):
            architecture.check_shapes(
                run.method, run.network, run.constants, run.example(), request.dataset.kind.causes
            )
        if keywords.get("checkpoint") is None:
            return run
        checkpointing = checkpointing_of(run, request.code, inputs, keywords["checkpoint"], request.rules)
        return replace(run, checkpointing=checkpointing)

    def half_samples(self) -> Iterator[Self]:
        """The fits that confidence intervals come from. They keep this one's time scale and settings."""
        request = self.request
        if not self.half_count:
            return
        for index, fraction in enumerate(
            half_samples(self.rows.counted, self.rows.held_out, self.half_count)
        ):
            keywords = {**request.keywords, "callback": None}
            if keywords.get("checkpoint") is not None:
                keywords["checkpoint"] = Path(request.keywords["checkpoint"]) / f"half-{index}"
            half = replace(
                self,
                request=replace(request, seed=request.seed + (index + 1) * 2**32, keywords=keywords),
                settings=replace(self.settings, ensemble=1),
                rows=self.rows.part(fraction),
                whole=self,
            )
            if request.earlier is not None:
                # It starts from an earlier half-sample, so as to carry what was uncertain then.
                starts = request.earlier.half_samples or request.earlier.fitted.members
                start = starts[index % len(starts)]
                keeps_head = self.earlier is not None
                half = replace(
                    half, starts=_variables_of(start, keeps_head), earlier=start if keeps_head else None
                )
            yield half


def _subjects(request: Request, preset: str) -> tuple[NDArray[np.intp], Outcome]:
    """The rows to train on: the dataset's row that each comes from, and their outcome."""
    dataset = request.dataset
    origins = np.arange(len(dataset.outcome))
    outcome = dataset.outcome
    # A member must hold out some of the subjects that a row counts, not all of them or none.
    if (
        dataset.splittable
        and dataset.inputs is None
        and request.rules.splits_counts
        and preset != "default-0.1"
    ):
        origins, outcome = expand_counts(outcome, MAX_COPIES)
    if request.rules.mends_times and (preset == "default" or request.keywords.get("completed")):
        outcome = without_last_half_unit(outcome)
    if request.earlier is None:
        return origins, outcome
    end = float(request.earlier.fitted.max_time)
    check_time_scale(dataset.outcome, end)
    begun, outcome = censored_at(outcome, end)
    return origins[begun], outcome


def size_of(request: Request, rows: int) -> Size:
    """What the default settings of a fit of so many rows go by."""
    inputs, backbone = request.dataset.inputs, request.code.backbone
    if inputs is None:
        return Size(rows, request.dataset.covariate_count)
    weights = 0
    if backbone is not None:
        shapes = variable_shapes(backbone, inputs.zeros(2)).get("params", {})
        weights = 0 if "image" in inputs.kinds else sum(leaf.size for leaf in jax.tree.leaves(shapes))
    earlier = request.earlier
    frozen = request.keywords.get("frozen", False) if earlier is None else earlier.fitted.frozen is not None
    return Size(rows, request.dataset.covariate_count, True, frozen, weights, inputs.kinds)


def _coarseness(
    request: Request, origins: NDArray[np.intp], outcome: Outcome, method: Method, preset: str
) -> Coarseness:
    """How the times are read. Only the default preset looks for a grid unasked."""
    dataset = request.dataset
    kind = dataset.kind
    mends_times = request.rules.mends_times
    resolution = dataset.resolution
    if resolution is None:
        resolution = request.keywords.get("completed") or None
    looks = preset == "default" and (mends_times or not kind.recurs)
    times = Coarseness(outcome)
    if (kind.recurs or "bounds" in method.supports) and (looks or resolution is not None):
        sizes = outcome.weight if dataset.weighting == "counts" else np.ones(len(outcome))
        times = Coarseness.of(outcome, sizes, resolution, heaps="heaps" in method.supports)
    if kind.recurs:
        times = times.recurring(kind.terminal_causes, fixed_order(dataset, origins, times.outcome))
    elif mends_times and len(times.steps):
        order = fixed_order(dataset, origins, times.outcome)
        times = times.censored_at_ends(order)
        if times.moment:
            times = times.apart_from_zero(order)
    # The built-in methods take a time of zero. A user's may take its logarithm.
    return times.without_zeros() if mends_times and not architecture.is_built_in(method) else times


def _frozen_backbone(
    request: Request, inputs: Inputs, preset: str
) -> tuple[FrozenBackbone, NDArray[np.float32]]:
    """The backbone that embeds each row once, and the rows' features."""
    dataset, pretrained = request.dataset, request.keywords.get("pretrained")
    if request.earlier is not None:
        frozen = request.earlier.fitted.frozen
        return frozen, frozen.features(inputs, len(dataset.x))
    if pretrained is not None:
        frozen = FrozenBackbone.pretrained(pretrained, inputs, early=preset == "default")
    else:
        frozen = FrozenBackbone.of(request.code.backbone, request.weights, inputs, request.seed)
    return frozen.standardised(
        inputs, np.ones(len(dataset.x), bool) if dataset.held_out is None else ~dataset.held_out
    )


def diagnose_backbone(request: Request) -> Diagnostic | None:
    """The finding, if the backbone will not be trained as its user seems to expect."""
    keywords, inputs, backbone = request.keywords, request.dataset.inputs, request.code.backbone
    example = np.zeros((2, request.dataset.x.shape[1]), np.float32) if inputs is None else inputs.zeros(2)
    if keywords.get("frozen"):
        has_weights = request.earlier or request.weights or keywords.get("pretrained") is not None
        if has_weights or (backbone is not None and "params" not in variable_shapes(backbone, example)):
            return None
        return Diagnostic(
            "frozen-without-weights",
            "`frozen=True` / `--frozen` holds the backbone at random weights, because none were given.",
            "Give them with `init=`, or for images `pretrained=` / `--pretrained`; or let it be trained.",
            TrainingWarning,
        )
    losses = [] if backbone is None else sown_losses(backbone, example)
    if not losses:
        return None
    return Diagnostic(
        "sown-loss",
        f"The backbone sows {first_few([repr(name) for name in losses])}, which is not added to the loss.",
        "To train on it, sow it in the collection `losses`, or in NNX under that name. If it is only a "
        "record, rename it.",
        TrainingWarning,
    )


def _keeps_head(earlier: Earlier, settings: Settings, method: Method, unused: Collection[str]) -> bool:
    """Whether the head's output means what it did. Otherwise only the backbone is taken."""
    before = earlier.fitted.architecture.method
    names = [name for name in HEAD_SETTINGS if name not in unused]
    return (
        earlier.same_causes
        and all(getattr(settings, name) == getattr(earlier.settings, name) for name in names)
        and type(architecture.unwrapped(method)) is type(architecture.unwrapped(before))
        and method.outputs == before.outputs
    )


def _variables_of(fitted: Fitted, with_head: bool) -> list[Variables]:
    """Each member's variables, for a fit to start from."""
    variables = {
        collection: {name: part for name, part in parts.items() if with_head or name not in HEAD_PARAMS}
        for collection, parts in fitted.variables.items()
    }
    return unstacked(variables, len(fitted.members))


def _member_seed(seed: int, index: int) -> int:
    return int(np.random.default_rng([seed, index]).integers(2**32))


def half_sample_count(asked: bool | int | None, size: Size, earlier: Earlier | None) -> int:
    """How many half-samples the keyword `intervals` asks for."""
    if not asked:
        return 0
    if not isinstance(asked, bool | np.bool_):
        return int(asked)
    if earlier is not None and earlier.half_samples:
        return len(earlier.half_samples)
    return DEFAULT_HALF_SAMPLES if choose_settings("default", {}, size).ensemble > 1 else MIN_HALF_SAMPLES


def _warn_of_intervals(rows: TrainingRows, earlier: Earlier | None) -> None:
    """Warn of the cases in which half-samples understate what is unknown."""
    warn_if_few_events(rows.counted)
    if earlier is not None and not earlier.half_samples:
        Diagnostic(
            "narrow-intervals",
            "The model in `init` has no intervals, so these take what it learnt as certain and may be too "
            "narrow.",
            "Fit that model with `intervals=True` too.",
        ).warn()
