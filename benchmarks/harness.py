"""What a workload is, and how one contender is measured in a process of its own."""

import importlib
import json
import pkgutil
import resource
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax

from benchmarks import workloads


@dataclass(frozen=True)
class Options:
    scale: float = 1.0  # multiplies the size of the workload
    device: str = "cpu"
    trees: str | None = None  # a directory of Open-PSA files
    records: str | None = None  # a directory of life data

    def sized(self, size: int) -> int:
        return max(1, round(size * self.scale))


class Unavailable(Exception):
    """A contender cannot run here; the message says what it lacks."""


@dataclass(frozen=True)
class Workload:
    """One job done by jaxrel, listed first, and by its peers.

    A contender prepares its input, untimed, and returns the function to time. `error` takes that
    function's result and gives its distance from an independent reference.
    """

    name: str
    description: str
    contenders: Mapping[str, Callable[[Options], Callable[[], Any]]]
    error: Callable[[Any, Options], float]
    target: str = ""


def discover() -> dict[str, Workload]:
    names = (module.name for module in pkgutil.iter_modules(workloads.__path__))
    modules = (importlib.import_module(f"{workloads.__name__}.{name}") for name in names)
    return {w.name: w for module in modules for w in getattr(module, "WORKLOADS", ())}


def measure(workload: Workload, contender: str, options: Options) -> dict[str, Any]:
    """Time the first call, then take the median of up to 15 more that fit in two seconds."""
    device = jax.devices(options.device)[0]
    jax.config.update("jax_default_device", device)
    run = workload.contenders[contender](options)
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event) if "/compile/" in event else None
    )

    def timed() -> tuple[float, Any]:
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        return time.perf_counter() - start, result

    first, result = timed()
    times: list[float] = []
    while not times or (len(times) < 15 and sum(times) < 2):
        if first > 10 and not compiled:  # nothing to warm up, and too slow to repeat
            times.append(first)
        else:
            times.append(timed()[0])
    warm = statistics.median(times)
    return {
        "device": device.device_kind if compiled else "cpu",
        "first_s": first,
        "compile_s": max(0.0, first - warm) if compiled else None,
        "warm_s": warm,
        "peak_mb": _peak_bytes() / 1e6,
        "device_peak_mb": (device.memory_stats() or {}).get("peak_bytes_in_use", 0) / 1e6 or None,
        "error": float(workload.error(result, options)),
    }


def _peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def main(request: str) -> None:
    """The child process: one measurement, as a line of JSON."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    name, contender, options = json.loads(request)
    try:
        row = measure(discover()[name], contender, Options(**options))
    except (Unavailable, ModuleNotFoundError) as reason:
        row = {"skipped": str(reason)}
    print("\n" + json.dumps(row))
