"""Reading a fleet's records from a CSV file."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxrel as rel
from benchmarks.harness import Options, Workload

ROWS = 1_000_000
BLOCK = 10_000  # the file is written in pieces, so that the peak of memory is the reader's


def _fleet(options: Options) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    rng, rows = np.random.default_rng(0), options.sized(ROWS)
    for start in range(0, rows, BLOCK):
        size = min(BLOCK, rows - start)
        yield (40_000 * rng.weibull(1.5, size)).round(2), rng.random(size) < 0.2


def _contender(read: Callable[[Path], Any]) -> Callable[[Options], Callable[[], Any]]:
    def prepare(options: Options) -> Callable[[], Any]:
        folder = tempfile.TemporaryDirectory()
        with Path(folder.name, "fleet.csv").open("w") as file:
            file.write("Serial,Site,Hours,Status,Remarks\n")
            for block, (hours, failed) in enumerate(_fleet(options)):
                file.writelines(
                    f"SN{block * BLOCK + i:07},Plant {i % 7},{t},{'F,seal leak' if f else 'S,'}\n"
                    for i, (t, f) in enumerate(zip(hours.tolist(), failed, strict=True))
                )
        return lambda: read(Path(folder.name, "fleet.csv"))

    return prepare


def _pandas(path: Path) -> dict[str, np.ndarray]:
    """Told which columns matter, and checking nothing."""
    import pandas as pd

    frame = pd.read_csv(path)
    hours, failed = frame["Hours"].to_numpy(), (frame["Status"] == "F").to_numpy()
    return {"failures": hours[failed], "censored": hours[~failed]}


def _error(data: Any, options: Options) -> float:
    hours, failed = map(np.concatenate, zip(*_fleet(options), strict=True))
    read = np.concatenate([data["failures"], data["censored"]])
    return np.abs(read - np.concatenate([hours[failed], hours[~failed]])).max()


WORKLOADS = [
    Workload(
        name="read-records",
        description="A million lifetimes from a CSV file of five columns",
        contenders={"jaxrel": _contender(rel.read_lifetimes), "pandas": _contender(_pandas)},
        error=_error,
        target="under 5 s and 500 MB",
    )
]
