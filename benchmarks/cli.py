"""The `hyperocp` command. Each verb imports its work when called, so that --help is instant."""

# A backspace makes click keep a help paragraph's layout, so these docstrings cannot be raw.
# ruff: noqa: D301

from __future__ import annotations

import contextlib
import difflib
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from . import experiments

_INTERRUPTED = 130  # What shells report for Ctrl-C.


class _Misuse(click.ClickException):
    exit_code = 2


@contextlib.contextmanager
def _one_line_errors() -> Iterator[None]:
    """Shorten the errors that a user can act on. Any other is a bug, and keeps its traceback."""
    try:
        yield
    except KeyboardInterrupt:
        click.echo("\nInterrupted.", err=True)
        raise click.exceptions.Exit(_INTERRUPTED) from None
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "hyperocp"
        raise _Misuse(f"{_one_line(error.format_message())} See '{command} --help'.") from None
    except (click.exceptions.Exit, BrokenPipeError):
        raise
    except MemoryError:
        raise click.ClickException("out of memory; try a smaller problem") from None
    except OSError as error:
        raise click.ClickException(_one_line(error)) from None
    except (ValueError, RuntimeError) as error:
        from ..hypergraph import ModelError
        from ..solvers import SolveError

        if not isinstance(error, ModelError | SolveError):
            raise
        raise click.ClickException(_one_line(error)) from None


def _one_line(message: object) -> str:
    return " ".join(str(message).split())


class _Verbs(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _one_line_errors():
            return super().parse_args(ctx, args or ["--help"])

    def invoke(self, ctx: click.Context) -> Any:
        with _one_line_errors():
            return super().invoke(ctx)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


class _Reproduce(click.Command):
    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Experiments"):
            formatter.write_dl(list(experiments.TITLES.items()))


class _Bench(click.Command):
    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        from .bench import NAMES

        with formatter.section("Benchmarks"):
            formatter.write_text(", ".join(NAMES))


class _Numbers(click.ParamType):
    name = "A,B,..."

    def __init__(self, allow_free: bool = False) -> None:
        self._allow_free = allow_free

    def convert(self, value: Any, param: Any, ctx: Any) -> list[float | None]:
        words = [word.strip() for word in value.split(",")]
        try:
            return [None if self._allow_free and w == "free" else float(w) for w in words]
        except ValueError:
            self.fail(f"{value!r} is not a list of numbers, separated by commas.", param, ctx)


_out = click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="out",
    show_default=True,
    metavar="DIR",
    help="The folder to write into.",
)
_quick = click.option("--quick", is_flag=True, help="Fewer sizes and repetitions.")


