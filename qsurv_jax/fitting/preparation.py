"""From the keywords of `fit` to a training run, and from its result to a model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, cast

import jax
import numpy as np
from flax import traverse_util

from qsurv_jax._base.arrays import Floats
from qsurv_jax._base.errors import InputError
from qsurv_jax._base.outcome import Outcome, reweighted
from qsurv_jax._base.storage import digest
from qsurv_jax._base.weighting import evidence_weights, expand_counts
from qsurv_jax.config.presets import Size, choose_settings
from qsurv_jax.config.settings import SETTING_NAMES, Settings
from qsurv_jax.data.encoding.cohort import Cohort, fingerprints, scaled_outcome
from qsurv_jax.data.encoding.keywords import TableCall
from qsurv_jax.data.encoding.splits import assign_folds
from qsurv_jax.fitting.anchoring.fitting import AnchorFit
from qsurv_jax.fitting.options import DEFAULTS, KEYWORDS, FitCall
from qsurv_jax.inputs.image_input import ImageInput, image_names
from qsurv_jax.methods import METHODS, Method
from qsurv_jax.methods.anchored import AnchoredQSurv
from qsurv_jax.methods.architecture import build_method, build_network
from qsurv_jax.methods.base import Constants
from qsurv_jax.models.forward import input_blocks, member_pieces, member_series
from qsurv_jax.models.neural import Model
from qsurv_jax.models.schema import Schema
from qsurv_jax.networks import load_resnet18
from qsurv_jax.networks.network import describe
from qsurv_jax.training.progress import is_of_first_release
from qsurv_jax.training.run import ImageStream, Member, Run, Trained

FOLDS = 5
MOST_COPIES = 50_000
"""Counted subjects become rows of their own up to this many; beyond it they share rows."""


class Preparation:
    """One call of `fit`, checked and encoded. `run` is what to train, and `model` takes the result."""

    def __init__(self, call: FitCall) -> None:
        keywords: dict[str, Any] = dict(call)
        options = SimpleNamespace(**dict.fromkeys(KEYWORDS) | DEFAULTS | keywords)
        cohort = Cohort.from_keywords(cast(TableCall, call))
        given = {name: keywords[name] for name in SETTING_NAMES if name in keywords}
        covariates = cohort.covariates()
        # A fit that the first release began must go on as it began.
        resumes_first_release = is_of_first_release(options.checkpoint)
        preset = "default-0.1" if resumes_first_release and options.preset == "default" else options.preset
        learned_images = options.image is not None and not options.frozen

        # A member must hold out some of the subjects that a row counts, not all of them or none.
        source, outcome = np.arange(len(cohort.outcome)), cohort.outcome
        as_before = resumes_first_release or preset == "default-0.1"
        if options.image is None and not as_before and cohort.is_tally(covariates):
            source, outcome = expand_counts(outcome, MOST_COPIES)
        size = Size(len(outcome), len(covariates), options.image is not None, options.frozen)
        settings = choose_settings(preset, given, size)
        method = build_method(settings, cohort.causes)
        _check_support(settings.method, method, cohort)

        encoder = cohort.fit_encoder(settings.scaling)
        x = np.concatenate([encoder.transform(frame) for frame in cohort.frames])
        images, keys, backbone = None, None, options.backbone
        if options.image is not None:
            images = ImageInput.survey(
                cohort.frames[0], options.image, options.image_size, options.image_reader
            )
            keys = np.concatenate([images.keys(frame) for frame in cohort.frames])
        names = None if keys is None else image_names(keys)
        hashes = fingerprints(x, cohort.outcome, names)
        if images is not None and keys is not None and options.frozen:
            frozen = len(cohort.frames[0]), backbone, options.pretrained, options.seed
            images, features = images.freeze(keys, *frozen, early=preset == "default")
            x, backbone = np.hstack([features, x]), None

        max_time = float(outcome.time.max())
        scaled = scaled_outcome(outcome, max_time)
        order = _fixed_order(x, source, scaled, names)
        x, scaled, self._keys = x[source[order]], scaled[order], np.zeros(0) if keys is None else keys[order]

        stream, pretrained = None, {}
        if images is not None and learned_images:
            shape = images.size, images.size, images.channels
            stream = ImageStream(partial(images.batches, self._keys, settings.jitter), shape)
            if options.pretrained is not None:
                weights = load_resnet18(options.pretrained, images.channels)
                pretrained = {name: {"backbone": {"images": part}} for name, part in weights.items()}
        held_out = None if options.validation is None else source[order] >= len(cohort.frames[0])
        members = _members(scaled, held_out, settings.ensemble, options.seed, method)
        constants, self._anchor_fit = method.constants(scaled), None
        if isinstance(method, AnchoredQSurv):
            evidence = reweighted(scaled, evidence_weights(outcome, cohort.weighting)[order])
            # A backbone of the user's own is the whole story of a table.
            read = encoder if options.backbone is None or options.image is not None else None
            self._anchor_fit = AnchorFit(read, x, evidence, constants, members, cohort.causes)
            constants = self._anchor_fit.constants
        self.run = Run(
            build_network(settings, method, backbone, images=learned_images),
            method,
            settings,
            x,
            scaled,
            _float32(constants),
            members,
            stream,
            pretrained,
            learned_images if options.data_parallel is None else options.data_parallel,
        )
        if options.checkpoint is not None:
            folder = Path(options.checkpoint).expanduser()
            self.run = replace(
                self.run,
                checkpoint=folder,
                fingerprint=self._fingerprint(options.backbone),
                first_release=resumes_first_release,
            )
        schema = Schema(cohort.columns, encoder, images, cohort.reading, np.unique(hashes))
        self._untrained = Model(schema, cohort.follow_up, max_time, settings, (), options.backbone)

    def model(self, results: list[Trained]) -> Model:
        fit = self._anchor_fit
        constants = (
            map(self._calibrated, results) if fit is None else fit.join(self._series(results, fit.rows))
        )
        members = tuple(
            each._asdict() | {"constants": _float32(own)}
            for each, own in zip(results, constants, strict=True)
        )
        return replace(self._untrained, _members=members, _anchor=None if fit is None else fit.anchor)

    def _calibrated(self, trained: Trained) -> Constants:
        run = self.run

        def masses() -> Iterator[Any]:
            member = jax.device_put({"variables": trained.variables, "constants": run.constants})
            for block, rows in self._blocks(slice(None)):
                yield np.asarray(member_pieces(run.network, run.method, member, block).mass).T[:rows]

        return run.method.calibrate(run.constants, run.outcome, masses())

    def _series(self, results: list[Trained], chosen: Any) -> list[Floats]:
        variables = jax.device_put([each.variables for each in results])
        blocks = [
            [np.asarray(member_series(self.run.network, own, block))[:rows] for own in variables]
            for block, rows in self._blocks(chosen)
        ]
        return [np.concatenate(parts, dtype=float) for parts in zip(*blocks, strict=True)]

    def _blocks(self, chosen: Any) -> Iterator[tuple[Any, int]]:
        if self.run.images is None:
            return input_blocks(self.run.x[chosen])
        return input_blocks(self.run.x[chosen], self._untrained.schema.inputs, self._keys[chosen])

    def _fingerprint(self, backbone: Any) -> str:
        run = self.run
        details = [
            # Only the departures, so that a later release with more settings still knows the fit.
            {name: value for name, value in vars(run.settings).items() if value != getattr(Settings, name)},
            [member.seed for member in run.members],
            image_names(self._keys),
        ]
        arrays = {"x": run.x, "validation": run.members[0].validation, **vars(run.outcome)}
        weights = {
            "/".join(path): np.asarray(leaf)
            for path, leaf in traverse_util.flatten_dict(run.pretrained).items()
        }
        shapes = run.images and run.images.shape, describe(backbone)
        return digest([details, shapes], arrays | weights)


def _fixed_order(x: Any, source: Any, outcome: Outcome, names: list[str] | None) -> Any:
    """By time, and then in one order whatever the table's, so that shuffling its rows changes nothing."""
    direction = np.random.default_rng(0).standard_normal((x.shape[1],), np.float32)
    projection = np.einsum("ij,j->i", x, direction)[source]  # Unlike BLAS, it rounds a row the same anywhere.
    ties = [] if names is None else [np.array(names)]
    return np.lexsort((*ties, outcome.weight, outcome.entry, projection, outcome.event, outcome.time))


