"""Checkpoints: each member's state on disk, and the checks that only the same fit resumes from it."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np
from flax import serialization, traverse_util
from jax.experimental import multihost_utils
from jaxtyping import PyTree
from numpy.typing import NDArray

from qsurv_jax._base import buckets
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, TrainingWarning, first_few
from qsurv_jax._base.storage import Tree, digest, read_bundle, stored_version, write_bundle
from qsurv_jax._compat.checkpoints import Rules
from qsurv_jax._compat.own_code import backbone_description, earlier_differences, holds_own_function
from qsurv_jax.core.blocks import Inputs
from qsurv_jax.training.architecture import is_built_in
from qsurv_jax.training.descriptions import changed_settings, describe
from qsurv_jax.training.own_code import Evidence, OwnCode
from qsurv_jax.training.probes import ProbeRows, environment, training_probes
from qsurv_jax.training.run import Checkpointing, Run
from qsurv_jax.training.settings import Settings
from qsurv_jax.training.step import State

KIND = "checkpoint"
VERSION = 4
"""The newest that can be read. A checkpoint's version also says which release's defaults its fit follows."""
HEADER = re.compile(rf"(trial-[^/]+/)?member-[^/]+/epoch-[^/]+/{KIND}\.json")
EPOCH = re.compile(r"epoch-\d{9}")
History = NDArray[np.float32]


def stored_checkpoint_version(folder: str | os.PathLike[str] | None) -> int | None:
    """The oldest version among the checkpoints of a fit, or of a search's trials; None if there are none."""
    if folder is None:
        return None
    names = (name for depth in (3, 4) for name in buckets.files_in(folder, depth))
    headers = (Path(str(folder)) / name for name in names if HEADER.fullmatch(name))
    versions = (stored_version(header.parent, KIND) for header in headers)
    return min((version for version in versions if isinstance(version, int)), default=None)


def is_of_first_release(folder: str | os.PathLike[str] | None) -> bool:
    """Whether a folder has checkpoints of version 1."""
    return stored_checkpoint_version(folder) == 1


class Checkpoints:
    """The latest two checkpoints of one member.

    Args:
        shared: Whether several hosts train the member. The first then writes for all.
    """

    def __init__(self, fit: Checkpointing, member: int, *, shared: bool) -> None:
        self._fit = fit
        self._folder = fit.folder / f"member-{member}"
        self._shared = shared
        self._damaged: list[Path] = []
        buckets.check_writable(self._folder)

    def write(self, state: State, history: History) -> None:
        """Add a checkpoint, and remove all others but the latest undamaged one."""
        if self._shared and jax.process_index() > 0:
            return
        while self._damaged:
            buckets.remove(self._damaged.pop())
        stale = self._saved()[:-1]
        write_bundle(
            self._folder / f"epoch-{len(history) - 1:09d}",
            KIND,
            self._fit.version,
            {"fingerprint": self._fit.fingerprint, "code": self._fit.code},
            {"state": serialization.to_state_dict(state), "history": history},
        )
        for path in stale:
            buckets.remove(path)

    def restore(self, state: State, history: History) -> tuple[State, History]:
        """The state and history of the latest checkpoint, or those given if there is none."""
        if self._shared:
            multihost_utils.sync_global_devices("checkpoint")
        if saved := self._saved():
            state, history = self._resume(*self._latest_undamaged(saved), state)
        where = buckets.as_text(self._fit.folder)
        # Hosts that started from different epochs would wait for each other for ever.
        if self._shared and len(np.unique(multihost_utils.process_allgather(np.int32(state.epoch)))) > 1:
            raise InputError(f"The hosts see different checkpoints in {where}. Use a shared folder.")
        return state, history

    def _saved(self) -> list[Path]:
        names = {name.partition("/")[0] for depth in (2, 3) for name in buckets.files_in(self._folder, depth)}
        return [self._folder / name for name in sorted(filter(EPOCH.fullmatch, names))]

    def _latest_undamaged(self, saved: list[Path]) -> tuple[Tree, Tree]:
        *earlier, latest = saved
        try:
            return read_bundle(buckets.as_text(latest), KIND, VERSION)
        except InputError as error:
            if not earlier or (stored_version(latest, KIND) or 0) > VERSION:
                raise
            finding = f"{error} The fit resumes from {earlier[-1].name}."
            Diagnostic("damaged-checkpoint", finding, category=TrainingWarning).warn()
        self._damaged.append(latest)
        return self._latest_undamaged(earlier)

    def _resume(self, details: Tree, arrays: Tree, fresh: State) -> tuple[State, History]:
        if details["fingerprint"] != self._fit.fingerprint:
            raise _refusal(self._fit.folder)
        # Parts of the state that hold no arrays are not stored, so the fresh state supplies the structure.
        parts = traverse_util.flatten_dict(serialization.to_state_dict(fresh), keep_empty_nodes=True)
        stored = traverse_util.flatten_dict(arrays["state"])
        if any(path not in parts or np.shape(parts[path]) != leaf.shape for path, leaf in stored.items()):
            raise _refusal(self._fit.folder, ["its weights or its optimizer's state have other shapes"])
        restored = traverse_util.unflatten_dict(parts | stored)
        return serialization.from_state_dict(fresh, restored), arrays["history"]


# Telling one fit from another


