"""Keeping the command's compilations from one run to the next, in JAX's persistent cache."""

import os
import re
import shutil
import stat
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax

MAX_BYTES = 200_000_000
# By default JAX keeps only slow compilations, but the many quick ones add up to seconds.
_KEEP_ALL = {
    "jax_persistent_cache_min_compile_time_secs": 0,
    "jax_persistent_cache_min_entry_size_bytes": 0,
}
_FAILURE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)':")


@contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    """Only for a process of its own: JAX opens its cache once, so the settings stay changed."""
    folder = None
    if not wanted:
        jax.config.update("jax_enable_compilation_cache", False)
    elif jax.config.values["jax_enable_compilation_cache"]:
        for name, value in _KEEP_ALL.items():
            if name.upper() not in os.environ:
                jax.config.update(name, value)
        # A folder that the user chose may hold other programs' work, so it is not tended here.
        if jax.config.values["jax_compilation_cache_dir"] is None and (folder := private_folder()):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            # JAX's own bound needs the filelock package, and `prune` does without.
            jax.config.update("jax_compilation_cache_max_size", -1)
            # XLA opens its GPU caches itself, out of reach of the recovery below.
            jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    try:
        with _recovering(folder):
            yield
    finally:
        if folder:
            prune(folder, MAX_BYTES)


def private_folder() -> Path | None:
    """The command's folder, made if need be, or None if it cannot be had or cannot be trusted."""
    try:
        folder = (user_cache() / "egpjax").resolve()
        # Whoever can write to a folder above could put another in this one's place.
        for step in (*reversed(folder.parents), folder):
            if not step.is_dir():
                step.mkdir(mode=0o700, exist_ok=True)
            if not _is_trusted(step.stat(), holds_entries=step == folder):
                return None
        if sys.platform != "win32" and (mode := folder.stat().st_mode) & 0o077:
            folder.chmod(mode & 0o700)
    except (OSError, RuntimeError, KeyError):  # The last two: no home, and a user with no name.
        return None
    return folder


def user_cache() -> Path:
    """Where this system keeps a user's caches. It raises if that needs a home and there is none."""
    for name in ("XDG_CACHE_HOME", *["LOCALAPPDATA"] * (sys.platform == "win32")):
        if (path := Path(os.environ.get(name, ""))).is_absolute():
            return path
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    return Path.home().resolve(strict=True) / usual


def _is_trusted(folder: os.stat_result, holds_entries: bool) -> bool:
    """Whether no other user can change what is loaded from here. An entry is machine code."""
    if sys.platform == "win32":
        # Modes mean nothing there. The folder inherits the access list of the user's profile.
        return True
    import grp
    import pwd

    user, mode = os.geteuid(), folder.st_mode
    if holds_entries:
        return folder.st_uid == user and not mode & (stat.S_IWGRP | stat.S_IWOTH)
    if folder.st_uid not in (0, user):
        return False
    if mode & stat.S_ISVTX:  # As in /tmp, where only its owner can rename a folder.
        return True
    # Many systems give each user a group of the same name, and let it write everywhere.
    return not mode & stat.S_IWOTH and (
        not mode & stat.S_IWGRP or grp.getgrgid(folder.st_gid).gr_name == pwd.getpwuid(user).pw_name
    )


@contextmanager
def _recovering(folder: Path | None) -> Iterator[None]:
    """Silence JAX's warnings about the cache, and delete from `folder` what it could not read.

    JAX compiles afresh when an entry is unreadable, but never overwrites one. Its warning names the
    function and not the file, so all of that function's entries go. An entry that another command
    is still writing looks the same, and deleting it costs only a compilation.
    """
    show_other = warnings.showwarning

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (failure := _FAILURE.match(str(message))):
            show_other(message, *details, **more)
        elif folder and failure[1] == "reading":
            for entry in _entries(folder):
                if entry.name.startswith(f"{failure[2]}-"):
                    _remove(entry)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _FAILURE.pattern)
        warnings.showwarning = show
        yield


def prune(folder: Path, max_bytes: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit in `max_bytes`."""
    found = []
    for entry in _entries(folder):
        with suppress(OSError):  # Another command may be pruning too.
            about = entry.lstat()
            found.append((max(about.st_atime, about.st_mtime), about.st_size, entry))
    total = 0
    for _, size, entry in sorted(found, reverse=True):
        total += size
        if total > max_bytes:
            _remove(entry)


def _entries(folder: Path) -> list[Path]:
    try:
        return list(folder.glob("*-cache"))
    except OSError:
        return []


def _remove(entry: Path) -> None:
    try:
        entry.unlink()
    except OSError:
        shutil.rmtree(entry, ignore_errors=True)