def _float32(constants: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(value, np.float32) for name, value in constants.items()}


def _members(outcome: Outcome, held_out: Any, count: int, seed: int, method: Method) -> tuple[Member, ...]:
    """Each member validates on its own fifth of the rows, unless the user chose the validation rows."""
    members = []
    for index in range(count):
        if held_out is None and index % FOLDS == 0:
            folds = assign_folds(outcome, FOLDS, seed=seed * 1000 + index)
        validates = folds == index % FOLDS if held_out is None else held_out
        training, validation = np.flatnonzero(~validates), np.flatnonzero(validates)
        usable = outcome.event[validation].any() if method.case_control else len(validation) > 0
        if held_out is not None and not usable:
            raise InputError("The `validation` rows have no events, so a Cox loss cannot be scored on them.")
        if not (usable and outcome.event[training].any()):  # Too few events to spare any.
            training = validation = np.arange(len(outcome))
        members.append(
            Member(training, validation, int(np.random.default_rng([seed, index]).integers(2**32)))
        )
    return tuple(members)


def _check_support(name: str, method: Method, cohort: Cohort) -> None:
    for keyword in ("entry", "weight", "causes"):
        if getattr(cohort.columns, keyword) is not None and keyword not in method.supports:
            able = ", ".join(repr(other) for other, kind in METHODS.items() if keyword in kind.supports)
            raise InputError(f"Method {name!r} does not support `{keyword}`. These do: {able}.")