def checkpointing_of(
    run: Run, code: OwnCode, inputs: Inputs | None, path: str | os.PathLike[str], rules: Rules
) -> Checkpointing:
    """Where a run stores its state, and what identifies it. Checkpoints of other code are refused here."""
    folder = Path(path).expanduser()
    fit = Checkpointing(folder, _fingerprint(run, code, inputs, rules), {}, rules.version)
    if not (code.predicts or code.reader is not None or run.optimizer is not None):
        return fit
    stored = _latest_details(folder)
    if rules.probes_code:
        return fit._replace(code=_checked_evidence(fit, stored, run, code, inputs))
    return _under_earlier_rules(fit, stored, run, code, run.example() if inputs is None else inputs.zeros(2))


def _fingerprint(run: Run, code: OwnCode, inputs: Inputs | None, rules: Rules) -> str:
    """A digest of the data and the settings.

    Whatever a later release adds to it must leave it as it was for fits that do not use the addition.
    """
    settings = {name: value for name, value in vars(run.settings).items() if value != getattr(Settings, name)}
    backbone: object = code.outline
    optimizer: object = describe(optimizer=run.optimizer, with_names=True)
    if rules.probes_code:  # The names in a user's code are free to change.
        backbone = code.backbone is not None
        optimizer = run.optimizer is not None
        if code.own_method:
            settings["method"] = "own"
    additions = {
        "method": code.method_given and is_built_in(run.method) and repr(run.method),
        "optimizer": optimizer,
        "head_only": run.head_only,
        "inputs": inputs is not None and inputs.choices(),
        "reader": rules.probes_code and code.reader is not None,
    }
    details = [
        settings,
        [member.seed for member in run.members],
        [] if inputs is None else list(inputs.names),
    ]
    details += [[name, value] for name, value in additions.items() if value]
    shapes = run.stream and [leaf.shape[1:] for leaf in jax.tree.leaves(run.stream.example)]
    shape = shapes[0] if shapes and len(shapes) == 1 else shapes
    arrays = {"x": run.x, "validation": run.members[0].validation, **vars(run.outcome)}
    start = jax.tree.map(np.asarray, traverse_util.flatten_dict(run.members[0].start, sep="/"))
    return digest([details, (shape, backbone)], arrays | start)


def _checked_evidence(
    fit: Checkpointing, stored: Tree | None, run: Run, code: OwnCode, inputs: Inputs | None
) -> Tree:
    """What identifies the user's code, as JSON data. It must match any `stored` checkpoint's."""
    settings = code.settings | describe(optimizer=run.optimizer)
    if stored is not None and stored["fingerprint"] != fit.fingerprint:
        earlier = stored.get("code", {}).get("evidence", {}).get("settings", {})
        raise _refusal(fit.folder, changed_settings(earlier, settings))

    rows = ProbeRows.of(run.x, None if run.stream is None else inputs)
    if stored is not None:  # A reader that draws at random gives other values each time.
        rows = rows._replace(input_values=stored["code"]["input_values"])
    # A frozen backbone's features are part of the data, and so of the fingerprint.
    backbone = None if inputs is not None and run.stream is None else code.backbone
    results = training_probes(run, backbone, rows, own_method=code.own_method)
    if stored is None:
        evidence = Evidence(settings, results, code.probe_reader(), environment())
        return {"evidence": evidence.to_json(), "input_values": rows.input_values}

    verdict = Evidence.from_json(stored["code"]["evidence"]).judge(
        settings, results, code.reader, resuming=True
    )
    if verdict.refusals:
        raise _refusal(fit.folder, verdict.refusals)
    verdict.warn_of_remarks(f"The checkpoint in {buckets.as_text(fit.folder)}")
    return stored["code"]


def _under_earlier_rules(
    fit: Checkpointing, stored: Tree | None, run: Run, code: OwnCode, example: PyTree
) -> Checkpointing:
    """The checkpointing of a fit that an earlier release began, whose code is checked as it was then."""
    if stored is None:
        probe = {} if code.backbone is None else backbone_description(code.backbone, example)
        return fit._replace(code=code.settings | probe)
    description = stored.get("code", {})
    names = describe(reader=code.reader, method=run.method if code.own_method else None, with_names=True)
    if changes := earlier_differences(description, names | code.settings, code.backbone, example):
        raise _refusal(fit.folder, changes)
    if not holds_own_function(run.optimizer):
        return fit._replace(code=description)
    Diagnostic(
        "unverified-checkpoint",
        f"The checkpoint in {buckets.as_text(fit.folder)} is of an earlier release, and its optimizer holds "
        "a function of your own, so its data, settings and optimizer cannot be verified.",
        "The fit resumes. If any of them has changed, give another folder.",
        TrainingWarning,
    ).warn()
    return fit._replace(code=description, fingerprint=stored["fingerprint"])


def _latest_details(folder: Path) -> Tree | None:
    """The details of an undamaged checkpoint of any member; None if there is none."""
    for name in sorted(filter(HEADER.fullmatch, buckets.files_in(folder, 3)), reverse=True):
        with suppress(InputError):  # `Checkpoints.restore` reports it.
            return read_bundle(buckets.as_text((folder / name).parent), KIND, VERSION, with_arrays=False)[0]
    return None


def _refusal(folder: Path, changes: Sequence[str] = ()) -> InputError:
    reason = f", or other code: {first_few(changes, 3)}" if changes else ""
    return InputError(
        f"The checkpoint in {buckets.as_text(folder)} is of a fit with other data or settings{reason}.",
        "Use the same ones to resume it, or give another folder. To train further, use `init=`.",
    )
