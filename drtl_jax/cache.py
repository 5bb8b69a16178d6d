"""Where compiled programs and downloads are kept between runs."""

import os
from pathlib import Path

import platformdirs

from drtl_jax.errors import DataError

_chosen: list[Path] = []  # the folder given to `enable_compilation_cache`, if any


def cache_folder() -> Path:
    return Path(os.environ.get("DRTL_CACHE_DIR") or platformdirs.user_cache_dir("drtl-jax"))


def programs_folder() -> Path | None:
    """Where our own programs are kept, or None if DRTL_NO_CACHE turns that off."""
    if os.environ.get("DRTL_NO_CACHE", "0") not in ("", "0"):
        return None
    return (_chosen[-1] if _chosen else cache_folder()) / "programs"


def is_private(path: Path) -> bool:
    """Whether it is the user's own, and nobody else can write to it."""
    status = path.stat()
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Also keep, between processes, the programs that hold your own scores and models. Returns the folder.

    drtl-jax keeps its own programs on disk without this call. This one sets JAX's global cache options. The folder
    holds code that will be run, and any numbers that your functions contain, so it must be private.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    path = cache_folder() / "compiled" if folder is None else Path(folder).expanduser()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not is_private(path):
        raise DataError(
            f"Other users can write to {path}, and could plant code in it. Choose a folder of your own, or run "
            "chmod 700 on it."
        )
    _chosen[:] = [] if folder is None else [path]
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # JAX looks for a cache only once, at its first compilation
    return path
