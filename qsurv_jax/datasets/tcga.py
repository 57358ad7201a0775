"""TCGA as the Mahmood Lab prepared it: PORPOISE's outcomes, omics and folds, and HIPT's slide embeddings."""

import re
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qsurv_jax._base.errors import InputError
from qsurv_jax.datasets.checks import HASHES, digest, reading, verified
from qsurv_jax.datasets.description import Dataset, Description
from qsurv_jax.datasets.formats import read_published
from qsurv_jax.datasets.sources import GITHUB, Original, download_those_that_exist, find, obtain

PORPOISE = f"{GITHUB}/mahmoodlab/PORPOISE/3390dc40e15995ba852d7a561faf0e996cf20501"
# Later commits hold pointers to Git LFS in place of the embeddings.
HIPT = f"{GITHUB}/mahmoodlab/HIPT/c22f0ecf40fe6bba965e7c79d48808d1cf6a66c8"
EMBEDDINGS = "3-Self-Supervised-Eval/embeddings_slide_lib/vit256mean_tcga_slide_embeddings"
CREDIT = (
    "The Cancer Genome Atlas, as prepared by the Mahmood Lab for HIPT (Chen et al., CVPR 2022), "
    "PORPOISE (Chen et al., Cancer Cell 2022) and MCAT (Chen et al., ICCV 2021)."
)
TERMS = (
    "Non-commercial academic use, as the source repositories state. HIPT is under Apache 2.0 with the "
    "Commons Clause, and PORPOISE and MCAT under GPL-3. No licence specific to the data is known."
)
CANCERS = {
    "blca": "bladder cancer",
    "brca": "breast cancer",
    "gbmlgg": "glioma",
    "hnsc": "head and neck cancer",
    "kirc": "clear cell kidney cancer",
    "luad": "lung adenocarcinoma",
    "skcm": "melanoma",
}
WITH_OMICS = ("blca", "gbmlgg", "luad")
FOLDS = 5
WIDTH = 192
INDEX = ["patient", "site", "subtype", "slides", "fold"]
OMICS = r"_(rnaseq|cnv|mut)$"

Slides = dict[str, tuple[int, NDArray[np.float32]]]
"""Each patient's number of slides, and the regions of them all."""


def _read(name: str, folder: Path | None) -> pd.DataFrame:
    """The cohort, from the folder's assembled tables and arrays, or else from the authors' files."""
    group, cancer = name.split("/")
    parts = [f"slides/{cancer}.csv", f"slides/{cancer}.npz"]
    if group == "tcga-omics":
        parts.append(f"omics/{cancer}.csv.gz")
    paths = [path for part in parts if (path := find(folder, "tcga", part))]
    if len(paths) < len(parts):
        return _from_originals(name, folder)
    with reading(" with ".join(map(str, paths)), name, "Remove them to have the authors' files downloaded."):
        return verified(name, _from_assembled(name, *paths))


def _from_assembled(name: str, table: Path, arrays: Path, omics: Path | None = None) -> pd.DataFrame:
    patients = pd.read_csv(table, dtype={"site": str})
    with arrays.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        bags = np.split(stored["regions"].astype(np.float32), stored["offsets"][1:-1])
    slides = dict(zip(patients["patient"], zip(patients["slides"], bags, strict=True), strict=True))
    return _tidied(name, patients if omics is None else pd.read_csv(omics, dtype={"site": str}), slides)


def _tidied(name: str, patients: pd.DataFrame, slides: Slides) -> pd.DataFrame:
    """Age, sex, any omics, `slide`, `time` and `event`. All that is no covariate is in the index."""
    has_omics = name.startswith("tcga-omics/")
    rows = patients if has_omics else patients[patients["patient"].isin(slides)]
    counts = np.zeros(len(rows), np.int64)
    bags = np.full(len(rows), None, object)
    for row, patient in enumerate(rows["patient"]):
        counts[row], bags[row] = slides.get(patient, (0, None))
    parts = [
        rows[["age", "sex"]].astype({"age": "float64", "sex": pd.CategoricalDtype(["female", "male"])}),
        rows.filter(regex=OMICS).astype("float64") if has_omics else None,
        pd.DataFrame({"slide": bags, "time": rows["months"], "event": rows["event"]}),
    ]
    labels = rows[["patient", "site", "subtype", "fold"]].assign(slides=counts)
    # The copy joins the columns into one block, without which pandas warns at each new column.
    return pd.concat(parts, axis=1).set_axis(pd.MultiIndex.from_frame(labels[INDEX])).copy()


