"""The cache ignores files that another user could have written."""

import os
import sys

import pytest

from steadyprice.runtime import cache

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
NOBODY = 65534


@pytest.fixture
def cache_path(tmp_path):
    path = tmp_path / "cache" / "kernels.bin"
    assert cache.write_cache(b"code", [path])
    assert cache.read_cache([path]) == b"code"
    return path


@pytest.mark.parametrize("name", ["kernels.bin", "."])
@pytest.mark.parametrize(
    ("owner", "group", "mode"), [(-1, -1, 0o757), (NOBODY, -1, 0o755), (-1, NOBODY, 0o775)]
)
def test_read_cache_ignores_files_that_others_can_write(cache_path, name, owner, group, mode):
    if NOBODY in (owner, group) and os.geteuid() != 0:
        pytest.skip("only root can change a file's owner")
    os.chown(cache_path.parent / name, owner, group)
    (cache_path.parent / name).chmod(mode)
    assert cache.read_cache([cache_path]) is None


def test_write_cache_skips_world_writable_directory(cache_path, tmp_path):
    cache_path.parent.chmod(0o777)
    paths = [cache_path, tmp_path / "own" / cache_path.name]
    assert cache.write_cache(b"new", paths)
    assert cache.read_cache(paths) == b"new"


def test_cache_works_with_zero_umask(tmp_path):
    previous_umask = os.umask(0)
    try:
        assert cache.write_cache(b"code", paths := [tmp_path / "cache" / "kernels.bin"])
    finally:
        os.umask(previous_umask)
    assert cache.read_cache(paths) == b"code"
