"""The command line. JAX is imported only to run a study, so that the rest answers at once."""

import argparse
import atexit
import difflib
import gc
import importlib.util
import io
import os
import sys
import tomllib
import warnings
from collections.abc import Sequence
from pathlib import Path

import jaxrel
from jaxrel.core.cache import FEW_CALLS
from jaxrel.core.stopping import INTERRUPTED, exit_on_interrupt
from jaxrel.study.writing import check_writable, write_files

EXAMPLES = Path(__file__).parent / "study" / "examples"


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0, or with 1 for a fault in the input, or with 2 for one in the command."""
    if argv is None:  # the process is ours to end
        exit_on_interrupt()
    args = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        args.command(args)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError) as error:
        print(f"jaxrel: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxrel", description="System reliability from scarce data.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxrel {jaxrel.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{run,example}")

    run = commands.add_parser(
        "run", help="answer the questions in a study file", allow_abbrev=False
    )
    run.set_defaults(command=_run)
    run.add_argument("study", type=Path, metavar="STUDY.toml")
    run.add_argument("--json", action="store_true", help="print JSON in place of tables")
    run.add_argument(
        "--report", type=Path, metavar="FILE.html", help="also write a page with plots"
    )
    run.add_argument("--force", action="store_true", help="replace the report if it exists")
    run.add_argument("--seed", type=int, help="in place of the study's seed")
    run.add_argument("--quiet", action="store_true", help="show no progress")
    run.add_argument("--no-cache", action="store_true", help="do not keep or reuse compiled code")

    example = commands.add_parser(
        "example", help="write a study to start from, or list them", allow_abbrev=False
    )
    example.set_defaults(command=_example)
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument("--force", action="store_true", help="replace files that exist")
    return parser


def _example(args: argparse.Namespace) -> None:
    studies = {path.stem: path for path in sorted(EXAMPLES.glob("*.toml"))}
    if args.name is None:
        for name, path in studies.items():
            print(f"{name:12}{tomllib.loads(path.read_text('utf-8'))['title']}")
        return
    if args.name not in studies:
        close = "".join(
            f"Did you mean {n!r}? " for n in difflib.get_close_matches(args.name, studies, 1)
        )
        raise ValueError(f"unknown example {args.name!r}. {close}There are: {', '.join(studies)}.")
    files = [studies[args.name], *sorted(EXAMPLES.glob(f"{args.name}-*"))]
    write_files({Path(file.name): file.read_bytes() for file in files}, args.force)
    print(f"Wrote {', '.join(file.name for file in files)}. Next: jaxrel run {files[0].name}")


def _run(args: argparse.Namespace) -> None:
    if args.report:
        check_writable(args.report, args.force)
        if importlib.util.find_spec("matplotlib") is None:
            raise ValueError("--report needs Matplotlib: install jaxrel with its `plot` extra")
    _configure_jax(cache=not args.no_cache)
    from jaxrel.study.file import read_study
    from jaxrel.study.output import as_json, as_text

    study = read_study(args.study, args.seed)
    inputs = [study.document.path, *study.document.files]
    if args.report and args.report.exists() and any(map(args.report.samefile, inputs)):
        raise ValueError(f"{args.report} is one of the study's inputs; choose another name")
    answers = []
    for count, question in enumerate(study.questions, 1):
        if not args.quiet:
            print(f"[{count}/{len(study.questions)}] {question.title}", file=sys.stderr, flush=True)
        answers.append(study.answer(question))
    printed = (as_json if args.json else as_text)(study, answers)
    if args.report:
        from jaxrel.study.report import as_html

        write_files({args.report: as_html(study, answers).encode()}, args.force)
    print(printed)


def _configure_jax(cache: bool) -> None:
    # Importing and tracing make many objects that live on. Searching them for cycles less often,
    # and not at exit, saves a fifth of a cached run.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    FEW_CALLS.set(True)
    import jax

    jax.config.update("jax_enable_compilation_cache", cache)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        jaxrel.setup(cache=cache)
    for warning in caught:
        print(f"jaxrel: warning: {warning.message}", file=sys.stderr)
