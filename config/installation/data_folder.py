"""The data folder: where it is and what lies in it."""

import hashlib
import os
import secrets
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from django.core.exceptions import ImproperlyConfigured

# A Unix socket's whole path must fit in about 100 bytes, and PostgreSQL adds 23 to the folder's.
LONGEST_SOCKET_FOLDER = 75


class StartupError(ImproperlyConfigured):
    """A reason not to start that the person at the terminal can fix."""


@dataclass(frozen=True)
class DataFolder:
    """The data folder, which has the embedded servers' data, the generated keys and the logs."""

    path: Path

    @classmethod
    def from_environment(cls) -> "DataFolder":
        if named := os.environ.get("METERBOOK_HOME"):
            return cls(Path(named).expanduser().resolve())
        if os.geteuid() == 0:
            # PostgreSQL refuses to run as root, and no other user can enter root's home folder.
            return cls(Path("/var/lib/meterbook"))
        return cls(Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "meterbook")

    @property
    def sockets(self) -> Path:
        """The folder for the embedded servers' sockets. It is under /tmp if the data folder's path cannot
        serve.
        """
        inside = self.path / "run"
        # PostgreSQL reads its socket folder as a comma-separated list.
        if len(os.fsencode(inside)) <= LONGEST_SOCKET_FOLDER and "," not in str(inside):
            return inside
        return Path("/tmp") / f"meterbook-{hashlib.sha256(os.fsencode(self.path)).hexdigest()[:16]}"

    @property
    def database_url(self) -> str:
        return f"postgresql://meterbook@/meterbook?host={quote(str(self.sockets / 'postgres'))}"

    @property
    def redis_url(self) -> str:
        return f"unix://{quote(str(self.sockets / 'valkey.sock'))}"

    def create(self) -> None:
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            raise StartupError(
                f"Cannot use the data folder {self.path}: {error.strerror}. "
                "Set METERBOOK_HOME to a folder that you can write to."
            ) from error

    def folder(self, name: str) -> Path:
        """Returns a subfolder that only its owner can enter, and creates it if need be."""
        path = self.path / name
        path.mkdir(mode=0o700, exist_ok=True)
        return path

    def key(self, name: str) -> str:
        """Returns the named key, which is generated at random on first use and then kept."""
        self.create()
        path = self.folder("keys") / name
        if not path.exists():
            with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft:
                draft.write(secrets.token_urlsafe(48))
                draft.flush()
                os.fsync(draft.fileno())
                with suppress(FileExistsError):  # Another process got there first, and its key stands.
                    os.link(draft.name, path)
        return path.read_text().strip()

    def restored_keys(self, name: str) -> str:
        """Returns the fallback keys that a restore saved under this name, or an empty string."""
        with suppress(OSError):
            return (self.path / "keys" / name).read_text()
        return ""
