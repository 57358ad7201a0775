"""The files of one run of a command. Every input passes through here, so that no output can replace one."""

import os
from collections.abc import Hashable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import qsurv_jax as qs
from qsurv_jax._base import buckets
from qsurv_jax._base.errors import InputError
from qsurv_jax.cli.console import note, say, wants_progress
from qsurv_jax.cli.flags import READING, Keywords, pop_flags

if TYPE_CHECKING:
    from pandas import DataFrame

    from qsurv_jax.models.model import Saved


class Workspace:
    """The reader of a command's inputs. It checks the destinations at once, before any work is done.

    Args:
        flags: The command's flags. Those for reading files are removed from it.
        out: The file that will be written, if any.
        model_out: The folder that a model will be saved in, if any.
    """

    def __init__(self, flags: Keywords, out: Path | None = None, model_out: Path | None = None) -> None:
        self._reading = pop_flags(flags, READING)
        self._has_read_stdin = False
        self._outputs = [_resolved(path) for path in (out, model_out) if path is not None]
        if out is not None and _resolved(out).exists() and not _resolved(out).is_file():
            raise InputError(f"{out} exists and is not an ordinary file. Give `--out` the name of a file.")
        for path in self._outputs:
            _check_writable(path)
        if model_out is not None:
            _check_model_out(model_out, others=[out, flags.get("checkpoint")])

    def add_output(self, out: Path) -> None:
        """Check one more file that will be written. Call it before any input is read."""
        path = _resolved(out)
        if path in self._outputs or path.is_dir():
            raise InputError(f"{out} is a folder, or is written already. Name another file.")
        _check_writable(path)
        self._outputs.append(path)

    def read(self, path: Path, paths: Iterable[Hashable] = ()) -> "DataFrame":
        """The table in a file, or for `-` in standard input. `paths` names its columns that may hold any."""
        is_stdin = str(path) == "-"
        if not is_stdin:
            self._protect(path)
        elif self._has_read_stdin:
            raise InputError("Standard input can be read only once. Give the other table as a file.")
        self._has_read_stdin |= is_stdin
        frame = qs.read_table(path, **self._reading)
        source = "standard input" if is_stdin else path
        say(f"Read {len(frame):,} rows and {frame.shape[1]:,} columns from {source}.")
        return self.locate_files(frame, path, paths)

    def read_for(self, model: "Saved", path: Path) -> "DataFrame":
        """The table in a file, with the paths of any images and other inputs that the model reads."""
        return self.read(path, model_input_columns(model))

    def locate_files(self, frame: "DataFrame", table: Path, columns: Iterable[Hashable]) -> "DataFrame":
        """The frame of the file `table`, with the paths in these columns usable from the working folder."""
        from qsurv_jax.io.tables.cells import find_column

        for column in dict.fromkeys([find_column(frame, name) for name in columns]):
            frame = frame.copy()
            frame[column] = frame[column].map(lambda cell: self._locate(cell, table), na_action="ignore")
        return frame

    def load(self, path: Path) -> "Saved":
        """The saved model. This also readies JAX for predicting."""
        self._protect(path)
        use_compilation_cache()
        return qs.load(path)

    def fit_keywords(self, path: Path, flags: Keywords) -> Keywords:
        """The keywords of `qs.fit`, with `frame` read from `path`. This also readies JAX for training."""
        keywords = with_declared_inputs(flags) | {"progress": wants_progress(flags.get("progress"))}
        paths = path_columns(keywords)
        keywords["frame"] = self.read(path, paths)
        if "validation" in flags:
            keywords["validation"] = self.read(flags["validation"], paths)
        if "pretrained" in flags:
            self._protect(flags["pretrained"])
        ready_jax_for_training(keywords)
        return keywords

    def _locate(self, cell: object, table: Path) -> object:
        """The cell with its path, or each of several, made usable. An array stays as it is."""
        from qsurv_jax.io.inputs.array_files import SEPARATOR, is_array, sources_of

        if is_array(cell) and not isinstance(next(iter(cell), None), str):  # type: ignore[call-overload]
            return cell
        found = self._find(cell, table) if str(cell).strip() else cell
        sources = sources_of(cell)
        if found is not cell or (len(sources) == 1 and sources[0] is cell):
            return found
        located = [self._find(source, table) for source in sources]
        return SEPARATOR.join(map(str, located)) if isinstance(cell, str) else located

    def _find(self, cell: object, table: Path) -> object:
        """The cell's path from the table's folder, or else from the working one; the cell, if in neither."""
        for folder in (table.expanduser().parent, Path()):
            # Unlike `Path`'s methods, these never raise, whatever the cell holds.
            path = folder / os.path.expanduser(str(cell))  # noqa: PTH111
            if os.path.exists(path):  # noqa: PTH110
                self._protect(path)
                return str(path)
        return cell

    def _protect(self, path: Path) -> None:
        """Refuse an input that an output would replace, or be written inside."""
        source = _resolved(path)
        for output in self._outputs:
            same = output.exists() and source.exists() and output.samefile(source)
            if same or output.is_relative_to(source):
                raise InputError(f"{path} is an input, and the output would change it. Choose another path.")


