"""The command line as a process: its cache of compiled code, and Ctrl-C."""

import os
import signal
import subprocess
import sys
import zlib
from pathlib import Path

import jax
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

import jaxrel as rel
from jaxrel.core.cache import keep_compiled_code

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX modes and signals")
ROOT = Path(__file__).parent.parent
SETTINGS = (
    "jax_compilation_cache_dir",
    "jax_enable_compilation_cache",
    "jax_persistent_cache_min_compile_time_secs",
)


@pytest.fixture
def home(tmp_path, monkeypatch):
    """The user's cache folder. JAX's settings are put back afterwards."""
    before = {name: jax.config.values[name] for name in SETTINGS}
    jax.config.update("jax_compilation_cache_dir", None)
    (tmp_path / "home").mkdir(mode=0o700)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    yield tmp_path.resolve() / "home"
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


def folder(path, mode):
    path.mkdir(exist_ok=True)
    path.chmod(mode)
    return path


def compile_afresh():
    assert jax.jit(lambda x: 3 * x + 1)(2.0) == 7


def link_through_an_open_folder(home):
    (folder(home / "open", 0o777) / "link").symlink_to(folder(home / "safe", 0o700))
    (home / "jaxrel").symlink_to("open/link")


@pytest.mark.parametrize(
    "arrange",
    [
        lambda home: folder(home / "jaxrel", 0o777),
        lambda home: folder(home / "jaxrel", 0o770),
        lambda home: folder(home / "jaxrel", 0o1777),
        lambda home: folder(home, 0o777),
        lambda home: (home / "jaxrel").symlink_to(folder(home / "open", 0o777)),
        link_through_an_open_folder,
    ],
)
def test_a_folder_that_others_can_change_is_passed_over(home, arrange):
    arrange(home)
    with pytest.warns(UserWarning, match="others can write to"):
        assert keep_compiled_code() is None
    compile_afresh()
    assert not list(home.rglob("*-cache"))


def test_the_folder_that_jax_is_given_is_checked_too(home):
    jax.config.update("jax_compilation_cache_dir", str(folder(home / "open", 0o777)))
    with pytest.warns(UserWarning, match="others can write to"):
        assert keep_compiled_code() is None
    compile_afresh()
    assert not list(home.rglob("*-cache"))


def test_the_folder_of_another_user_is_passed_over(home, monkeypatch):
    folder(home / "jaxrel", 0o755)
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    with pytest.warns(UserWarning, match="another user owns"):
        assert keep_compiled_code() is None


@pytest.mark.filterwarnings("error")
def test_folders_that_are_safe_or_impossible_need_no_warning(home):
    (home / "jaxrel").symlink_to("jaxrel")
    assert keep_compiled_code() is None
    (home / "jaxrel").unlink()
    (home / "jaxrel").symlink_to(folder(folder(home / "sticky", 0o1777) / "mine", 0o755))
    assert keep_compiled_code() == home / "sticky" / "mine"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "damage",
    [
        lambda entry: entry.write_bytes(b""),
        lambda entry: entry.write_bytes(entry.read_bytes()[:-50]),
        lambda entry: entry.write_bytes(zlib.compress(b"not compiled code")),
        lambda entry: entry.chmod(0o666),
    ],
)
def test_a_damaged_entry_is_replaced_and_a_sound_one_is_kept(home, damage):
    assert keep_compiled_code() == home / "jaxrel"
    compile_afresh()
    (entry,) = (home / "jaxrel").glob("*lambda*")
    first = entry.stat().st_ino
    damage(entry)
    compile_afresh()
    second = entry.stat()
    compile_afresh()
    assert first != second.st_ino == entry.stat().st_ino
    assert entry.stat().st_mtime_ns == second.st_mtime_ns and second.st_mode & 0o077 == 0


@pytest.mark.parametrize("cache", [True, False])
def test_setup_turns_on_float64_and_the_cache(home, cache, monkeypatch):
    monkeypatch.setattr("jaxrel.core.cache.keep_compiled_code", keep_compiled_code)
    reset_cache()
    jax.config.update("jax_enable_x64", False)
    try:
        rel.setup(cache=cache)
        rel.setup(cache=cache)
        assert jax.config.jax_enable_x64
    finally:
        jax.config.update("jax_enable_x64", True)
    compile_afresh()
    assert len(list(home.glob("jaxrel/*lambda*"))) == cache


def interrupted(body, tmp_path):
    """Run `body` as a command, and press Ctrl-C once it prints. Left alone it never ends."""
    code = f"""
import hashlib, pathlib, signal, sys, time
from jaxrel import cli
from jaxrel.core.stopping import scratch_folder
signal.signal(signal.SIGINT, signal.default_int_handler)
def native_work():
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
def command(args):
{body}
cli._run, sys.argv[1:] = command, ["run", "study.toml"]
cli.main()
"""
    options = {"cwd": tmp_path, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **options, **pipes) as process:
        try:
            assert process.stdout.readline()
            process.send_signal(signal.SIGINT)
            assert (process.wait(60), process.stderr.read()) == (130, b"")
        finally:
            process.kill()
    return {path.name: path.read_text() for path in tmp_path.iterdir() if path.name != "home"}


def test_an_interrupt_does_not_wait_for_native_code(home, tmp_path):
    body = """
    with scratch_folder():
        print(flush=True)
        native_work()"""
    assert interrupted(body, tmp_path) == {}


def test_an_interrupt_leaves_no_file_half_written(home, tmp_path):
    body = """
    def slowly(path, data):
        with path.open("wb", 0) as file:
            file.write(data[:2])
            print(flush=True)
            time.sleep(0.3)
            file.write(data[2:])
    pathlib.Path.write_bytes = slowly
    cli.write_files({pathlib.Path("page.html"): b"whole"}, False)
    native_work()"""
    assert interrupted(body, tmp_path) == {"page.html": "whole"}
