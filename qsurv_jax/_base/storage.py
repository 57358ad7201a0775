"""Bundles: versioned folders that hold arrays, JSON for the rest, and a checksum of both. None is pickled.

Orbax writes a checkpoint's arrays. It takes longer to import than a prediction takes, so a model's are one
MessagePack file.
"""

import hashlib
import json
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import serialization, traverse_util

from qsurv_jax._base import buckets
from qsurv_jax._base.buckets import Location
from qsurv_jax._base.errors import InputError
from qsurv_jax._base.files import SCRATCH, atomic_paths

ARRAYS = "arrays"
PACKED = "packed.msgpack"
ARRAY_FOLDERS = re.compile(rf"{ARRAYS}(-[0-9a-f]{{32}})?")
READ_ATTEMPTS = 100
MODEL_KINDS = ("model", "reference")
"""Either may be saved in place of the other."""
Tree = dict[str, Any]


def digest(details: object, arrays: Tree) -> str:
    """A checksum of JSON data and a nested dict of arrays."""
    checksum = hashlib.sha256(json.dumps(details, sort_keys=True).encode())
    for path, array in sorted(traverse_util.flatten_dict(arrays).items()):
        checksum.update(json.dumps([path, array.dtype.str, array.shape]).encode())
        checksum.update(array.tobytes())
    return checksum.hexdigest()


def check_destination(path: Location, kind: str) -> None:
    """Refuse a path unless it is free, an empty folder, or holds a `kind` and nothing else."""
    target = Path(str(path)).expanduser()
    names: set[str] | None
    if (bucket := buckets.remote(path)) is not None:
        buckets.check_writable(path)
        names = None if bucket.system.isfile(bucket.key) else {name.split("/")[0] for name in bucket.files()}
    elif target.exists():
        names = {entry.name for entry in target.iterdir()} - {".DS_Store"} if target.is_dir() else None
    else:
        return
    others = {
        name for name in names or () if not ARRAY_FOLDERS.fullmatch(name) and not name.startswith(SCRATCH)
    }
    # An upload that was cut short leaves arrays and no header.
    unfinished = bucket is not None and not others
    present = [each for each in _replaced_by(kind) if f"{each}.json" in others]
    headers = {f"{each}.json" for each in present if stored_version(target, each)}
    if names is None or (names and not unfinished and not (others and others <= headers)):
        raise InputError(
            f"{path} exists and holds something other than a saved {kind}, so it was left as it is. "
            "Choose another path."
        )


def _replaced_by(kind: str) -> tuple[str, ...]:
    return MODEL_KINDS if kind in MODEL_KINDS else (kind,)


def write_bundle(
    path: Location,
    kind: str,
    version: int,
    details: Tree,
    arrays: Tree,
    *,
    packed: bool = False,
    together_with: Mapping[Path, bytes] | None = None,
) -> None:
    """Write `details` and `arrays` atomically. The arrays are MessagePack if `packed`, or else Orbax's.

    No system replaces a folder in one step. So over an earlier bundle the new arrays go beside the old,
    under a new name, and then the header that names them is replaced.

    Args:
        together_with: The contents of other files, which are replaced only if the bundle is.
    """
    check_destination(path, kind)
    leaves = traverse_util.flatten_dict(arrays)
    flat = {key: np.asarray(value) for key, value in leaves.items() if value is not None}
    # Orbax refuses arrays with no elements, so their shapes go in the JSON.
    empty = [[key, array.dtype.str, array.shape] for key, array in flat.items() if array.size == 0]
    stored = traverse_util.unflatten_dict({key: array for key, array in flat.items() if array.size})

    files = together_with or {}
    target = Path(str(path)).expanduser()
    headers = [target / f"{each}.json" for each in _replaced_by(kind)]
    in_place = not buckets.is_url(path) and any(header.exists() for header in headers)
    folder = f"{ARRAYS}-{uuid.uuid4().hex}" if in_place or buckets.is_url(path) else ARRAYS
    parts = [target / folder, target / f"{kind}.json"] if in_place else [path]
    with atomic_paths(*files, *parts) as drafts:
        for draft, data in zip(drafts, files.values(), strict=False):
            draft.write_bytes(data)
        new_arrays, new_header = (
            drafts[-2:] if in_place else (drafts[-1] / folder, drafts[-1] / f"{kind}.json")
        )
        root = new_arrays.parent
        root.mkdir(exist_ok=True)
        (_write_packed if packed else _write_orbax)(new_arrays, stored)
        names = sorted(file.relative_to(root).as_posix() for file in new_arrays.rglob("*") if file.is_file())
        content = json.loads(json.dumps({"details": details, "empty": empty, "files": names}))
        header = {"format": f"qsurv-jax {kind}", "version": version, "sha256": _checksum(root, content)}
        new_header.write_text(json.dumps(header | content, indent=1), encoding="utf-8")
    if in_place:
        for other in set(headers) - {parts[-1]}:
            other.unlink(missing_ok=True)
        _remove_old_arrays(target, kind)


