"""The Django app's configuration. It connects the handler for a change of a store's grace."""

from django.apps import AppConfig


class SubscriptionsConfig(AppConfig):
    name = "subscriptions"

    def ready(self) -> None:
        from catalog.stores.stores import settings_changed
        from subscriptions.states import reschedule_waiting_renewals

        settings_changed.connect(reschedule_waiting_renewals)
