"""The one way in which egpjax writes a file."""

import errno
import os
import secrets
from pathlib import Path


def write_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace the file in one step, so that a failure leaves an earlier one whole.

    Raises:
        OSError: with the `path` as its file name.
    """
    try:
        if Path(path).exists() and not Path(path).is_file():
            # A pipe or a device has nothing to lose, and must not be replaced by a file.
            Path(path).write_bytes(content)
        else:
            _replace(Path(path).resolve(), content)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None


def _replace(target: Path, content: bytes) -> None:
    # Renaming asks only for the folder's permission, and would pass over a read-only file's.
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    draft = target.with_name(f".{secrets.token_hex(4)}.{target.name[-40:]}")
    try:
        with draft.open("xb") as file:
            # Before anything is written, so that a private file's content is never exposed.
            if target.exists():
                draft.chmod(target.stat().st_mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
