"""The cache of machine code, and the compiler subprocess that fills it."""

import contextlib
import functools
import importlib
import logging
import os
import platform
import sys
from collections.abc import Callable, Iterator
from importlib import metadata
from importlib.util import source_hash
from pathlib import Path

from steadyprice.errors import PluginError
from steadyprice.runtime import cache
from steadyprice.runtime.progress import track_phase

logger = logging.getLogger(__name__)


def get_machine_code(package: str, purpose: str) -> bytes:
    """Return the object file of `package`, from the cache or else from the compiler."""
    paths = _get_cache_paths(package)
    if code := cache.read_cache(paths):
        return code
    with _start_compiler(package, purpose) as wait_for_code:
        code = wait_for_code()
    if not cache.write_cache(code, paths):
        logger.warning(
            "Every run will compile %s again, as it cannot write to %s, or other users can. "
            "Set NUMBA_CACHE_DIR to a directory that only you may write to.",
            purpose,
            " or ".join(str(path.parent) for path in paths),
        )
    return code


@contextlib.contextmanager
def compile_in_background(package: str, purpose: str) -> Iterator[None]:
    """Fill the cache on another core while the block runs. `Kernels` reports any failure."""
    paths = _get_cache_paths(package)
    if cache.read_cache(paths):
        yield
        return
    with contextlib.ExitStack() as stack:
        wait_for_code = None
        with contextlib.suppress(OSError):
            wait_for_code = stack.enter_context(_start_compiler(package, purpose))
        yield
        if wait_for_code:
            with contextlib.suppress(PluginError):
                cache.write_cache(wait_for_code(), paths)


def _compute_fingerprint(sources: Path) -> str:
    paths = [Path(__file__).with_name("compiler.py"), *sorted(sources.glob("*.py"))]
    if (sources.parent / "entry.py").exists():
        paths += sorted(sources.parent.glob("*.py"))
    texts = [path.read_bytes() for path in paths]
    system = (
        f"{_get_version('numba')} {_get_version('llvmlite')} {sys.platform} {platform.machine()}"
    )
    return source_hash(b"".join([system.encode(), *texts])).hex()


@functools.cache
def _get_version(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "unknown"


def _get_cache_paths(package: str) -> list[Path]:
    """Return the candidate paths of the cached code, in order of preference."""
    sources = Path(importlib.import_module(package).__path__[0])
    name = f"kernels-{_compute_fingerprint(sources)}.bin"
    if directory := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(directory) / "steadyprice" / name]
    return [sources / "__pycache__" / name, *cache.get_user_cache_paths(name)]


@contextlib.contextmanager
def _start_compiler(package: str, purpose: str) -> Iterator[Callable[[], bytes]]:
    """Start numba in a subprocess, and yield a function that waits for its output.

    Unlike a compilation in this process, it stops at once on Ctrl-C, and its memory is freed.
    """
    import subprocess

    def wait_for_code() -> bytes:
        with track_phase(f"Compiling {purpose}"):
            code, stderr = child.communicate()
        if child.returncode != 0:
            cause = stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise PluginError(cause or f"the compiler ended with exit code {child.returncode}")
        return code

    logger.info("Compiling %s. This takes some seconds, on the first run only.", purpose)
    # numba's debug settings would print into the object file, or make it need numba's runtime.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    # The compiler optimizes all kernels together. numba would do so for each, and in each caller.
    environment["NUMBA_OPT"] = "0"
    # The child ends when its input closes, as it does even if this process is killed.
    read_end, write_end = os.pipe()
    with (
        os.fdopen(read_end, "rb"),
        os.fdopen(write_end, "wb"),
        subprocess.Popen(
            [sys.executable, "-P", "-m", "steadyprice.compiled.compiler", package],
            env=environment | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=read_end,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        ) as child,
    ):
        try:
            yield wait_for_code
        finally:
            child.kill()
            child.wait()
