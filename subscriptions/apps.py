from django.apps import AppConfig


class SubscriptionsConfig(AppConfig):
    name = "subscriptions"

    def ready(self) -> None:
        from catalog.stores.stores import grace_changed
        from subscriptions.states import reconsider_grace

        grace_changed.connect(reconsider_grace)
