"""Tells a card that was removed from this Stripe account from a card that the account never had.

A removed card counts as the customer's decline. A card that the account never had means that the store is
using another account's key, which must not count against the customer.
"""

import stripe


def customer_is_deleted(client: stripe.StripeClient, customer_id: str) -> bool | None:
    """Returns whether Stripe has deleted the customer, or None if this account never had them.

    The two can be told apart because Stripe still answers for a deleted customer.
    """
    try:
        return bool(client.v1.customers.retrieve(customer_id).to_dict().get("deleted"))
    except stripe.InvalidRequestError:
        return None


def card_is_removed(client: stripe.StripeClient, reference: str, customer_id: str) -> bool:
    """Returns whether the card was detached from its customer, or the customer was deleted."""
    if not customer_id:
        return True
    deleted = customer_is_deleted(client, customer_id)
    if deleted is None:  # This account never had the customer, so it has removed nothing.
        return False
    if deleted:
        return True
    try:
        return client.v1.payment_methods.retrieve(reference).to_dict().get("customer") != customer_id
    except stripe.InvalidRequestError as error:
        return error.code == "resource_missing"
