"""The base of every model and result: an immutable pytree."""

import inspect
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

from jaxrel.core.checks import is_concrete


@dataclass_transform(kw_only_default=True, frozen_default=True, eq_default=False)
class Frozen:
    """A pytree whose children are the annotated attributes of the class.

    Attributes named in `class Name(Frozen, static=("a", "b"))` are hashable metadata instead.
    A subclass that checks its input does so in `__init__` and then calls `_set`. JAX rebuilds
    instances without `__init__`, so the checks never see its placeholder leaves.
    """

    _fields: ClassVar[tuple[str, ...]] = ()
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, static: tuple[str, ...] = ()) -> None:
        own = [n for n, a in inspect.get_annotations(cls).items() if "ClassVar" not in str(a)]
        bases = [base for base in cls.__bases__ if issubclass(base, Frozen)]
        cls._fields = tuple(dict.fromkeys([*(n for base in bases for n in base._fields), *own]))
        cls._static = fixed = (*dict.fromkeys(n for base in bases for n in base._static), *static)
        traced = [name for name in cls._fields if name not in fixed]
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda x: (
                [(jax.tree_util.GetAttrKey(name), getattr(x, name)) for name in traced],
                tuple(getattr(x, name) for name in fixed),
            ),
            lambda meta, children: cls._unchecked(
                **dict(zip([*fixed, *traced], [*meta, *children], strict=True))
            ),
        )

    def __init__(self, **values: Any) -> None:
        self._set(**values)

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    @classmethod
    def _unchecked(cls, **values: Any) -> Self:
        instance = object.__new__(cls)
        instance._set(**values)
        return instance

    def _replace(self, **values: Any) -> Self:
        return self._unchecked(**{name: getattr(self, name) for name in self._fields} | values)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __repr__(self) -> str:
        shown = [f"{n}={_brief(getattr(self, n))}" for n in self._fields if not n.startswith("_")]
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: Any) -> str:
    if type(value) is tuple:
        return f"({', '.join(map(_brief, value))})"
    if hasattr(value, "dtype") and is_concrete(value):
        floats: Any = {"float_kind": "{:.6g}".format}
        return np.array2string(np.asarray(value), separator=", ", threshold=12, formatter=floats)
    return repr(value)
