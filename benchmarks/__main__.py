"""Run the benchmarks: `python -m benchmarks [NAME ...]`."""

import argparse
import dataclasses
import importlib.metadata
import json
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax

from benchmarks.harness import Options, Workload, discover
from jaxrel.core.table import Table

CHILD = "import sys; from benchmarks.harness import main; main(sys.argv[1])"
COLUMNS = ("device", "first_s", "compile_s", "warm_s", "warm_ratio", "peak_mb", "error")


def run(workload: Workload, options: Options, only_ours: bool) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    for contender in list(workload.contenders)[: 1 if only_ours else None]:
        request = json.dumps([workload.name, contender, dataclasses.asdict(options)])
        child = subprocess.run(
            [sys.executable, "-c", CHILD, request], capture_output=True, text=True
        )
        row = {"workload": workload.name, "contender": contender}
        if child.returncode:
            row["failed"] = f"exit code {child.returncode}\n{child.stderr[-2000:]}"
        else:
            row |= json.loads(child.stdout.splitlines()[-1])
        rows.append(row)
        if "warm_s" in row and "warm_s" in rows[0]:
            row["warm_ratio"] = row["warm_s"] / rows[0]["warm_s"]
    return rows


def table(workload: Workload, rows: list[dict[str, Any]]) -> Table:
    def short(value: Any) -> Any:
        return float(f"{value:.3g}") if isinstance(value, float) else value

    columns = {key: [short(row.get(key)) for row in rows] for key in ("contender", *COLUMNS)}
    notes = [f"target: {workload.target}"] if workload.target else []
    for state in ("skipped", "failed"):
        notes += [f"{row['contender']} {state}: {row[state]}" for row in rows if state in row]
    return Table(columns, f"{workload.name}: {workload.description}", notes)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help="run only workloads whose name starts like this")
    parser.add_argument("--list", action="store_true", help="list the workloads and stop")
    parser.add_argument("--device", default="cpu", help="JAX platform: cpu, gpu or tpu")
    parser.add_argument("--scale", type=float, default=1.0, help="multiply each workload's size")
    parser.add_argument("--trees", help="directory of Open-PSA files for the fault-tree workloads")
    parser.add_argument("--records", help="directory with bearing-cage.csv")
    parser.add_argument("--no-peers", action="store_true", help="measure jaxrel alone")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    args = parser.parse_args()
    chosen = [w for n, w in discover().items() if n.startswith(tuple(args.names) or "")]
    if not chosen:
        parser.error(f"no workload is named like {args.names}; see --list")
    if args.list:
        print("\n".join(f"{w.name}: {w.description}" for w in chosen))
        return 0
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the children need the device
    try:
        jax.devices(args.device)
    except RuntimeError as error:
        parser.error(f"JAX has no {args.device!r} device here: {error}")
    options = Options(args.scale, args.device, args.trees, args.records)
    machine = {
        "cores": os.cpu_count(),
        "arch": platform.machine(),
        "python": platform.python_version(),
    }
    machine |= {name: importlib.metadata.version(name) for name in ("jax", "numpy", "scipy")}
    print(", ".join(f"{key} {value}" for key, value in machine.items()))
    results: list[dict[str, Any]] = []
    for workload in chosen:
        rows = run(workload, options, args.no_peers)
        print(f"\n{table(workload, rows)}", flush=True)
        results += rows
        if args.json:
            record = {"machine": machine, "scale": args.scale, "results": results}
            args.json.write_text(json.dumps(record, indent=1))
    return int(any("failed" in row for row in results))


if __name__ == "__main__":
    sys.exit(main())
