"""One module for each law. A check takes a `Twins`, acts on its twins, and compares what they cost."""

from tests.laws.checks import (  # noqa: F401
    law_1_timing,
    law_2_undoing,
    law_3_there_and_back,
    law_4_same_price,
    law_5_way_in,
    law_6_time,
    law_7_portal,
    law_8_nothing_ignored,
    law_9_shown_is_charged,
)
