"""Tables in, fitted models out."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import jax
import pandas as pd

from qsurv_jax.fitting.preparation import Preparation
from qsurv_jax.models.neural import Model
from qsurv_jax.training.loop import train

HELD_VALUES = 2**27


def fit(
    frame: pd.DataFrame,
    time: Hashable = "time",
    event: Hashable = "event",
    *,
    method: str = "qsurv",
    features: Iterable[Hashable] | None = None,
    validation: pd.DataFrame | None = None,
    preset: str = "default",
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> Model:
    """Fit a survival model to a table.

    Args:
        frame: A row for each subject, or for each start/stop interval.
        time: The column of follow-up times, in any unit; the model answers in the same one.
        event: The column that is 1, true or yes for an event, and 0, false or no if censored.
        method: `qsurv`, `coxcc`, `coxtime`, `deephit`, `nnet`, `mdn`, `desurv` or `soden`.
        features: The covariate columns; by default all the others.
        validation: Rows that choose the best epoch; by default a stratified 20%, another for each member.
        preset: `default`; the paper's `paper` and `paper-simulation`; or the first release's `default-0.1`.
        seed: The same seed gives the same model.
        progress: Whether to show a progress bar, on standard error.

    Keyword Args:
        hidden, rank, nodes, epochs, ensemble, ...: Any of `Settings`, in place of the preset's.
        categorical: Columns of numbers that are codes.
        event_value, censored_value: The values that mean the event and censoring, for other codings.
        start, date_format: The column of start dates, when `time` holds end dates; their `strptime` format.
        entry: The column of delayed-entry times, or of row starts.
        subject: The column that says whose row it is. Splits keep a subject's rows together.
        weight: The column of case weights.
        weighting: Whether those are `counts` of subjects, the default if they can be, or `sampling` weights.
        causes: The values of `event` that are competing causes.
        image: The column of image paths.
        image_size: The side in pixels; by default the images' own, up to 224.
        image_reader: Reads an image from a cell of that column, in place of `qs.images.read_image`.
        pretrained: A torchvision or timm safetensors file of ResNet-18's weights.
        frozen: Whether to fix the image backbone, and embed each image just once.
        backbone: A Flax module in place of the MLP or ResNet-18; see `networks.Network`.
        checkpoint: A folder for training's state. The same call resumes from it, to the same result.
        data_parallel: True spreads each batch over the local devices, as is the default for images;
            `"hosts"` spreads it over those of every host.

    >>> import qsurv_jax as qs
    >>> cohort = qs.simulate("weibull", 300)
    >>> model = qs.fit(cohort, time="time", event="event", epochs=5, progress=False)
    >>> model.survival(cohort[:2], [1, 5, 10]).shape
    (2, 3)
    """
    named = {"frame": frame, "time": time, "event": event, "method": method, "features": features}
    rest = {"validation": validation, "preset": preset, "seed": seed}
    return fit_many([named | rest | options], progress=progress)[0]


def fit_many(calls: Iterable[Mapping[str, Any]], *, progress: bool = True) -> list[Model]:
    """The models of several calls of `fit`, trained side by side on the local devices.

    Fits of one shape share a compiled program, whatever their data, seed, rates and epochs.

    Args:
        calls: The keywords of each call, `frame` among them.
        progress: Whether to show one progress bar for all.
    """
    models: list[Model] = []
    with jax.enable_x64(False):  # Networks train in 32 bits, whatever the user's own JAX code does.
        for preparations in _within_memory(calls):
            results = train([preparation.run for preparation in preparations], progress=progress)
            models += [each.model(result) for each, result in zip(preparations, results, strict=True)]
    return models


def _within_memory(calls: Iterable[Mapping[str, Any]]) -> Iterator[list[Preparation]]:
    """Prepared calls, as many at a time as memory allows, for each holds its own encoded table."""
    held: list[Preparation] = []
    for call in calls:
        held.append(Preparation(dict(call)))
        if sum(each.run.x.size + 16 * len(each.run.x) for each in held) > HELD_VALUES:
            yield held
            held = []
    if held:
        yield held
