"""The loop of `embed`: threads read ahead, the encoder takes a batch at a time, and the store keeps each."""

import contextvars
import os
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax.images.scans import Pixels
from qsurv_jax.io.embedding.encoder import Encoder, Vectors
from qsurv_jax.io.embedding.items import NO_FAULT_OF_THE_IMAGE, Item, Items, Source, files_key, pixels_key
from qsurv_jax.io.embedding.store import Embedded, Findings, Store

MAX_THREADS = 8
"""Each thread may hold a whole scan."""


class Prepared(NamedTuple):
    """An image that is ready for the encoder, and its key in the store."""

    key: bytes
    pixels: Pixels
    findings: Findings


Loaded = Embedded | Prepared | Exception


def embed_items(
    items: Items, source: Source, encoder: Encoder, cache: Path | None, *, progress: bool
) -> Vectors:
    """Every image's vector, as (images, width).

    An image that fails does not stop the others, whose vectors are stored, so one error names all faults.
    With no store their work would be lost, and the first fault ends the call.
    """
    store = Store(cache, repr([encoder.identity, encoder.preprocess, source.rendering]))
    results = _Results(len(items.images))
    batch: dict[int, Prepared] = {}
    loaded = _read_ahead(partial(_load, source, encoder, store), items.images, encoder.batch_size)
    bar = tqdm(loaded, "embedding", len(items.images), leave=False, disable=not progress, unit="image")
    try:
        with closing(loaded), bar:
            for position, each in enumerate(bar):
                if isinstance(each, Prepared):
                    batch[position] = each
                else:
                    results.add(position, each)
                if batch and (len(batch) == encoder.batch_size or position == len(items.images) - 1):
                    store.add(_encode(encoder, batch, results))
                    batch = {}
                if results.errors and store.folder is None:
                    raise items.refusal(results.errors, "The rest were not tried. Mend it, or leave it out.")
    finally:
        store.save()
    if results.errors:
        advice = "Mend them or leave them out, and call again: the others' vectors are stored."
        raise items.refusal(results.errors, advice)
    _warn_of_findings(items, results.findings)
    return results.vectors


class _Results:
    """Each image's vector and findings, or else its error, by position."""

    def __init__(self, count: int) -> None:
        self.vectors = np.empty((count, 0), np.float32)
        self.findings = [Findings()] * count
        self.errors: dict[int, Exception] = {}

    def add(self, position: int, result: Embedded | Exception) -> None:
        if isinstance(result, Exception):
            # A traceback may hold a whole scan, and only the first is shown.
            self.errors[position] = result.with_traceback(None) if self.errors else result
            return
        if not self.vectors.size:
            self.vectors = np.empty((len(self.vectors), len(result.vector)), np.float32)
        if len(result.vector) != self.vectors.shape[1]:
            raise InputError(
                f"The encoder gave vectors of width {self.vectors.shape[1]}, and then {len(result.vector)}. "
                "It must give one width."
            )
        self.vectors[position] = result.vector
        self.findings[position] = result.findings


def _load(source: Source, encoder: Encoder, store: Store, item: Item) -> Loaded:
    """An image's stored vector, or else the image ready for the encoder, or else its error."""
    try:
        key = files_key(item) if source.reader is None else None
        if key is not None and (stored := store.get(key)):
            return stored
        pixels, findings = source.read(item)
        key = key or pixels_key(pixels)
        return store.get(key) or Prepared(key, encoder.preprocess(pixels), findings)
    except NO_FAULT_OF_THE_IMAGE:
        raise
    except InputError as error:
        return InputError(str(error))  # Without its cause, which may hold a scan.
    except Exception as error:
        return error


def _read_ahead(
    load: Callable[[Item], Loaded], items: Iterable[Item], ahead: int
) -> Generator[Loaded, None, None]:
    """The items, loaded by threads, in order. Beyond one for each thread, at most `ahead` are waiting."""
    threads = min(os.cpu_count() or 1, MAX_THREADS)
    pool = ThreadPoolExecutor(threads)
    waiting: deque[Future[Loaded]] = deque()
    try:
        for item in items:
            # In a copy of the context, so that the caller's `collect` reaches the threads.
            waiting.append(pool.submit(contextvars.copy_context().run, load, item))
            if len(waiting) > ahead + threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _encode(encoder: Encoder, batch: dict[int, Prepared], results: _Results) -> dict[bytes, Embedded]:
    """Add a batch's vectors to the results, and return the finite ones by their keys."""
    vectors = encoder(np.stack([each.pixels for each in batch.values()]))
    finite = {}
    for (position, image), vector in zip(batch.items(), vectors, strict=True):
        if np.isfinite(vector).all():
            finite[image.key] = Embedded(vector, image.findings)
            results.add(position, finite[image.key])
        else:
            results.add(position, InputError("The encoder gave it values that are NaN or infinite."))
    return finite


def _warn_of_findings(items: Items, findings: Sequence[Findings]) -> None:
    """Warn of rows with only blank images, of doubtful masks, and of CT scans that get different windows."""
    rows = items.rows(np.arange(len(findings)))
    blank = np.setdiff1d(rows, rows[[not each.is_blank for each in findings]])
    if len(blank):
        finding = f"The images of rows {first_few(items.index[blank])} are blank."
        Diagnostic("blank-image", finding, "Check the files and any `window`.").warn()
    empty = np.unique(rows[[each.empty_mask for each in findings]])
    if len(empty):
        finding = f"The masks of rows {first_few(items.index[empty])} outline nothing"
        Diagnostic("empty-mask", f"{finding}, so the whole middle slice is read.").warn()
    if any(each.several_labels for each in findings):
        finding = "The masks have several labels, and all are taken as tumour."
        Diagnostic("several-mask-labels", finding, "Name those that are with `mask_labels=`.").warn()
    windows = Counter(each.ct_window or "not seen to be CT" for each in findings).most_common()
    if len(windows) > 1:
        listed = first_few([f"{window} ({count:,})" for window, count in windows])
        finding = f"The CT scans get different windows by default, so one tissue has several greys: {listed}."
        Diagnostic("mixed-ct-windows", finding, "Choose one for all with `window=`.").warn()
