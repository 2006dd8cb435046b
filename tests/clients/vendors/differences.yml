# Where our answers differ from the vendors' files beside this one, by the first word of the route.
# An answer that has been released only gains fields, so a value cannot change to the vendor's.

pandabase-core.json:
  Released so:
    - refunds has the status 201
  Meterbook holds no store's money, and a store has no one currency:
    - store.balance is missing
    - store.currency is missing
    - store.sales is missing
    - store.statementDescriptor is missing
  Not offered:
    - coupons.items.updatedAt is missing
    - coupons.updatedAt is missing
    - store.createdAt is missing
    - store.description is missing

pandabase-checkout.json:
  Released as null, where the vendor leaves it out:
    - checkouts.cancel_url is null
    - checkouts.description is null
    - checkouts.items.image is null
    - checkouts.return_url is null
    - checkouts.title is null
  Released so:
    - checkouts.available_payment_methods is "card"
    - checkouts.discount is 200

getpaidhq.yml:
  Released as null, where the vendor has an empty string:
    - prices.billable_metric_id is null
    - products.variants.prices.billable_metric_id is null
  Released as null, where the vendor leaves it out:
    - orders.cancel_at is null
    - orders.cancelled_at is null
    - orders.invoice is null
    - orders.next_retry is null
    - orders.trial_ends_at is null
    - subscriptions.cancel_at is null
    - subscriptions.cancelled_at is null
    - subscriptions.next_retry is null
    - subscriptions.renews_at is null
    - subscriptions.trial_ends_at is null
