"""Signing in with a code from an authenticator app, or with a recovery code."""

import base64
import hashlib
import math
import secrets
from urllib.parse import quote, urlencode

from django.contrib.auth.models import User
from django.db import transaction
from django.utils import timezone
from django_otp.oath import TOTP

from catalog.foundation.refusals import Invalid, WrongState
from catalog.stores.models import SecondFactor

RECOVERY_CODES = 10
WRONG_CODE_MESSAGE = "is not right, or has been used. Wait for the app's next one"


def _random_text(length: int) -> str:
    """Returns `length` random bytes, encoded in base 32."""
    return base64.b32encode(secrets.token_bytes(length)).decode()


def new_key() -> str:
    """Returns a random key to share with an authenticator app."""
    return _random_text(20)


def provisioning_uri(user: User, key: str) -> str:
    """Returns the `otpauth://` URI that an authenticator app reads from the QR code."""
    name = quote(f"Meterbook:{user.username}")
    return f"otpauth://totp/{name}?{urlencode({'secret': key, 'issuer': 'Meterbook'})}"


def _normalized(code: str) -> str:
    return "".join(filter(str.isalnum, code)).upper()


def _digest(code: str) -> str:
    return hashlib.sha256(_normalized(code).encode()).hexdigest()


def _matching_time_step(key: str, code: str, after: int) -> int | None:
    """Returns the 30-second time step in which the code is valid, or None if the code is wrong.

    The steps just before and after the present one count too, for a clock that is a little off. Only a step
    later than `after` counts, so that a code cannot be used twice.
    """
    code, totp = _normalized(code), TOTP(base64.b32decode(key))
    if len(code) == totp.digits and code.isdecimal() and totp.verify(int(code), tolerance=1, min_t=after + 1):
        return int(totp.t())
    return None


def renew_recovery_codes(factor: SecondFactor) -> list[str]:
    """Replaces the recovery codes, and returns the new ones to show once. Only their digests are stored."""
    texts = (_random_text(10).lower() for _ in range(RECOVERY_CODES))
    codes = ["-".join(text[at : at + 4] for at in range(0, len(text), 4)) for text in texts]
    factor.recovery_digests = [_digest(code) for code in codes]
    factor.save(update_fields=["recovery_digests"])
    return codes


@transaction.atomic
def set_up_second_factor(user: User, key: str, code: str) -> tuple[SecondFactor, list[str]]:
    """Registers a login's authenticator app, and returns the second factor and its recovery codes.

    `code` is a current code from the app, which proves that the app has the key.
    """
    step = _matching_time_step(key, code, after=-1)
    if step is None:
        raise Invalid(WRONG_CODE_MESSAGE, "code")
    factor, new = SecondFactor.objects.get_or_create(user=user, defaults={"key": key, "last_step": step})
    if not new:
        raise WrongState("this login already has an authenticator app")
    return factor, renew_recovery_codes(factor)


def consume_code(user: User, code: str) -> SecondFactor:
    """Checks a code from the app, or a recovery code, and uses it up. Raises `Invalid` if it is wrong.

    Do not call this inside a transaction. The exception would roll back the count of wrong codes, and so let
    anyone guess without waiting.
    """
    with transaction.atomic():
        factor: SecondFactor = SecondFactor.objects.select_for_update().get(user=user)
        allowed, throttle = factor.verify_is_allowed()
        if not allowed:
            wait = math.ceil((throttle["locked_until"] - timezone.now()).total_seconds())
            raise WrongState(f"there have been too many wrong codes; try again in {wait:,} s")
        if _digest(code) in factor.recovery_digests:
            factor.recovery_digests.remove(_digest(code))
            factor.throttle_reset()
        elif (step := _matching_time_step(factor.key, code, factor.last_step)) is not None:
            factor.last_step = step
            factor.throttle_reset()
        else:
            factor.throttle_increment()
    if factor.throttling_failure_count:
        raise Invalid(WRONG_CODE_MESSAGE, "code")
    return factor


def remove_second_factor(user: User) -> bool:
    """Removes a login's authenticator app and recovery codes. Returns False if the login had none."""
    return bool(SecondFactor.objects.filter(user=user).delete()[0])
