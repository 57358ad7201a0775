"""What the model has learnt: its hazard ratios, what it leans on, and one subject explained."""

from functools import partial

from matplotlib.axes import Axes

from qsurv_jax._base.errors import InputError
from qsurv_jax.analysis import effects, probing
from qsurv_jax.report import plots
from qsurv_jax.report.blocks import Drawing, Panel, Section
from qsurv_jax.report.plots.effects import draw_importance, ranked
from qsurv_jax.report.sections.ratios import hazard_ratios
from qsurv_jax.report.sections.subject import one_subject
from qsurv_jax.report.study import Study


def learnt(study: Study) -> Section:
    model, frame, causes = study.model, study.rows.frame, study.drawn_causes
    kept = probing.remember(model, frame) if study.refitted else study.pooled.models[0]
    panels, more, order = [], [], study.covariates
    if model.features:
        try:
            tables = [
                effects.importance(model, frame, cause=cause.label, seed=study.seed) for cause in causes
            ]
        except InputError as error:
            panels.append(Panel("Hazard ratios", f"Not shown. {error}"))
        else:
            moving = [
                [name for name, values in ranked(each).items() if values.max() > 1e-6] for each in tables
            ]
            table, curves = hazard_ratios(study, moving)
            panels.append(table)
            more += [curves] * bool(curves.figures)
            order = list(ranked(tables[0]).columns)
            figures = [
                Drawing.of(
                    f"importance{cause.suffix}",
                    partial(draw_importance, model, each, cause.label, study.unit, default_times=True),
                )
                for each, cause in zip(tables, causes, strict=True)
            ]
            reading = (
                "How far the log hazard moves when a row takes this covariate's value from another row. "
                "Under proportional hazards with linear effects, every line would be flat."
            )
            more.append(Panel("Importance over time", reading + study.undrawn, figures))

    def draw_clusters(ax: Axes) -> Axes:
        plots.hazard_clusters(kept, frame, seed=study.seed, ax=ax)
        ax.set_xlabel(study.unit.label + ", log scale" * (ax.get_xscale() == "log"))
        return ax

    reading = (
        "K-means groups the rows by their predicted hazard curves, and each line is a cluster's mean. A peak "
        "shows when risk is concentrated. Up to 400 rows' ends are marked."
    )
    more.append(Panel("Hazard clusters", reading, [Drawing.of("hazard-clusters", draw_clusters)]))
    title = "What the model learnt" + " from all rows" * study.refitted
    return Section("learnt", title, panels + one_subject(study, kept, order), {"Effects over time": more})
