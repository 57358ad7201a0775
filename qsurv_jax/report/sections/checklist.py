"""The TRIPOD+AI checklist: for each item, what the page gives, and what only the authors can.

The numbers are those of the statement's 27 items and their parts. The wording is ours.

References:
    Collins, Moons, Dhiman et al. (2024), BMJ 385:e078378, table 2.
"""

from typing import NamedTuple

from qsurv_jax.models.reference_model import Reference
from qsurv_jax.report.blocks import Cell, Panel, Table
from qsurv_jax.report.study import Study

SUMMARY = (
    "TRIPOD+AI also asks for much that no table holds, such as the data's source, who was eligible, how "
    "things were measured, the intended use, fairness, ethics, funding and patients' involvement. The "
    "checklist below goes through all 27 items."
)


class Item(NamedTuple):
    """One item or part of one: what the page has `given`, and what is `left` to the authors."""

    number: str
    topic: str
    given: str
    left: str


ITEMS = (
    Item("1", "Title", "", "Name the population and the outcome, and say if a model is developed or tested."),
    Item("2", "Abstract", "Verdict: the main figures.", "Write it, by the checklist for abstracts."),
    Item("3a", "Context", "", "The clinical setting, why a model is needed, and the models that exist."),
    Item("3b", "Intended use", "", "For whom it is, who will use it, and at what point in care."),
    Item("3c", "Inequalities", "", "Known differences in health between social and demographic groups."),
    Item("4", "Objectives", "", "The aims, and whether they are development, evaluation or both."),
    Item(
        "5a", "Data source", "", "Where each data set came from, why it was chosen, and whom it represents."
    ),
    Item("5b", "Dates", "", "When recruitment began and ended, and when follow-up closed."),
    Item("6a", "Setting", "", "The kind of care, and how many centres there are and where."),
    Item("6b", "Eligibility", "Participants: any filter on the table's rows.", "Who could enter the table."),
    Item("6c", "Care received", "", "Which treatments were given, and how the analysis deals with them."),
    Item(
        "7",
        "Data preparation",
        "Participants: how each column was prepared. Banners and warnings: what the checks found.",
        "Any earlier cleaning, and whether it was alike in all groups.",
    ),
    Item(
        "8a",
        "Outcome",
        "Participants: its coding. Verdict: the horizon.",
        "Its definition, why it was chosen, and how and when it was found, in every group.",
    ),
    Item("8b", "Outcome assessors", "", "If it takes judgement, who judged it."),
    Item("8c", "Outcome blinding", "", "Whether those who assessed it were blinded."),
    Item("9a", "Choice of predictors", "Participants: the columns used.", "Why these, and any screening."),
    Item(
        "9b", "Predictors", "Participants: their names and types.", "How and when measured, and any blinding."
    ),
    Item("9c", "Predictor assessors", "", "If any takes judgement, who judged it."),
    Item(
        "10",
        "Sample size",
        "Participants: subjects and events. A banner warns of too few events to validate.",
        "How the size came about, and why it is enough.",
    ),
    Item(
        "11",
        "Missing data",
        "Participants: how many values are missing. Methods: how they are handled.",
        "Why any data were left out beforehand.",
    ),
    Item("12a", "Use of the data", "Methods: which rows fitted the model, and which scored it.", ""),
    Item(
        "12b", "Form of predictors", "Participants: how each column was prepared.", "Any earlier transform."
    ),
    Item(
        "12c",
        "Model building",
        "Methods: the kind of model, its fitting and its validation.",
        "Why this kind, and any other models or settings that were tried.",
    ),
    Item("12d", "Clusters", "", "If there are several centres, how differences between them were handled."),
    Item(
        "12e", "Measures", "Methods, and the caption of each table and figure.", "Why they suit the purpose."
    ),
    Item("12f", "Updating", "", "How the model was recalibrated or refitted afterwards, if it was."),
    Item("12g", "Computing predictions", "Heading and foot: the software, its version and the command.", ""),
    Item(
        "13", "Class imbalance", "The fit does not rebalance events.", "Any sampling or weighting of yours."
    ),
    Item("14", "Fairness", "", "What was done to make the model fair, and why."),
    Item(
        "15",
        "Output",
        "Risks over time. The risk groups are by quantile, and only for display.",
        "Any threshold for action, and how it was chosen.",
    ),
    Item(
        "16", "Fitted and scored data", "", "How they differ in setting, eligibility, outcome or predictors."
    ),
    Item("17", "Ethics", "", "The committee that approved the study, and consent or its waiver."),
    Item("18a", "Funding", "", "Who paid, and what part they played."),
    Item("18b", "Conflicts of interest", "", "Those of every author."),
    Item("18c", "Protocol", "", "Where it is, or that there was none."),
    Item("18d", "Registration", "", "The register and number, or that there was none."),
    Item("18e", "Data sharing", "", "Whether and how others can get the data."),
    Item("18f", "Code sharing", "Foot: the command that makes this page.", "Where the rest of the code is."),
    Item("19", "Patients and public", "", "How they were involved, or that they were not."),
    Item(
        "20a",
        "Flow of participants",
        "Participants: subjects, events and follow-up.",
        "Who was lost before the table was made, best as a diagram.",
    ),
    Item(
        "20b",
        "Characteristics",
        "Participants: the covariates at baseline.",
        "The same by source and demographic group, with dates and treatments.",
    ),
    Item("20c", "Comparison of cohorts", "", "For a test on new data, both cohorts side by side."),
    Item("21", "Numbers analysed", "Participants, and the page's heading.", "The numbers in any tuning."),
    Item("22", "The full model", "", "Make the model available, and state the terms of its use."),
    Item("23a", "Performance", "Performance; Predicted against observed.", "Scores in the key subgroups."),
    Item("23b", "Variation across clusters", "", "If there are several centres, how performance varies."),
    Item("24", "Results of updating", "", "Any updated model, and how it performs."),
    Item("25", "Interpretation", "Verdict.", "What it means beside earlier studies, and for fairness."),
    Item(
        "26",
        "Limitations",
        "Banners and warnings: those that the table shows.",
        "The others, and their effect.",
    ),
    Item(
        "27a",
        "Poor or absent inputs",
        "Methods: how a missing value is handled, if the table has any.",
        "How users are to spot such inputs, and what they should do.",
    ),
    Item("27b", "Users", "", "What they must do, and what skill it takes."),
    Item("27c", "Next steps", "", "The research that wider use would need."),
)


