"""Checks of input. Concrete bad values raise ValueError; traced ones become NaN.

Concrete values are checked and kept as NumPy float64, so that building a model compiles nothing
and loses no digits before the caller has switched float64 on.
"""

import contextlib
import datetime
import difflib
import functools
import inspect
import math
import operator
import os
import reprlib
import traceback
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

_P = ParamSpec("_P")
_R = TypeVar("_R")

Values = Any
"""A NumPy array or, under a transformation, a JAX tracer."""


_MISTAKEN = {
    "m": "durations. Divide them by your unit of time, as in x / np.timedelta64(1, 'h').",
    "M": "dates. Pass ages in your unit of time, as in (x - start) / np.timedelta64(1, 'h').",
    "b": "true and false. Use a mask to select, as in failures=ages[~mask], censored=ages[mask], "
    "or count it with mask.sum().",
}


class AccuracyWarning(UserWarning):
    """A result may be less accurate than it looks; the result itself says so too."""


def is_concrete(*trees: Any) -> bool:
    """Whether no leaf of the arguments is being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """NumPy when every argument is concrete, otherwise jax.numpy."""
    return np if is_concrete(*trees) else jnp


def require_float64(what: str) -> None:
    """Refuse to go on in single precision."""
    if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        raise ValueError(
            f"{what} needs float64, which JAX has switched off. Start your program with "
            'jaxrel.setup(), or with jax.config.update("jax_enable_x64", True)'
        )


def as_float(label: str, value: Any, *, flags: bool = False) -> Values:
    """Convert numbers to a floating-point array; with `flags`, true and false as well."""
    traced = not is_concrete(value)
    try:
        array = jnp.asarray(value) if traced else np.asarray(value)
        kinds: set[str] = {array.dtype.kind}
        if not traced and (array.dtype == object or type(value) in (list, tuple)):
            kinds |= set(map(_kind, set(map(type, np.array(value, dtype=object).flat))))
        mistaken = [_MISTAKEN[k] for k in _MISTAKEN if k in kinds and not (flags and k == "b")]
        if not mistaken:
            if value is None or array.dtype.kind in "USc":
                raise TypeError
            array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{label} must be a number or an array of numbers, not {reprlib.repr(value)}"
        ) from None
    if np.ma.is_masked(value):
        mistaken.append("a masked array, whose hidden values would count. Pass x.compressed().")
    if mistaken:
        raise ValueError(f"{label} takes plain numbers, not {mistaken[0]}")
    return array


def _kind(cls: type) -> str:
    """NumPy's letter for a type that only looks like a number."""
    if issubclass(cls, datetime.timedelta | np.timedelta64):
        return "m"
    if issubclass(cls, datetime.date | datetime.time | np.datetime64):
        return "M"
    return "b" if issubclass(cls, bool | np.bool_) else ""


def require(ok: Any, value: Values, message: str, *shown: Any) -> Values:
    """Return `value` where `ok` holds. Elsewhere raise, or give NaN if `ok` is traced.

    Each `{}` in `message` takes the first offending element of the matching `shown` array.
    """
    if not is_concrete(ok):
        # A product, unlike a selection, also makes the gradient NaN.
        return jnp.multiply(*jnp.broadcast_arrays(value, jnp.where(ok, 1.0, jnp.nan)))
    if not np.all(ok):
        bad, *arrays = np.broadcast_arrays(np.logical_not(ok), *shown)
        # Filled from the right, because a label at the start may itself hold braces.
        for array in reversed(arrays):
            head, _, tail = message.rpartition("{}")
            message = f"{head}{array[bad][0]:.12g}{tail}"
        raise ValueError(message)
    return value


def number(
    label: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    open_low: bool = False,
    open_high: bool = False,
    finite: bool = True,
    whole: bool = False,
    flags: bool = False,
) -> Values:
    """Convert to floats and check them against a range. `label` reads like "Weibull: shape".

    True and false stand for 1 and 0 only in a probability, or with `flags`.
    """
    x = as_float(label, value, flags=flags or (low, high) == (0, 1))
    xp = namespace(x)
    ok = (x > low if open_low else x >= low) & (x < high if open_high else x <= high)
    if finite:
        ok = ok & xp.isfinite(x)
    if whole:
        ok = ok & (x == xp.floor(x))
    limits = []
    if low > -math.inf:
        limits.append(f"{'above' if open_low else 'at least'} {low:g}")
    if high < math.inf:
        limits.append(f"{'below' if open_high else 'at most'} {high:g}")
    kind = "a whole number" if whole else "a finite number" if finite else "a number"
    wanted = ", ".join([kind, " and ".join(limits)]) if limits else kind
    return require(ok, x, f"{label} must be {wanted}; got {{}}", x)


def single(label: str, value: Any, *limits: float, **options: bool) -> Values:
    """Like `number`, for one number and not an array."""
    checked = number(label, value, *limits, **options)
    if checked.ndim:
        raise ValueError(f"{label} must be one number; got shape {checked.shape}")
    return checked


def plain(label: str, value: Any, *limits: float, **options: bool) -> float:
    """Like `single`, for a number that is needed on the host."""
    if not is_concrete(value):
        raise ValueError(f"{label} must be one plain number, and cannot be traced")
    return float(single(label, value, *limits, **options))


