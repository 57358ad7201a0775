"""From the keywords of `fit` to a training run, and from its result to a model."""

from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import traverse_util

from qsurv_jax.architecture import build_method, build_network
from qsurv_jax.data.cohort import OUTCOME_KEYWORDS, Cohort, fingerprints, outcome_columns, scaled_outcome
from qsurv_jax.data.splits import assign_folds
from qsurv_jax.errors import InputError, check_choice, whole_number
from qsurv_jax.image_input import ImageInput, image_names
from qsurv_jax.inference import input_blocks, member_pieces
from qsurv_jax.methods import METHODS, Method
from qsurv_jax.model import Model
from qsurv_jax.networks import load_resnet18
from qsurv_jax.networks.network import describe
from qsurv_jax.outcome import Outcome
from qsurv_jax.presets import choose_settings
from qsurv_jax.settings import SETTING_NAMES, Settings
from qsurv_jax.storage import digest
from qsurv_jax.training.run import ImageStream, Member, Run, Trained

FOLDS = 5
FROZEN_FEATURES = 512


@dataclass(frozen=True)
class Options:
    """The keywords of `fit` that are neither `Settings` nor the outcome's columns."""

    frame: Any = None
    validation: Any = None
    features: Any = None
    categorical: Any = ()
    preset: str = "default"
    seed: int = 0
    backbone: Any = None
    image: Any = None
    image_size: int | None = None
    image_reader: Any = None
    pretrained: Any = None
    frozen: bool = False
    data_parallel: bool | str | None = None
    checkpoint: Any = None

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, 0, 2**32 - 1)
        check_choice("data_parallel", self.data_parallel, (None, False, True, "hosts"))
        for name in ("image_size", "image_reader", "pretrained", "frozen"):
            if getattr(self, name) and self.image is None:
                raise InputError(f"`{name}` is for images. Name their column with `image=` / `--image`.")
        if self.features is not None:
            object.__setattr__(
                self, "features", [self.features] if isinstance(self.features, str) else list(self.features)
            )
        if self.pretrained and self.backbone:
            raise InputError("`pretrained` loads ResNet-18's weights, so it cannot go with `backbone`.")


OPTION_NAMES = tuple(field.name for field in fields(Options))
KEYWORDS = (*OPTION_NAMES, *OUTCOME_KEYWORDS, *SETTING_NAMES)


class Preparation:
    """One call of `fit`, checked and encoded. `run` is what to train, and `model` takes the result."""

    def __init__(self, keywords: dict[str, Any]) -> None:
        for name in keywords:
            check_choice("keyword", name, KEYWORDS)
        options = Options(**{name: keywords[name] for name in OPTION_NAMES if name in keywords})
        cohort = Cohort.read(options.frame, outcome_columns(keywords), options.validation)
        outcome, learned_images = cohort.outcome, options.image is not None and not options.frozen
        given = {name: keywords[name] for name in SETTING_NAMES if name in keywords}
        covariates = cohort.features(options.features, options.image)
        size = {"rows": len(outcome), "columns": len(covariates) + FROZEN_FEATURES * options.frozen}
        settings = choose_settings(options.preset, given, **size, images=learned_images)
        method = build_method(settings, cohort.causes)
        _check_support(settings.method, method, cohort)

        encoder = cohort.encoder(covariates, options.categorical, settings.scaling)
        x = np.concatenate([encoder.transform(frame) for frame in cohort.frames])
        images, keys, backbone = None, None, options.backbone
        if options.image is not None:
            images = ImageInput.survey(
                cohort.frames[0], options.image, options.image_size, options.image_reader
            )
            keys = np.concatenate([images.keys(frame) for frame in cohort.frames])
        names = None if keys is None else image_names(keys)
        hashes = fingerprints(x, outcome, names)
        if images is not None and keys is not None and options.frozen:
            rows = len(cohort.frames[0])
            images, features = images.freeze(keys, rows, backbone, options.pretrained, options.seed)
            x, backbone = np.hstack([features, x]), None

        # One order whatever the table's, so that shuffling its rows or changing the unit changes nothing.
        max_time = float(outcome.time.max())
        scaled = scaled_outcome(outcome, max_time)
        direction = np.random.default_rng(0).standard_normal((x.shape[1],), np.float32)
        projection = np.einsum("ij,j->i", x, direction)  # Unlike BLAS, it rounds a row the same anywhere.
        ties = [] if names is None else [np.array(names)]
        order = np.lexsort((*ties, scaled.weight, scaled.entry, projection, scaled.event, scaled.time))
        x, scaled, self._keys = x[order], scaled[order], np.zeros(0) if keys is None else keys[order]

        stream, pretrained = None, {}
        if images is not None and learned_images:
            shape = images.size, images.size, images.channels
            stream = ImageStream(partial(images.batches, self._keys, settings.jitter), shape)
            if options.pretrained is not None:
                weights = load_resnet18(options.pretrained, images.channels)
                pretrained = {name: {"backbone": {"images": part}} for name, part in weights.items()}
        held_out = None if options.validation is None else order >= len(cohort.frames[0])
        self.run = Run(
            build_network(settings, method, backbone, images=learned_images),
            method,
            settings,
            x,
            scaled,
            _float32(method.constants(scaled)),
            _members(scaled, held_out, settings.ensemble, options.seed, method),
            stream,
            pretrained,
            learned_images if options.data_parallel is None else options.data_parallel,
        )
        if options.checkpoint is not None:
            folder = Path(options.checkpoint).expanduser()
            self.run = replace(self.run, checkpoint=folder, fingerprint=self._fingerprint(options.backbone))
        parts = cohort.columns, encoder, cohort.follow_up, max_time, settings
        self._untrained = Model(*parts, (), images, options.backbone, np.unique(hashes), cohort.reading)

    def model(self, results: list[Trained]) -> Model:
        return replace(self._untrained, _members=tuple(map(self._member, results)))

    def _member(self, trained: Trained) -> dict[str, Any]:
        run, images = self.run, self._untrained._images if self.run.images else None
        member = {"variables": trained.variables, "constants": run.constants}

        def masses() -> Any:
            on_device = jax.device_put(member)
            for block, rows in input_blocks(run.x, images, self._keys):
                yield np.asarray(member_pieces(run.network, run.method, on_device, block).mass).T[:rows]

        constants = _float32(run.method.calibrate(run.constants, run.outcome, masses()))
        return member | {"constants": constants, "history": trained.history, "best_epoch": trained.best_epoch}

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
