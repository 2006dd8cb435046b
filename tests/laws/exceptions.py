"""Every exception to the laws, with its reason. A vendor's guide outranks a law."""

# Pandabase's guide prescribes both of these defaults, so the twins turn them off.
SUBSCRIPTION_SETTINGS = {
    # Usage after a declined renewal joins the unpaid period, so a decline changes the price (law 1).
    "holdsFailedPeriod": False,
    # The final invoice has a base fee for time that the customer does not get (law 6).
    "finalBaseFee": False,
}

# By Pandabase's guide, cancelling at once writes off the usage so far (law 8). The twins have it billed.
CANCEL_NOW = {"immediate": True, "billUsage": True}


def has_no_allowance(deal):
    """Through the API, each part of a period whose plan changed has a whole allowance (laws 3 and 5).

    Programs rely on that default. The portal has no such exception.
    """
    return "includedUnits" not in deal.rate
