"""Where compiled programs and downloads are kept between runs."""

import os
import warnings
from pathlib import Path

import platformdirs

from drtl_jax.errors import DataError, DrtlWarning

_chosen: list[Path] = []  # the folder given to `enable_compilation_cache`, if any


def cache_folder() -> Path:
    return Path(os.path.expanduser(os.environ.get("DRTL_CACHE_DIR") or platformdirs.user_cache_dir("drtl-jax")))


def programs_folder() -> Path | None:
    """Where our own programs are kept, or None if DRTL_NO_CACHE turns that off or the user has no home."""
    if os.environ.get("DRTL_NO_CACHE", "0") not in ("", "0"):
        return None
    folder = _chosen[-1] if _chosen else cache_folder()
    if folder.parts[:1] == ("~",):  # it would become a folder named "~" in the working directory
        return None
    return folder / "programs"


def is_private(path: Path) -> bool:
    """Whether it is the user's own, and nobody else can write to it."""
    status = path.stat()
    if not _has_owners():
        return _is_in_profile(path)
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _has_owners() -> bool:
    """On Windows, a file's status tells neither its owner nor who may write to it."""
    return hasattr(os, "getuid")


def _is_in_profile(path: Path) -> bool:
    """Windows closes a user's profile to other users. Links are followed, since one may lead out of it."""
    try:
        profile = Path.home().resolve()
    except RuntimeError:  # an account without a profile
        return False
    is_whole_drive = profile == profile.parent
    return not is_whole_drive and path.resolve().is_relative_to(profile)


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Also keep, between processes, the programs that hold your own scores and models. Returns the folder.

    drtl-jax keeps its own programs on disk without this call. This one sets JAX's global cache options. The folder
    holds code that will be run, and any numbers that your functions contain, so it must be private. On Windows
    it must lie inside your user profile: any other gives a warning, and is not used.

    Args:
        folder: default: one in drtl-jax's own cache.

    Returns:
        The folder.

    Raises:
        DataError: if the folder cannot be made.

    Examples:
        >>> folder = drtl.enable_compilation_cache()
    """
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    try:
        path = (cache_folder() / "compiled" if folder is None else Path(folder)).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        private = is_private(path)
    except (OSError, RuntimeError) as error:  # the second is for want of a home directory
        raise DataError(f"The cache's folder cannot be used ({error}). Choose a folder of your own.") from error
    if not private and not _has_owners():
        warnings.warn(
            f"{path} is not used as a cache: it is outside your user profile, so other users may be able to plant "
            "code in it. Choose a folder inside your profile.",
            DrtlWarning,
            stacklevel=2,
        )
        return path
    if not private:
        raise DataError(
            f"Other users can write to {path}, and could plant code in it. Choose a folder of your own, or run "
            "chmod 700 on it."
        )
    _chosen[:] = [] if folder is None else [path]
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()  # JAX looks for a cache only once, at its first compilation
    return path