def number_range(label: str, value: Any, *limits: float, **options: bool) -> tuple[Values, Values]:
    """Check a (low, high) pair with `number`. A single number is a range of zero width."""
    paired = isinstance(value, tuple | list) or getattr(value, "ndim", 0) > 0
    if paired and len(value) != 2:
        raise ValueError(
            f"{label} must be a (low, high) pair or one number; got {len(value)} values"
        )
    low, high = (
        number(label, end, *limits, **options) for end in (value if paired else [value] * 2)
    )
    low, high = broadcast(f"{label}: the two ends", low, high)
    ok = low <= high
    message = f"{label} is reversed: the low end {{}} is above the high end {{}}"
    return require(ok, low, message, low, high), require(ok, high, message, low, high)


def broadcast(label: str, *arrays: Values) -> tuple[Values, ...]:
    """Broadcast arrays together, or say which shapes disagree."""
    shapes = [np.shape(array) for array in arrays]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        listed = ", ".join(map(str, shapes))
        raise ValueError(f"{label} have shapes {listed}, which do not broadcast") from None
    return tuple(namespace(array).broadcast_to(array, shape) for array in arrays)


def static_int(label: str, value: Any, low: int = 0) -> int:
    """Check an integer that fixes an array's size, and so cannot be traced."""
    if not is_concrete(value):
        raise ValueError(f"{label} fixes the size of an array, so it cannot be a traced value")
    try:
        whole = int(value) if isinstance(value, float) and value.is_integer() else value
        result = operator.index(whole)
    except TypeError:
        raise ValueError(f"{label} must be a whole number; got {value!r}") from None
    if result < low:
        raise ValueError(f"{label} must be at least {low}; got {result}")
    return result


def require_memory(label: str, n_bytes: float, advice: str) -> None:
    """Refuse work that needs more memory than there is, where XLA would end the process."""
    limit = memory()
    if n_bytes > limit:
        raise ValueError(
            f"{label} would need {min(n_bytes, 1e300) / 2**30:,.3g} GiB of memory, and there is "
            f"{limit / 2**30:,.3g} GiB. {advice}"
        )


def memory() -> float:
    """The machine's memory, or the lower limit of this process or its container."""
    if not hasattr(os, "sysconf"):
        return 2.0**36  # Windows has no such query in the standard library
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text("ascii")))
    return min(limit for limit in limits if limit > 0)


def check_key(label: str, key: Any) -> jax.Array:
    """Refuse anything but one random key, in either of JAX's two forms."""
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and len(shape) == 1):
        raise ValueError(f"{label}: key must be one key, as from jax.random.key(0); got {key!r}")
    return key


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    listed = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    return f"Choose from: {listed}." if names else "There is none to choose from."


def match_names(
    label: str, given: Iterable[str], known: Iterable[str], kind: str, *, complete: bool = True
) -> None:
    """Refuse names that are not known and, if `complete`, known names that are not given."""
    present, expected = dict.fromkeys(given), dict.fromkeys(known)
    for name in present:
        if name not in expected:
            raise ValueError(f"{label}: unknown {kind} {name!r}. {suggestion(name, expected)}")
    missing = [repr(name) for name in expected if name not in present]
    if complete and missing:
        more = f" and {len(missing) - 12} more" if len(missing) > 12 else ""
        raise ValueError(f"{label}: missing {kind} {', '.join(missing[:12])}{more}")


def warn_of_subnormal(label: str, value: Any) -> None:
    """Warn of numbers so small that XLA reads them as 0, where 0 would give another answer."""
    if is_concrete(value) and np.size(value) and np.asarray(value).dtype.kind == "f":
        x, tiny = np.asarray(value), min(np.finfo(np.result_type(value)).tiny, np.float32(2**-126))
        if np.fmin.reduce(x, axis=None) < tiny:
            warn_unless(~((x > 0) & (x < tiny)), f"{label}: a number below {tiny:.2g} counts as 0")


_given: ContextVar[list[str] | None] = ContextVar("given", default=None)


def warn_unless(ok: Any, message: str) -> None:
    """Give an AccuracyWarning, at the user's own line, if `ok` is concrete and false anywhere."""
    if is_concrete(ok) and not np.all(np.asarray(ok)):
        if (given := _given.get()) is not None:
            given.append(message)
        frames, ours = traceback.walk_stack(inspect.currentframe()), str(Path(__file__).parents[1])
        inside = [frame.f_code.co_filename.startswith(ours + os.sep) for frame, _ in frames]
        warnings.warn(message, AccuracyWarning, stacklevel=1 + inside.index(False))


def keeps_warnings(analysis: Callable[_P, _R]) -> Callable[_P, _R]:
    """Make the warnings that an analysis gives a part of its result's `doubts`."""

    @functools.wraps(analysis)
    def run(*arguments: _P.args, **options: _P.kwargs) -> _R:
        token = _given.set(given := list[str]())
        try:
            result: Any = analysis(*arguments, **options)
        finally:
            _given.reset(token)
        if (outer := _given.get()) is not None:
            outer += given
        return result._replace(_warned=tuple(dict.fromkeys(given))) if given else result

    return run
