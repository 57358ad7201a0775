"""The command-line options that the studies share."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from qsurv_jax._base.errors import InputError
from qsurv_jax.benchmarking.runner import Shard


def whole(minimum: int) -> Callable[[str], int]:
    """A parser of whole numbers from `minimum` up."""

    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise ArgumentTypeError(f"give a whole number, at least {minimum}, not {text!r}")
        return int(text)

    return parse


def names(known: Collection[str]) -> Callable[[str], list[str]]:
    """A parser of names between commas or spaces. They come back in the order of `known`."""

    def parse(text: str) -> list[str]:
        given = text.lower().replace(",", " ").split()
        if given == ["all"]:
            return list(known)
        if not given or not set(given) <= {name.lower() for name in known}:
            raise ArgumentTypeError(f"cannot read {text!r}; choose from {', '.join(known)}, or all")
        return [name for name in known if name.lower() in given]

    return parse


def _shard(text: str) -> Shard:
    try:
        return Shard.of(text)
    except InputError as error:
        raise ArgumentTypeError(str(error)) from None


def folder(text: str) -> Path:
    return Path(text).expanduser()


def sweep_parser(module: str, description: str | None, methods: Collection[str]) -> ArgumentParser:
    parser = ArgumentParser(prog=f"python -m experiments.{module}", description=description)
    add_out_option(parser)
    add = parser.add_argument
    add("--full", action="store_true", help="the paper's budget; other options override parts of it")
    add("--methods", type=names(methods), help=f"some of {', '.join(methods)}; or all")
    add("--seeds", type=whole(1), help="the number of seeds")
    add("--epochs", type=whole(1), help="the maximum number of epochs in a fit")
    add("--tables-only", action="store_true", help="fit nothing; prepare the data, and report finished cells")
    add_cluster_options(parser)
    return parser


def add_out_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=folder,
        default=Path("results"),
        help="the folder or bucket URL for results (default: results)",
    )


def add_cluster_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("clusters (every process must see the same --out)").add_argument
    add("--shard", type=_shard, default=Shard(), metavar="I/N", help="compute only shard I of N, from 0")
    add("--distributed", action="store_true", help="divide the cells among the processes of one job")
    add("--coordinator", metavar="HOST:PORT", help="of process 0; under Slurm, JAX finds these three itself")
    add("--hosts", type=whole(1), help="the number of processes")
    add("--index", type=whole(0), help="this process's number, from 0")


def add_search_options(parser: ArgumentParser, cohorts: Collection[str]) -> None:
    add = parser.add_argument
    add("--data", type=folder, help="the folder that holds the cohorts' files")
    add("--cohorts", type=names(cohorts), help=f"some of {', '.join(cohorts)}")
    add("--trials", type=whole(1), help="the number of settings tried for each cell")
    add("--patience", type=whole(0), help="stop a fit after this many epochs with no gain; 0 never stops")


def parse(parser: ArgumentParser, arguments: Sequence[str] | None) -> Namespace:
    options = parser.parse_args(arguments)
    if not options.distributed and {options.coordinator, options.hosts, options.index} != {None}:
        parser.error("--coordinator, --hosts and --index need --distributed")
    if None not in (options.hosts, options.index) and options.index >= options.hosts:
        parser.error("--index counts from 0, so it must be less than --hosts")
    return options


def with_defaults(options: Namespace, **defaults: object) -> Namespace:
    """The options, with these values for those that were not given."""
    unset = {name: value for name, value in defaults.items() if getattr(options, name) is None}
    return Namespace(**vars(options) | unset)
