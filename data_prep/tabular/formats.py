"""The publishers' formats and the wheels' formats, read into one form."""

import io
import zipfile
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

_ROW_NUMBERS = ["rownames", "sno", "Unnamed: 0"]


def read_published(path: Path) -> pd.DataFrame:
    """Read a local file. Nothing here unpickles."""
    if path.suffix == ".h5":
        return _read_deepsurv(path)
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            tables = [
                name
                for name in archive.namelist()
                if name.endswith(".csv") and not PurePosixPath(name).name.startswith(".")
            ]
            if len(tables) != 1:
                raise ValueError(f"it holds {len(tables)} CSV files, not one")
            return _read_csv(archive.read(tables[0]))
    return _read_csv(path.read_bytes())


def read_member(member: str, content: bytes) -> pd.DataFrame:
    """Read a file from a wheel whose hash has been checked, as it may be a pickle."""
    if member.endswith(".feather"):
        return pd.read_feather(io.BytesIO(content))
    if member.endswith(".pkl.compress"):
        # Passing through CSV gives the dtypes that this version of pandas gives the publisher's file.
        content = pd.read_pickle(io.BytesIO(content), compression="xz").to_csv(index=False).encode()
    return _read_csv(content)


def _read_csv(content: bytes) -> pd.DataFrame:
    table = pd.read_csv(io.BytesIO(content), skipinitialspace=True, low_memory=False)
    # SUPPORT2's rows start with a number that its header does not name; pandas makes that the index.
    return table.reset_index(drop=True).drop(columns=_ROW_NUMBERS, errors="ignore")


def _read_deepsurv(path: Path) -> pd.DataFrame:
    """Stack `train` above `test` and name the columns, both as pycox does."""
    try:
        import h5py
    except ImportError:
        raise ImportError(f"Reading {path} needs h5py: run `pip install h5py`.") from None
    with h5py.File(path, "r") as file:
        x, time, event = (np.concatenate([file["train"][key], file["test"][key]]) for key in "xte")
    return pd.DataFrame(x).add_prefix("x").assign(duration=time, event=event)