def with_declared_inputs(flags: Keywords) -> Keywords:
    """The flags, with the texts of `--inputs` as the mapping that `qs.fit` takes."""
    if "inputs" not in flags:
        return flags
    from qsurv_jax.cli.inputs import declarations

    return flags | {"inputs": declarations(flags["inputs"])}


def ready_jax_for_training(keywords: Keywords) -> None:
    """Give JAX a device for each core, if that suits these keywords of `qs.fit`, and its cache."""
    has_scans = any(isinstance(each, qs.Scan) for each in keywords.get("inputs", {}).values())
    if not ("image" in keywords or has_scans):  # One device's convolutions use every core already.
        with suppress(InputError):  # JAX has started, so its devices are fixed.
            qs.training.use_all_cores()
    use_compilation_cache()


def path_columns(flags: Keywords) -> list[Hashable]:
    """The columns that the flags name as images, masks and declared inputs."""
    image = flags.get("image", [])
    columns: list[Hashable] = [image] if isinstance(image, str) else list(image)
    if "mask" in flags:
        columns.append(flags["mask"])
    for name, declared in flags.get("inputs", {}).items():
        columns += [name] if declared is None else declared.columns(name)
    return columns


def model_input_columns(model: "Saved") -> tuple[Hashable, ...]:
    """The columns from which a model reads images, masks and other inputs."""
    return () if model.schema.inputs is None else model.schema.inputs.columns


def check_table_out(out: Path | None, rows: int = 0) -> None:
    """Refuse a format that cannot hold the table, before the work of making it."""
    from qsurv_jax.io.tables.writing import check_format

    if out is not None:
        check_format(out, rows)


def _check_model_out(folder: Path, others: Iterable[Path | None]) -> None:
    """Refuse a folder that would hold anything but the model, such as one of the `others` to be written."""
    from qsurv_jax._base.storage import check_destination

    check_destination(folder, "model")
    for other in others:
        if other is not None and _resolved(other).is_relative_to(_resolved(folder)):
            raise InputError(f"{folder} must hold the model alone. Put {other} somewhere else.")
    if _resolved(folder) == Path.cwd():
        raise InputError("A model is a folder of its own. Name one, not the working folder.")


def _check_writable(path: Path) -> None:
    if buckets.is_url(path):
        buckets.check_writable(path)
        return
    folder = next((parent for parent in path.parents if parent.exists()), path)
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        problem = "is not writable" if folder.is_dir() else "is not a folder"
        raise InputError(f"{path} cannot be written: {folder} {problem}. Choose another path.")


def _resolved(path: Path) -> Path:
    """The absolute path, with links followed. Unlike `Path.resolve`, this never raises."""
    if buckets.is_url(path):
        return path
    return Path(os.path.realpath(os.path.expanduser(path)))  # noqa: PTH111


def use_compilation_cache() -> None:
    """Keep compiled programs for later runs, or note that their folder cannot be written."""
    import jax

    qs.training.use_compilation_cache()
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if not folder or "://" in folder:
        return
    try:
        _check_writable(_resolved(Path(folder) / "entry"))
    except (InputError, OSError):
        jax.config.update("jax_compilation_cache_dir", None)
        note(f"Compiled programs cannot be kept in {folder}, so each run compiles afresh.")
