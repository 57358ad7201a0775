"""Keywords that the user gave, and that nothing in the fit reads.

Each setting declares what it `needs`. Whether a fit has that is read off the method and the network that were
built, so a new method or head is covered by its fields alone.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import flax.linen as nn

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import TrainingWarning
from qsurv_jax.core.method import Method
from qsurv_jax.methods import Anchored
from qsurv_jax.networks import Network
from qsurv_jax.networks.backbones import takes_dropout
from qsurv_jax.networks.heads import ConcatHead, TimeHead, TimeInputHead
from qsurv_jax.training.architecture import field_values, name_of
from qsurv_jax.training.settings import DECLARATIONS, SETTING_NAMES, Needs, Settings

IMPLIED = "_implied"
"""The entry of a call that names those of its keywords which the library filled in, as a search does."""
KEYWORD_CODES = ("unused-keyword", "frozen-without-weights", "sown-loss")
"""The diagnostics that are about a call, whatever its rows and drawn settings."""


def given_names(keywords: Mapping[str, Any]) -> set[str]:
    """The keywords of a call that are the user's own."""
    return keywords.keys() - {IMPLIED, *keywords.get(IMPLIED, ())}


def unused_keyword(name: str, reason: str, advice: str = "Leave it out.") -> Diagnostic:
    """The finding that a keyword is not used. `reason` is a clause that follows "because"."""
    finding = f"`{name}=` / `--{name.replace('_', '-')}` is not used, because {reason}."
    return Diagnostic("unused-keyword", finding, advice, TrainingWarning)


def warn_of_unused(calls: Iterable[tuple[Collection[str], Mapping[str, Diagnostic]]]) -> None:
    """Warn once of each keyword that is unused in all the calls which were given it.

    Args:
        calls: For each, the names of the user's keywords, and a finding for each of them that is unused.
    """
    used: set[str] = set()
    findings: dict[str, Diagnostic] = {}
    for given, unused in calls:
        used |= set(given) - unused.keys()
        for name, finding in unused.items():
            findings.setdefault(name, finding)
    for name, finding in findings.items():
        if name not in used:
            finding.warn()


def warn_of_no_network(keywords: Mapping[str, Any], reason: str) -> None:
    """Warn of each keyword that is only about training, in a call that trains no network."""
    for name in (*SETTING_NAMES, "preset", "optimizer", "callback", "checkpoint", "data_parallel", "devices"):
        if name in given_names(keywords) and keywords[name] is not None:
            unused_keyword(name, reason).warn()


@dataclass(frozen=True)
class BuiltModel:
    """What a fit is made of.

    Attributes:
        own_backbone: The user's, if it is part of the network.
        streamed: Whether the network reads images or other arrays.
        augmented: Whether those are images.
        has_covariates: Whether there are any.
        head_only: Whether the backbone is held fixed.
    """

    settings: Settings
    method: Method
    network: Network
    own_backbone: nn.Module | None
    streamed: bool
    augmented: bool
    has_covariates: bool
    head_only: bool

    def unused(self, given: Collection[str]) -> dict[str, Diagnostic]:
        """A finding for each of the given settings that nothing reads."""
        findings: dict[str, Diagnostic] = {}
        if all(declared.name in given for declared in DECLARATIONS):
            return findings  # As in `**vars(model.settings)`, which repeats a fit.
        for declared in DECLARATIONS:
            # To switch off what the model lacks anyway is to get what one asked for.
            is_off = getattr(self.settings, declared.name) in (0, None, (), "none")
            if declared.name in given and declared.needs is not None and not is_off:
                reason = self._lack_of(declared.needs, declared.name)
                if reason:
                    findings[declared.name] = unused_keyword(declared.name, reason)
        return findings

    def _lack_of(self, needs: Needs, name: str) -> str | None:
        """The reason that the model lacks what this setting needs; None if it has it."""
        match needs:
            case Needs.ANCHOR:
                return None if isinstance(self.method, Anchored) else f"{self._method_name} has no anchor"
            case Needs.METHOD_FIELD:
                return self._lack_of_method_field(name)
            case Needs.TIME_HEAD:
                return self._lack_of_time_head()
            case Needs.HEAD_FIELD:
                return self._lack_of_time_head() or self._lack_of_head_field(name)
            case Needs.TIME_LAYER:
                return self._lack_of_time_head() or self._lack_of_time_layer()
            case Needs.TIME_NETWORK:
                return self._lack_of_time_head() or self._lack_of_time_layer() or self._lack_of_time_network()
            case Needs.COVARIATES:
                return None if self.has_covariates else "there are no covariates"
            case Needs.MLP:
                return self._lack_of_mlp(name)
            case Needs.MLP_LAYERS:
                return self._lack_of_mlp(name) or self._lack_of_layers()
            case Needs.MLP_ALONE:
                return (
                    "a backbone is trained on images or inputs" if self.streamed else self._lack_of_mlp(name)
                )
            case Needs.BACKBONE_LAYERS:
                return self._lack_of_layers()
            case Needs.TRAINED_UNITS:
                return self._lack_of_trained_units()
            case Needs.TRAINED_IMAGES:
                return None if self.streamed and self.augmented else "no backbone is trained on images"

    @property
    def _method_name(self) -> str:
        return f"the method {name_of(self.method)!r}"

    def _lack_of_method_field(self, name: str) -> str | None:
        values = field_values(self.method)
        if name not in values:
            return f"{self._method_name} has no such setting"
        if values[name] != getattr(self.settings, name):
            holder = "a model with an anchor" if isinstance(self.method, Anchored) else self._method_name
            return f"{holder} has `{name}={values[name]!r}`"
        return None

    def _lack_of_time_head(self) -> str | None:
        if isinstance(self.network.head, TimeHead):
            return None
        return f"the network of {self._method_name} does not read time"

    def _lack_of_head_field(self, name: str) -> str | None:
        if any(each.name == name for each in fields(self.network.head)):
            return None
        return f"the {self.settings.conditioning!r} head has no such setting"

    def _lack_of_time_layer(self) -> str | None:
        if isinstance(self.network.head, TimeInputHead):
            return "with `conditioning='input'` the MLP itself reads time"
        cosines = getattr(self.network.head, "cosines", 0)
        return f"`cosines={cosines}` takes the place of the time network" if cosines else None

    def _lack_of_time_network(self) -> str | None:
        return "the 'concat' head has no time network" if isinstance(self.network.head, ConcatHead) else None

    def _lack_of_mlp(self, name: str) -> str | None:
        if self.streamed:
            return None if self.has_covariates else "there are no covariates for the MLP to read"
        if self.own_backbone is None:
            return None
        sizes_head = name == "hidden" and isinstance(self.network.head, TimeHead)
        return "your `backbone` replaces the MLP" + " (only the head takes its last width)" * sizes_head

    def _lack_of_layers(self) -> str | None:
        if self.settings.hidden or self.own_backbone is not None or self.streamed:
            return None
        return "the MLP has no `hidden` layers"

    def _lack_of_trained_units(self) -> str | None:
        if self.head_only:
            return "the backbone is `frozen`"
        if self.own_backbone is None or self.streamed or takes_dropout(self.own_backbone):
            return self._lack_of_layers()
        return "your `backbone` takes no argument `dropout`"
