"""The kernels' cache, and kernels that are compiled only once they are reached."""

import importlib.util
import io
import sys
import threading

import pytest
from numba.core import config
from numba.core.registry import cpu_target

from proxflow import warming
from proxflow.kernels import cache, calls, jit

SOURCE = """
from proxflow.kernels.jit import kernel

@kernel(apart=True)
def rare(x) -> {returns}:
    return {factor} * x

@kernel()
def between(x):
    return rare(x) if x < 0 else x

@kernel()
def outer(x):
    return between(x) + 1
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports a module of kernels afresh, as a new process would. Its release is its `factor`."""
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def imported(factor=2, returns="float"):
        monkeypatch.setattr(jit, "KERNELS", [])
        monkeypatch.setattr(warming, "KERNELS", jit.KERNELS)
        monkeypatch.setattr("numba.core.serialize._unpickled_memo", {})
        monkeypatch.setattr(cache, "_STAMP", f"release{factor}")
        (path := tmp_path / "trial.py").write_text(SOURCE.format(factor=factor, returns=returns))
        module = importlib.util.module_from_spec(spec := importlib.util.spec_from_file_location("trial", path))
        monkeypatch.setitem(sys.modules, "trial", module)
        spec.loader.exec_module(module)
        return module

    return imported


def was_loaded(kernel):
    return bool(kernel.stats.cache_hits) and not kernel.stats.cache_misses


def test_a_kernel_that_stands_apart_waits_until_it_is_reached(start):
    first = start()
    assert first.outer(1.0) == 2 and not first.rare.signatures and not warming.is_cached()
    assert first.rare(1.0) == 2 and not first.between.signatures
    second = start()
    assert second.outer(-2.0) == -3 and was_loaded(second.outer) and was_loaded(second.rare)


def test_a_warm_up_reaches_what_only_a_cached_kernel_calls(start):
    start().outer(1.0)
    (later := start()).outer(1.0)
    warming.load_callees()
    assert was_loaded(later.outer) and later.rare.signatures and warming.is_cached()


def test_an_interruption_while_a_callee_compiles_passes_up_and_does_no_harm(start, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    (module := start()).outer(1.0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(module.rare, "compile", interrupt)
        module.outer(-1.0)
    assert module.outer(-1.0) == -1


def test_a_wrong_annotation_is_an_error_and_not_a_wrong_number(start):
    with pytest.raises(TypeError, match="against its annotation"):
        start(returns="int").outer(-1.0)


@pytest.mark.parametrize("harm", [lambda data: b"", lambda data: data[:-99], lambda data: data[:999] + b"\0" * 999])
def test_a_damaged_file_is_a_miss_and_is_replaced(start, tmp_path, harm):
    start().rare(1.0)
    (file,) = tmp_path.glob("__pycache__/*.kernel")
    file.write_bytes(harm(file.read_bytes()))
    for is_whole in (False, True):
        assert (module := start()).rare(1.0) == 2 and was_loaded(module.rare) == is_whole


def test_an_upgrade_never_runs_old_code_though_the_disk_fills(start, tmp_path, monkeypatch):
    def fill(path, data):
        with path.open("wb") as file:
            file.write(data[:999])
        raise OSError("No space left on device")

    monkeypatch.setattr(config, "CACHE_LOCATOR_CLASSES", "InTreeCacheLocatorFsAgnostic")
    assert start(2).rare(1.0) == 2
    with monkeypatch.context() as patch:
        patch.setattr("pathlib.Path.write_bytes", fill)
        assert start(3).rare(1.0) == 3
    assert start(3).rare(1.0) == 3
    assert ["release3" in file.name for file in tmp_path.glob("__pycache__/*")] == [True]


def test_another_processor_compiles_its_own_code_and_keeps_the_first(start, monkeypatch):
    start().rare(1.0)
    with monkeypatch.context() as patch:
        patch.setattr(cpu_target.target_context.codegen(), "magic_tuple", lambda: "another")
        assert not warming.is_cached()
        assert (module := start()).rare(1.0) == 2 and not was_loaded(module.rare)
    assert (module := start()).rare(1.0) == 2 and was_loaded(module.rare)


def test_one_compiles_while_another_waits_for_its_work(start, monkeypatch):
    waits, is_locked, module = threading.Event(), cache._is_locked, start()
    monkeypatch.setattr(cache, "_is_locked", lambda *given: is_locked(*given) and not waits.set())
    other = threading.Thread(target=module.rare, args=(1.0,))
    with module.rare.disk.turn():
        other.start()
        assert waits.wait(60) and not module.rare.signatures
    other.join()
    assert module.rare.signatures


@pytest.mark.parametrize("is_terminal", [False, True])
def test_only_a_terminal_is_told_of_compiling_and_only_once(start, monkeypatch, capsys, is_terminal):
    monkeypatch.setattr(sys, "__stderr__", type("Stream", (io.StringIO,), {"isatty": lambda _: is_terminal})())
    for is_first in (True, False):
        calls._tell_terminal.cache_clear()
        start().outer(-1.0)
        assert capsys.readouterr().err.count("compiling") == (is_terminal and is_first)