def _from_originals(name: str, folder: Path | None) -> pd.DataFrame:
    """The cohort from the authors' files. Only the table has a known hash, so the result is checked."""
    cancer = name.split("/")[1]
    paths = [f"datasets_csv_mutsig/tcga_{cancer}_all_clean.csv.zip"]
    paths += [f"splits/5foldcv/tcga_{cancer}/splits_{fold}.csv" for fold in range(FOLDS)]
    tables = [Original(f"{PORPOISE}/{path}", "tcga", path, HASHES.get(f"tcga/{path}")) for path in paths]
    also = (
        f"Each `slide_id` of that table, with .pt for .svs, also needs its file, if there is one, from\n"
        f"  {HIPT}/{EMBEDDINGS}/\n    in the subfolder tcga/{EMBEDDINGS}"
    )
    table, *splits = obtain(name, tables, folder, also)
    raw = read_published(table)
    files = {slide: _embedding_file(slide) for slide in sorted(set(raw["slide_id"]))}
    advice = "What was downloaded for it has been discarded. Replace any copies of your own, and try again."
    try:
        patients = _patients(raw, splits, advice)
        frame = _tidied(name, patients, _slides(files, folder, advice))
        # Some slides have no file, so only the values can tell whether all the others are here.
        if digest(frame) == HASHES[name]:
            return frame
        absent = [file for file in files.values() if file.local(folder) is None]
        download_those_that_exist(name, absent, folder)
        frame = _tidied(name, patients, _slides(files, folder, advice))
        with reading("The authors' folds and slides", name, advice):
            return verified(name, frame)
    except InputError as error:
        if error.code == "damaged":
            for file in [*tables[1:], *files.values()]:
                file.cached.unlink(missing_ok=True)
        raise


def _embedding_file(slide: str) -> Original:
    path = f"{EMBEDDINGS}/{slide.removesuffix('.svs')}.pt"
    return Original(f"{HIPT}/{path}", "tcga", path)


def _patients(raw: pd.DataFrame, splits: list[Path], advice: str) -> pd.DataFrame:
    """A row for each patient, from PORPOISE's row for each slide."""
    folds: dict[str, int] = {}
    for fold, path in enumerate(splits):
        with reading(path, "a table of folds", advice):
            folds |= dict.fromkeys(pd.read_csv(path)["val"].dropna(), fold)
    rows = raw.drop_duplicates("case_id").sort_values("case_id", ignore_index=True)
    clinical = {
        "patient": rows["case_id"],
        "months": rows["survival_months"],
        "event": 1 - rows["censorship"].astype("int64"),
        "fold": rows["case_id"].map(folds),
        "age": rows["age"],
        "sex": rows["is_female"].map({0: "male", 1: "female"}),
        "site": rows["case_id"].str[5:7],
        "subtype": rows["oncotree_code"],
    }
    return pd.concat([pd.DataFrame(clinical), rows.filter(regex=OMICS)], axis=1)


def _slides(files: dict[str, Original], folder: Path | None, advice: str) -> Slides:
    """The regions of the slides that are on this machine. A slide's name begins with its patient's."""
    regions: dict[str, list[NDArray[np.float32]]] = {}
    for slide, file in files.items():
        if path := file.local(folder):
            with reading(path, "a slide's embeddings", advice):
                regions.setdefault(slide[: len("TCGA-00-0000")], []).append(_read_tensor(path))
    return {patient: (len(each), np.concatenate(each)) for patient, each in regions.items()}


def _read_tensor(path: Path) -> NDArray[np.float32]:
    """The regions in a PyTorch archive, from its raw numbers. The pickle beside them is never opened."""
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if re.search("/data/[^/]+$", member)]
        if len(members) != 1:
            raise ValueError(f"it holds {len(members)} arrays, not one")
        regions = np.frombuffer(archive.read(members[0]), "<f4").reshape(-1, WIDTH)
    # Assembled copies are in half precision, and every source must give the same values.
    return regions.astype(np.float16).astype(np.float32)


def _dataset(name: str, title: str) -> Dataset:
    description = Description(
        name=name,
        title=title,
        credit=CREDIT,
        terms=TERMS,
        unit="months",
        keywords={"inputs": "slide"},
        folds=("fold",),
    )
    return Dataset(description, partial(_read, name))


SLIDE_DATASETS = [_dataset(f"tcga/{cancer}", f"TCGA {title}") for cancer, title in CANCERS.items()]
OMICS_DATASETS = [
    _dataset(f"tcga-omics/{cancer}", f"TCGA {CANCERS[cancer]}, with omics") for cancer in WITH_OMICS
]
