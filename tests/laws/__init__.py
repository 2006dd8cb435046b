"""Laws that every bill must obey, whatever the billing rules are.

A law compares twins: two customers whose histories differ in one way. It holds no expected amount, so it can
find a rule that is wrong, which the auditor cannot.

Every history follows the script in `twin.py`. It is made of a deal (`deals.py`), the state that the
subscription is in at the moment of the action (`states.py`), a check that acts and compares (`checks/`), and
the way in: the Store API's plan change, its item change, or the portal. `cases.py` chooses the combinations.

`exceptions.py` has the departures from the laws that are meant. `known_failures.txt` has those that are not.
"""

import pytest

pytest.register_assert_rewrite("tests.laws.checks")
