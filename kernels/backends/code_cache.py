"""The folder of generated code. What is in it gets run, so only its owner may write there."""

import atexit
import hashlib
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs


def folder() -> Path:
    """Where this user's compiled code is kept."""
    chosen, user = os.environ.get("SPIKING_CACHE"), getattr(os, "getuid", lambda: 0)()
    if chosen != "off":
        parent = (
            Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("spiking-eeg")
        )
        own = parent / f"kernels-{user}"
        with suppress(OSError):
            own.mkdir(0o700, parents=True, exist_ok=True)
            state = own.lstat()
            private = os.name == "nt" or (state.st_uid == user and not state.st_mode & 0o077)
            if private and not own.is_symlink() and os.access(own, os.W_OK):
                return own
    return temporary_folder()


@cache
def temporary_folder() -> Path:
    """One that lasts as long as this process."""
    path, owner = tempfile.mkdtemp(prefix="spiking-kernels-"), os.getpid()
    # A forked child must not take it from its parent.
    atexit.register(lambda: shutil.rmtree(path, True) if os.getpid() == owner else None)
    return Path(path)


def digest(content: bytes) -> str:
    """A file name that stands for this content."""
    return hashlib.sha256(content).hexdigest()[:24]


def find(key: str, suffix: str) -> Path | None:
    """A file's name ends in the digest of its content, so a damaged one is never found."""
    for path in folder().glob(f"{key}_*{suffix}"):
        with suppress(OSError):
            if path.stem.endswith(digest(path.read_bytes())):
                return path
    return None


def keep(key: str, suffix: str, content: bytes) -> Path:
    """Atomically, so that several processes may keep the same file at once."""
    name = f"{key}_{digest(content)}{suffix}"
    try:
        return _write(folder() / name, content)
    except OSError:  # A full disk.
        return _write(temporary_folder() / name, content)


def _write(path: Path, content: bytes) -> Path:
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        (partial := Path(scratch, "partial")).write_bytes(content)
        try:
            return partial.replace(path)
        except PermissionError:  # Windows keeps a library that another process has loaded.
            if path.read_bytes() != content:
                raise
            return path