def _plant_options(command: Any) -> Any:
    """Add the options that complete a plant, and give the ends of its move."""
    options = [
        click.option(
            "--states", type=click.IntRange(min=1), metavar="COUNT", help="The length of x."
        ),
        click.option(
            "--inputs", type=click.IntRange(min=1), metavar="COUNT", help="The length of u."
        ),
        click.option(
            "--params", type=_Numbers(), help="The values of p, for a function f(x, u, p)."
        ),
        click.option("--start", type=_Numbers(), help="The first state.  [default: all 0.5]"),
        click.option(
            "--target",
            type=_Numbers(allow_free=True),
            help="The last state; 'free' leaves a component open.  [default: all 1]",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _writable(folder: Path) -> Path:
    """Make the folder and try it, so that a long run cannot end with nowhere to write."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise click.ClickException(f"cannot write into {str(folder)!r}: {error.strerror}") from None
    return folder


def _chosen(names: Sequence[str], known: Iterable[str], kind: str) -> list[str]:
    """Return the names without repeats, or all known ones if none is given."""
    known = list(known)
    for name in names:
        if name not in known:
            hint = "".join(
                f" Did you mean {n!r}?" for n in difflib.get_close_matches(name, known, 1)
            )
            raise _Misuse(f"there is no {kind} {name!r}.{hint} Choose from {', '.join(known)}.")
    return list(dict.fromkeys(names)) or known


@click.group("hyperocp", cls=_Verbs, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="hyperocp", message="hyperocp %(version)s")
def main() -> None:
    """Sparse nonlinear programs as hypergraphs, and time-optimal MPC on top.

    \b
    Examples:
      hyperocp demo
      hyperocp reproduce --quick --out report
      hyperocp sparsity ecp220 -N 20 --exact
      hyperocp bench --quick

    The exit code is 0 on success, 1 on a failure, 2 on wrong usage and 130 after Ctrl-C.
    """


@main.command()
@_out
def demo(out: Path) -> None:
    """Drive the Van der Pol oscillator home in least time.

    The graph loses one stage at each step. This prints what happens, and draws it.

    \b
    Example:
      hyperocp demo --out pictures
    """
    from .demo import run

    if not run(_writable(out)):
        raise click.ClickException("the oscillator did not reach its target")


def _task(plant: str, start: Any, target: Any, u_max: Any, **sizes: Any) -> Any:
    from ..hypergraph.arguments import as_vector
    from .experiments.timing import Task
    from .sparsity_plant import load_plant

    model = load_plant(plant, **sizes)
    limit = as_vector(u_max or 1.0, "--u-max", model.n_inputs, broadcast=True)
    if (limit <= 0).any():
        raise _Misuse("--u-max must be positive.")
    start = as_vector(start or model.n_states * [0.5], "--start", model.n_states).tolist()
    as_vector(target := target or model.n_states * [1.0], "--target", len(start), missing=0.0)
    return Task(model, start, target, (-limit, limit))


@main.command(cls=_Reproduce)
@click.argument("names", nargs=-1, metavar="[EXPERIMENT]...")
@click.option("--plant", metavar="MODULE:NAME", help="Your own plant, for timing; see sparsity.")
@_plant_options
@click.option(
    "--u-max", type=_Numbers(), help="The inputs' bounds are plus and minus this.  [default: 1]"
)
@_quick
@_out
def reproduce(names: tuple[str, ...], quick: bool, out: Path, **own: Any) -> None:
    """Measure the paper's figures and tables on this machine.

    Runs the named experiments, or all. Each writes PNG, PDF and CSV files, and report.html sets
    the paper's claims beside the measurements. A result that differs from the paper is a finding;
    only an experiment that cannot finish gives exit code 1.

    \b
    Examples:
      hyperocp reproduce
      hyperocp reproduce timing comparison --quick --out report
      hyperocp reproduce timing --plant models:cart --start 0,0 --target 1,0 --u-max 2
    """
    chosen = _chosen(names, experiments.TITLES, "experiment")
    is_own = any(value is not None for value in own.values())
    if is_own and (chosen != ["timing"] or own["plant"] is None):
        raise _Misuse("the options of a plant need --plant, and the experiment 'timing' alone.")
    from .experiments.runner import run

    task = _task(**own) if is_own else None
    if failed := run(chosen, _writable(out), quick, task):
        raise click.ClickException(f"{', '.join(failed)} failed; the report says why")


@main.command()
@click.argument("plant", default="van_der_pol")
@click.option(
    "-N",
    "--N",
    "N",
    type=click.IntRange(min=1),
    default=10,
    show_default=True,
    metavar="COUNT",
    help="The number of intervals.",
)
@click.option(
    "--grid",
    type=click.Choice(["both", "global", "local"]),
    default="both",
    show_default=True,
    help="One dt for all intervals, one for each, or the two side by side.",
)
@click.option(
    "--integrator",
    type=click.Choice(["euler", "backward_euler", "trapezoidal", "rk4", "radau"]),
    default="euler",
    show_default=True,
    help="The rule for one interval.",
)
@click.option("--exact", is_flag=True, help="Study the true non-zeros, not the dense blocks.")
@_plant_options
@_out
def sparsity(
    plant: str,
    N: int,
    grid: str,
    integrator: str,
    exact: bool,
    states: int | None,
    inputs: int | None,
    params: list[float] | None,
    start: list[float] | None,
    target: list[float | None] | None,
    out: Path,
) -> None:
    """Report and draw the structure of a minimum-time problem.

    PLANT is van_der_pol (the default), ecp220, or your own as module:name, looked up from the
    working directory. The name is that of a Plant, of a function that returns one, or of a
    function f(x, u), which also needs --states and --inputs.

    \b
    Examples:
      hyperocp sparsity
      hyperocp sparsity ecp220 -N 50 --integrator rk4 --exact
      hyperocp sparsity models:cart --states 2 --inputs 1 --target 1,free
    """
    from .sparsity import build_graphs, run
    from .sparsity_plant import load_plant

    model = load_plant(plant, states, inputs, params)
    grids = ("global", "local") if grid == "both" else (grid,)
    graphs = build_graphs(model, N, grids, integrator, start, target)
    run(graphs, f"{model.name}, N = {N:,}, {integrator}", exact, _writable(out))


@main.command("compile")
def compile_() -> None:
    """Compile all solvers now, so that no later program waits for them.

    Run it when you build an image or an installer, on the kind of processor that will run them.
    NUMBA_CACHE_DIR chooses where the machine code is kept.

    \b
    Example:
      hyperocp compile
    """
    import importlib
    import pkgutil

    from ..hypergraph.native import Entry

    for layer in ("hypergraph", "solvers", "plants", "controllers"):
        package = importlib.import_module(f"hyperocp.{layer}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            # What an optional library serves cannot run without it either.
            with contextlib.suppress(ImportError):
                importlib.import_module(module.name)
    if lost := Entry.compile_all():
        raise click.ClickException(
            f"cannot keep {lost[0]}; set NUMBA_CACHE_DIR to a writable folder"
        )
    click.echo("All machine code is compiled and cached.")


@main.command(cls=_Bench)
@click.argument("names", nargs=-1, metavar="[NAME]...")
@_quick
@_out
def bench(names: tuple[str, ...], quick: bool, out: Path) -> None:
    """Measure speed and robustness beside other tools.

    Runs the named benchmarks, or all. The comparisons need the extra hyperocp[bench].

    \b
    Example:
      hyperocp bench --quick --out results
    """
    from .bench import NAMES, run

    if not run(_chosen(names, NAMES, "benchmark"), _writable(out), quick):
        raise click.exceptions.Exit(1)
