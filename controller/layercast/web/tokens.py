"""The tokens of the HTTP server, and what each one opens."""

import hashlib
import hmac
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

from layercast.model.errors import InputError


class Role(IntEnum):
    """What a request may do. Each role includes those below it."""

    NOBODY = 0
    VIEWER = 1  # reads the playlist
    READER = 2  # reads everything
    ADMINISTRATOR = 3


@dataclass(frozen=True)
class Tokens:
    """The administrator's token, and the read-only one. Without the first, all is open."""

    administrator: str = ""
    reader: str = ""

    @classmethod
    def checked(cls, administrator: str | None, reader: str | None) -> "Tokens":
        """Take the tokens without the spaces around them, which no header could carry."""
        tokens = cls((administrator or "").strip(), (reader or "").strip())
        if tokens.reader and not tokens.administrator:
            raise InputError("a read-only token needs an administrator's: set LAYERCAST_TOKEN too")
        if tokens.reader and tokens.reader == tokens.administrator:
            raise InputError("the read-only token must differ from the administrator's")
        return tokens

    @cached_property
    def viewer(self) -> str:
        """The playlist's token. A slow hash keeps viewers from guessing the administrator's."""
        secret = _as_bytes(self.administrator)
        return hashlib.scrypt(secret, salt=b"playlist", n=2**14, r=8, p=1, dklen=12).hex()

    def role_of(self, given: bytes) -> Role:
        if given and hmac.compare_digest(given, _as_bytes(self.administrator)):
            return Role.ADMINISTRATOR
        if given and hmac.compare_digest(given, _as_bytes(self.reader)):
            return Role.READER
        is_viewer = given and hmac.compare_digest(given, self.viewer.encode())
        return Role.VIEWER if is_viewer else Role.NOBODY


def _as_bytes(token: str) -> bytes:
    return token.encode(errors="surrogateescape")
