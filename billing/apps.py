from typing import Any

from django.apps import AppConfig


class BillingConfig(AppConfig):
    name = "billing"

    def ready(self) -> None:
        from catalog.stores.stores import settings_changed

        settings_changed.connect(_reconsider_reminders)


def _reconsider_reminders(**signalled: Any) -> None:
    """Imported late, so that a command that bills nothing need not load the engine."""
    from billing.renewals.reminders import reconsider_reminders

    reconsider_reminders(**signalled)
