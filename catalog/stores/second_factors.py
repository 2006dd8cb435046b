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
WRONG = "is not right, or has been used. Wait for the app's next one"


def _random_text(length: int) -> str:
    return base64.b32encode(secrets.token_bytes(length)).decode()


def new_key() -> str:
    return _random_text(20)


def app_address(user: User, key: str) -> str:
    """What the QR code holds."""
    name = quote(f"Meterbook:{user.username}")
    return f"otpauth://totp/{name}?{urlencode({'secret': key, 'issuer': 'Meterbook'})}"


def _bare(code: str) -> str:
    return "".join(filter(str.isalnum, code)).upper()


def _digest(code: str) -> str:
    return hashlib.sha256(_bare(code).encode()).hexdigest()


def _step_of(key: str, code: str, after: int) -> int | None:
    """A code lasts 30 seconds. Its two neighbours count too, for a clock that is a little off."""
    code, totp = _bare(code), TOTP(base64.b32decode(key))
    if len(code) == totp.digits and code.isdecimal() and totp.verify(int(code), tolerance=1, min_t=after + 1):
        return int(totp.t())
    return None


def renew_recovery_codes(factor: SecondFactor) -> list[str]:
    """Only their digests are kept."""
    texts = (_random_text(10).lower() for _ in range(RECOVERY_CODES))
    codes = ["-".join(text[at : at + 4] for at in range(0, len(text), 4)) for text in texts]
    factor.recovery_digests = [_digest(code) for code in codes]
    factor.save(update_fields=["recovery_digests"])
    return codes


@transaction.atomic
def set_up(user: User, key: str, code: str) -> tuple[SecondFactor, list[str]]:
    """`code` shows that the app has the key."""
    if (step := _step_of(key, code, -1)) is None:
        raise Invalid(WRONG, "code")
    factor, new = SecondFactor.objects.get_or_create(user=user, defaults={"key": key, "last_step": step})
    if not new:
        raise WrongState("this login already has an authenticator app")
    return factor, renew_recovery_codes(factor)


def take_code(user: User, code: str) -> SecondFactor:
    """Each works once. Not to be called in a transaction, which would undo the count of wrong ones."""
    with transaction.atomic():
        factor: SecondFactor = SecondFactor.objects.select_for_update().get(user=user)
        allowed, why = factor.verify_is_allowed()
        if not allowed:
            wait = math.ceil((why["locked_until"] - timezone.now()).total_seconds())
            raise WrongState(f"there have been too many wrong codes; try again in {wait:,} s")
        if _digest(code) in factor.recovery_digests:
            factor.recovery_digests.remove(_digest(code))
            factor.throttle_reset()
        elif (step := _step_of(factor.key, code, factor.last_step)) is not None:
            factor.last_step = step
            factor.throttle_reset()
        else:
            factor.throttle_increment()
    if factor.throttling_failure_count:
        raise Invalid(WRONG, "code")
    return factor


def remove_second_factor(user: User) -> bool:
    """False if it had none."""
    return bool(SecondFactor.objects.filter(user=user).delete()[0])