def panel(study: Study) -> Panel:
    """The checklist, as this page answers it."""
    answered = _answered_here(study)
    rows = []
    for item in ITEMS:
        given, left = answered.get(item.number, (item.given, item.left))
        rows.append([Cell(item.number), Cell(item.topic), Cell(given), Cell(left)])
    header = list(map(Cell, ("Item", "Topic", "On this page", "Left to the authors")))
    caption = "The items are paraphrased. For their wording see Collins et al. (2024), BMJ 385:e078378."
    return Panel("", caption, tables=[Table("tripod-ai", header, rows, numeric=False)])


def _answered_here(study: Study) -> dict[str, tuple[str, str]]:
    """What is given and what is left, for the items that only some pages answer."""
    answered = {}
    if study.by_centre is not None:
        section = f"Validation by {study.by_centre.centres.noun}"
        answered["12d"] = (f"{section}: the design and the pooling.", "Any variation in the effects.")
        answered["23b"] = (f"{section}: each one's scores, and the variance between them.", "")
    if study.options.subgroups:
        answered["14"] = ("Performance: scores by subgroup.", "Why those groups, and what else was done.")
        answered["23a"] = ("Performance, with subgroups; Predicted against observed.", "")
    if not study.is_refit and len(study.rows.training) >= len(study.model.outcome):
        answered["20c"] = ("Participants: the fitted and the scored rows side by side.", "")
    if study.options.model_out is not None:
        answered["22"] = ("The model is saved with this page.", "Share it, and state the terms of its use.")
    if isinstance(study.model, Reference) and study.model.method in ("cox", "fine-gray"):
        answered["22"] = ("What the model learnt: the equation.", "State the terms of its use.")
    if study.model.schema.recalibration:
        answered["12f"] = ("Methods: the model was recalibrated.", "To which rows, and why.")
        answered["24"] = ("The scores are of the updated model.", "How far the update moved it.")
    return answered
