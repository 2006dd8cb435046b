"""What a store sells: products, meters, prices and coupons, with pricing as pure functions."""

import sys

from catalog.foundation.moved import FINDER

sys.meta_path.append(FINDER)
