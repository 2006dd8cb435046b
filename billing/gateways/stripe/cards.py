"""Telling a card that was removed from this account from one that the account never had."""

import stripe


def customer_is_deleted(client: stripe.StripeClient, customer_id: str) -> bool | None:
    """None if this account has never had them. Stripe goes on answering for a deleted one."""
    try:
        return bool(client.v1.customers.retrieve(customer_id).to_dict().get("deleted"))
    except stripe.InvalidRequestError:
        return None


def card_is_removed(client: stripe.StripeClient, reference: str, customer_id: str) -> bool:
    deleted = customer_is_deleted(client, customer_id) if customer_id else True
    if deleted is not False:
        return bool(deleted)
    try:
        return client.v1.payment_methods.retrieve(reference).to_dict().get("customer") != customer_id
    except stripe.InvalidRequestError as error:
        return error.code == "resource_missing"
