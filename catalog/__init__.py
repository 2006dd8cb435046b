"""What a store sells: products, meters, prices and coupons, with pricing as pure functions."""

import sys

from catalog.foundation.old_names.forwarding import FINDER

# Every other package imports this one, so the old names work whichever a program imports first.
sys.meta_path.insert(0, FINDER)
