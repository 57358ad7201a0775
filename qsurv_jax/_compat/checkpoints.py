"""A fit that resumes an earlier release's checkpoints goes on under that release's rules."""

from typing import NamedTuple


class Rules(NamedTuple):
    """How a fit is made. The defaults are today's.

    Attributes:
        version: Of the checkpoints that it writes.
        default_preset: What `preset="default"` means.
        groups_repeated_rows: Whether rows that seem to be one subject's stay together in a split.
        splits_counts: Whether a row with a frequency weight becomes a row for each subject.
        anchors_own_backbone: Whether a table under a user's backbone has an anchor.
        unwraps_nnx: Whether an NNX module in Flax's Linen wrapper is taken out of it.
        probes_code: Whether a user's code is known by what it computes, or else by its names and settings.
        first_image_rules: Whether images are read as the first release read them.
        mends_times: Whether noise in times is removed, completed units and the grids of recurrent events are
            looked for, and a user's method is spared times of zero.
        checks_copies: Whether rows that seem to be copies are cleared by their events or their identifiers.
        has_blocks: Whether each input, and each group of columns, has a prior variance of its own.
        levels_tail: Whether the default model's hazard may level off where nobody like a subject is at risk.
        searches_by_input: Whether a search is centred on its inputs' defaults, or else on those of images.
    """

    version: int = 4
    default_preset: str = "default"
    groups_repeated_rows: bool = True
    splits_counts: bool = True
    anchors_own_backbone: bool = True
    unwraps_nnx: bool = True
    probes_code: bool = True
    first_image_rules: bool = False
    mends_times: bool = True
    checks_copies: bool = True
    has_blocks: bool = True
    levels_tail: bool = True
    searches_by_input: bool = True


# Each version is the one after it, less what that one brought.
_THIRD = Rules(version=3, has_blocks=False, levels_tail=False, searches_by_input=False)
_SECOND = _THIRD._replace(
    version=2, anchors_own_backbone=False, probes_code=False, mends_times=False, checks_copies=False
)
_FIRST = _SECOND._replace(
    version=1,
    default_preset="default-0.1",
    groups_repeated_rows=False,
    splits_counts=False,
    unwraps_nnx=False,
    first_image_rules=True,
)
EARLIER_RULES = {rules.version: rules for rules in (_FIRST, _SECOND, _THIRD)}


def rules_for(version: int | None) -> Rules:
    """The rules of a fit that finds checkpoints of this version, or none."""
    return EARLIER_RULES.get(version or 0, Rules())
