"""Compiled code kept on disk. Loading it runs it, so only the user may be able to change it."""

import contextlib
import contextvars
import hashlib
import os
import stat
import tempfile
import warnings
from pathlib import Path
from typing import Any

from jaxrel.core.stopping import WRITING

FEW_CALLS = contextvars.ContextVar("few_calls", default=False)
"""Whether the process ends after a few questions, so that no later one can repay optimising."""


def setup(*, cache: bool = True) -> None:
    """Turn on float64, which the analyses need, and keep compiled code on disk for the next run.

    Call it once, before making any JAX array; calling it again does no harm. Both settings are
    JAX's own, so they hold for all JAX code in the process.

    Args:
        cache: keep the code in the folder that JAX is configured with, or else in `jaxrel` in the
            user's cache folder. If False, JAX's cache is left as it is, which by default is off.

    Example:
        >>> rel.setup()
        >>> jnp.ones(1).dtype
        dtype('float64')
    """
    import jax

    jax.config.update("jax_enable_x64", True)
    if cache:
        keep_compiled_code()


def keep_compiled_code() -> Path | None:
    """Turn JAX's cache on, and return its folder if that is a local one and can be used.

    The folder is the one that JAX is configured with, or else `jaxrel` in the user's cache folder.
    One that others could change is passed over with a warning, and one that cannot be made in
    silence. A remote store is left to JAX.
    """
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    chosen = jax.config.values["jax_compilation_cache_dir"] or ""
    chosen = str(chosen or os.environ.get("JAX_COMPILATION_CACHE_DIR", "")).removeprefix("file://")
    remote, folder = "://" in chosen, None
    if not remote:
        with contextlib.suppress(OSError, RuntimeError):  # a run needs no cache, nor a home
            folder = _private(Path(chosen) if chosen else _default())
        jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    jax.config.update("jax_enable_compilation_cache", remote or folder is not None)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    reset_cache()
    if folder is not None:
        _install(folder, evicts=jax.config.values["jax_compilation_cache_max_size"] != -1)
    return folder


def _default() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(home or Path.home() / ".cache") / "jaxrel"


def _private(folder: Path) -> Path | None:
    """Make the folder and give its real path, if no one else controls it or the way to it."""
    folder = folder.absolute()
    for step in [*reversed(folder.parents), folder]:
        if not os.path.lexists(step):
            step.mkdir(mode=0o700, exist_ok=True)
        for path in _way(step):
            if fault := _exposure(path):
                return _pass_over(folder, fault)
    real = folder.resolve(strict=True)
    if fault := _exposure(real, holds_code=True):
        return _pass_over(folder, fault)
    return real if real.is_dir() else None


def _way(path: Path) -> list[Path]:
    """The path, and if it is a link everything that following it passes through."""
    path.stat()  # a loop of links, or one that leads nowhere, is an error
    if not path.is_symlink():
        return [path]
    target = path.parent.resolve() / path.readlink()
    return [path, *(met for step in [*reversed(target.parents), target] for met in _way(step))]


def _exposure(path: Path, holds_code: bool = False) -> str:
    """How another user could change the path. Root may own the folders above the code."""
    if not hasattr(os, "geteuid"):  # Windows keeps its permissions in access lists
        return ""
    status = path.lstat()
    if status.st_uid != os.geteuid() and (holds_code or status.st_uid != 0):
        return f"another user owns {path}"
    guarded = status.st_mode & stat.S_ISVTX and not holds_code  # as /tmp is
    if status.st_mode & 0o022 and not guarded and not stat.S_ISLNK(status.st_mode):
        return f"others can write to {path}"
    return ""


def _pass_over(folder: Path, fault: str) -> Path | None:
    warnings.warn(
        f"Compiled code is not kept in {folder}, because {fault}. Set JAX_COMPILATION_CACHE_DIR "
        "to a folder that only you can change.",
        stacklevel=5,
    )
    return None


def _install(folder: Path, evicts: bool) -> None:
    """JAX has no public way to do this, so if its internals differ its own store stays."""
    with contextlib.suppress(ImportError, AttributeError, TypeError, RuntimeError):
        from jax._src import compilation_cache as internals

        internals._initialize_cache()
        if internals._cache is not None:
            internals._cache = _Entries(folder, internals._cache, evicts)  # type: ignore[assignment]


class _Entries:
    """JAX's store, which writes in place and never replaces an entry, made to do neither."""

    def __init__(self, folder: Path, store: Any, evicts: bool) -> None:
        self._path, self.store, self.evicts = folder, store, evicts

    def get(self, key: str) -> bytes | None:
        """An entry that is damaged, or that others could have changed, counts as missing."""
        with contextlib.suppress(OSError):
            path = self._entry(key)
            if stat.S_ISREG(path.lstat().st_mode) and not _exposure(path, holds_code=True):
                data = self.store.get(key) or b""
                value = data[: -len(_seal(key, b""))]
                return value if data == value + _seal(key, value) else None
        return None

    def put(self, key: str, value: bytes) -> None:
        path, data = self._entry(key), value + _seal(key, value)
        with WRITING, contextlib.suppress(OSError):  # a full disk costs only the cache
            if self.evicts:  # the user has set a size, and JAX must keep its books
                path.unlink(missing_ok=True)
                self.store.put(key, data)
                path.chmod(0o600)
                return
            handle, draft = tempfile.mkstemp(".draft", ".", self._path)
            try:
                with open(handle, "wb") as file:
                    file.write(data)
                os.replace(draft, path)
            finally:
                Path(draft).unlink(missing_ok=True)

    def _entry(self, key: str) -> Path:
        return self._path / f"{key}-cache"


def _seal(key: str, value: bytes) -> bytes:
    """A checksum, as a frame that Zstandard and zlib both skip, so plain JAX reads the entry."""
    digest = hashlib.sha256(key.encode() + value).digest()
    return b"\x50\x2a\x4d\x18" + len(digest).to_bytes(4, "little") + digest
