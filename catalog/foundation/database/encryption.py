"""Encryption at rest, for the secrets that must be read back."""

import base64
import hashlib
from typing import TYPE_CHECKING

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured

# The library is slow to load, and many commands read no secret, so the functions import it.
if TYPE_CHECKING:
    from cryptography.fernet import MultiFernet


def _cipher() -> "MultiFernet":
    """Returns a cipher that encrypts with ENCRYPTION_KEY, and decrypts with that key or any fallback."""
    from cryptography.fernet import Fernet, MultiFernet

    keys = [settings.ENCRYPTION_KEY, *settings.ENCRYPTION_KEY_FALLBACKS]
    return MultiFernet(
        Fernet(base64.urlsafe_b64encode(hashlib.sha256(key.encode()).digest())) for key in keys
    )


def encrypt(text: str) -> str:
    return _cipher().encrypt(text.encode()).decode()


def decrypt(ciphertext: str) -> str:
    from cryptography.fernet import InvalidToken

    try:
        return _cipher().decrypt(ciphertext).decode()
    except InvalidToken:
        raise ImproperlyConfigured(
            "ENCRYPTION_KEY is not the key that this database's secrets were encrypted with, "
            "and neither is any in ENCRYPTION_KEY_FALLBACKS."
        ) from None
