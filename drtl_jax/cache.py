"""Where compiled programs and downloads are kept between runs."""

import os
from pathlib import Path

import platformdirs

from drtl_jax.errors import DataError


def cache_folder() -> Path:
    return Path(os.environ.get("DRTL_CACHE_DIR") or platformdirs.user_cache_dir("drtl-jax"))


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that later processes skip compiling. Returns the folder.

    This sets JAX's global cache options. The folder holds code that will be run, so it must be private.
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    path = cache_folder() / "compiled" if folder is None else Path(folder).expanduser()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid") and (path.stat().st_uid != os.getuid() or path.stat().st_mode & 0o022):
        raise DataError(
            f"Other users can write to {path}, and could plant code in it. Choose a folder of your own, or run "
            "chmod 700 on it."
        )
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # JAX looks for a cache only once, at its first compilation
    return path
