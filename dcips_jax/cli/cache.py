"""The command's cache of compiled code, which spares a later process from compiling again."""

import contextlib
import os
import re
import stat
import warnings
from pathlib import Path
from typing import TextIO

from dcips_jax.errors import warn

CACHE_BYTES = 2**28

_DAMAGE_WARNING = "Error reading persistent compilation cache entry"  # How JAX's warning begins.


def enable_compilation_cache() -> None:
    """Keep compiled code in the user's own cache folder, unless JAX's own variable names another."""
    import jax

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = _private_folder()
        if folder is None:
            return
        trim_cache(folder, CACHE_BYTES)
        jax.config.update("jax_compilation_cache_dir", str(folder))

    # By default JAX leaves out programs that are small or quick to compile, and ours are many of those.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)

    folder_in_use = jax.config.values["jax_compilation_cache_dir"]
    if folder_in_use:
        _drop_damaged_entries(Path(folder_in_use))


def trim_cache(folder: Path, limit: int) -> None:
    """Delete the entries that were used longest ago, beyond `limit` bytes."""
    with contextlib.suppress(OSError):  # Another process may be trimming too.
        statuses = {path: path.stat() for path in folder.glob("*-cache")}

        def last_used(path: Path) -> float:
            return max(statuses[path].st_atime, statuses[path].st_mtime)

        total_bytes = 0
        for path in sorted(statuses, key=last_used, reverse=True):
            total_bytes += statuses[path].st_size
            if total_bytes > limit:
                path.unlink()


def _private_folder() -> Path | None:
    """Return the user's cache folder, or None if it cannot be made or is not safe to use."""
    import platformdirs

    folder = platformdirs.user_cache_path("dcips-jax")
    try:
        folder.mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None

    # Whoever can write to the cache can run code as this user.
    if _others_can_write(status) or not os.access(folder, os.W_OK):
        warn("cache-not-private", f"{folder} is not writable by you alone, so compiled code is not cached.")
        return None
    return folder


def _others_can_write(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # On Windows, a status does not tell.
        return False

    is_anothers = status.st_uid != os.getuid()
    is_shared = bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))
    return is_anothers or is_shared


def _drop_damaged_entries(folder: Path) -> None:
    """Delete an entry when JAX warns that it cannot read it. JAX then compiles again, but never replaces an entry."""
    show_warning = warnings.showwarning

    def delete_or_show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        found = re.match(rf"{_DAMAGE_WARNING} for '(?P<program>\w+)'", str(message))
        if found is None:
            show_warning(message, category, filename, lineno, file, line)
            return

        with contextlib.suppress(OSError):
            for path in folder.glob(f"{found['program']}-*-cache"):
                path.unlink()

    warnings.filterwarnings("always", _DAMAGE_WARNING)
    warnings.showwarning = delete_or_show
