"""What several rules draw their arguments from. A value that is listed twice is twice as likely."""

from decimal import Decimal

from hypothesis import strategies as st

from subscriptions.parties import Address
from tests.walk.catalog import COUPONS, PLANS


def one_of(*choices):
    return st.sampled_from(choices)


WHICH, PLAN, COUPON = st.integers(0, 11), one_of(*PLANS), one_of(None, *COUPONS)
CARD = one_of("pm_card_declined", "pm_card_ok", "pm_card_ok", "pm_card_declined", "pm_card_lost_reply")
PLACES = (Address(country="DE"), Address(country="US", region="California"), Address(country="IE"), Address())
EVENT = st.tuples(
    one_of("units", "units", "units", "peak", "users", "calls", "jobs"),
    one_of(7, 120, 333, 0, Decimal("12.5"), -90, -400),
    one_of(None, None, None, None, 50, -90, -1500, -6000, -135_000),  # Minutes from now.
    one_of("large", "small"),
)
WAIT = one_of(30, 86_400, 168 * 3600, 7_777, 200_000, 400_001)
SIGNUP = st.fixed_dictionaries(
    {
        "plan": PLAN,
        "way": one_of("product", "product", "product", "checkout", "items", "both"),
        "trial": one_of(0, 0, 0, 2),
        "coupon": COUPON,
        "holds": st.booleans(),
        "transfer": one_of(False, False, False, True),
        "terms": one_of(
            {},
            {},
            {"threshold_amount": 600},
            {"threshold_amount": 150, "agreed_amount": 1777},
            {"calendar": True, "timezone": "America/Santiago"},
        ),
    }
)