def _remove_old_arrays(folder: Path, kind: str) -> None:
    """Delete the arrays that the header does not name, unless another save is about to name them."""
    candidates = [entry for entry in folder.iterdir() if ARRAY_FOLDERS.fullmatch(entry.name)]
    if any(folder.glob(f"{SCRATCH}*")):
        return
    current = _array_folder(folder, _header(folder, kind))
    for entry in candidates:
        if entry != current:
            shutil.rmtree(entry, ignore_errors=True)


def read_bundle(path: Location, kind: str, version: int, *, with_arrays: bool = True) -> tuple[Tree, Tree]:
    """The details and arrays of a `kind` whose format is no newer than `version`.

    If a save replaces the bundle meanwhile, the new one is read.
    """
    for _ in range(READ_ATTEMPTS - 1):
        before = _header_text(path, kind)
        try:
            return _read_once(path, kind, version, with_arrays)
        except (InputError, FileNotFoundError):
            if _header_text(path, kind) == before:
                raise
    return _read_once(path, kind, version, with_arrays)


def has_bundle(path: Location, kind: str) -> bool:
    """Whether the folder has the header of this kind of bundle."""
    return _header_text(path, kind) is not None


def _header_text(path: Location, kind: str) -> bytes | None:
    with suppress(OSError):
        return buckets.read_bytes(Path(str(path)) / f"{kind}.json")
    return None


def _read_once(path: Location, kind: str, version: int, with_arrays: bool) -> tuple[Tree, Tree]:
    """A bundle's details and arrays. Any failure to read it is reported as damage."""
    with buckets.local_copy(path) as folder:
        if not (folder / f"{kind}.json").is_file():
            problem = f"it has no {kind}.json" if folder.exists() else "it does not exist"
            raise InputError(f"{path} is not a saved {kind}: {problem}.")
        try:
            header = _header(folder, kind)
            if header["version"] > version:
                raise InputError(
                    f"{path} is a {kind} of format version {header['version']}, newer than this release "
                    f"reads ({version}). Upgrade qsurv-jax."
                )
            # This comes first, because a restore that fails leaves reads running, which print errors.
            if _checksum(folder, header) != header["sha256"]:
                raise ValueError("its checksum does not match")
            stored = _read_arrays(_array_folder(folder, header)) if with_arrays else {}
        except InputError:
            raise
        except Exception as error:  # Orbax and TensorStore raise many types, for the one cause.
            reason = f"{type(error).__name__}: {str(error)[:150]}"
            raise InputError(
                f"The {kind} in {path} is damaged ({reason}). Restore it from a copy."
            ) from error
    empty = {tuple(key): np.zeros(shape, dtype) for key, dtype, shape in header["empty"]}
    return header["details"], traverse_util.unflatten_dict(traverse_util.flatten_dict(stored) | empty)


def _array_folder(folder: Path, header: Tree) -> Path:
    return folder / header["files"][0].split("/")[0]


def stored_version(folder: Path, kind: str) -> int | None:
    """The format version of a bundle; None if its header cannot be read, for which `read_bundle` says why."""
    try:
        return _header(folder, kind).get("version")
    except (OSError, ValueError):
        return None


def _checksum(folder: Path, content: Tree) -> str:
    text = json.dumps([content[part] for part in ("details", "empty", "files")], sort_keys=True)
    checksum = hashlib.sha256(text.encode())
    for name in content["files"]:
        with (folder / name).open("rb") as stream:
            checksum.update(hashlib.file_digest(stream, "sha256").digest())
    return checksum.hexdigest()


def _header(folder: Path, kind: str) -> Tree:
    saved = json.loads(buckets.read_bytes(folder / f"{kind}.json"))
    if not isinstance(saved, dict) or saved.get("format") != f"qsurv-jax {kind}":
        raise InputError(f"{folder} is not a saved {kind}: its {kind}.json is damaged, or another program's.")
    return saved


def _write_packed(folder: Path, arrays: Tree) -> None:
    folder.mkdir()
    (folder / PACKED).write_bytes(serialization.msgpack_serialize(arrays))


def _write_orbax(folder: Path, arrays: Tree) -> None:
    with _plainly_named(folder.parent) as parent, _checkpointer() as checkpointer:
        checkpointer.save(parent / folder.name, arrays)
    for marker in folder.rglob("commit_success.txt"):
        marker.write_text("")  # Orbax records the absolute path there, and files get passed around.


def _read_arrays(folder: Path) -> Tree:
    if not folder.exists() or (folder / PACKED).exists():  # Orbax is slow to say that it is missing.
        return jax.tree.map(np.array, serialization.msgpack_restore((folder / PACKED).read_bytes()))
    with _plainly_named(folder.parent) as parent, _checkpointer() as checkpointer:
        return jax.tree.map(np.asarray, checkpointer.restore(parent / folder.name))


@contextmanager
def _plainly_named(folder: Path) -> Iterator[Path]:
    """Yield the folder, or a link to it if its path has signs that Orbax would read as a pattern or a URL."""
    if re.fullmatch(r"[\w ./\\-]*", str(folder).removeprefix(folder.drive)):
        yield folder
        return
    with tempfile.TemporaryDirectory() as scratch:
        link = Path(scratch) / "folder"
        link.symlink_to(folder, target_is_directory=True)
        yield link


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp

    # Each process writes its own bundles, so none must wait for the others.
    process = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=process, active_processes={process}, barrier_sync_key_prefix=uuid.uuid4().hex
    )
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)
