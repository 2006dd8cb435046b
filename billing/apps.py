"""The Django app configuration, which has reminders reconsidered when a store's settings change."""

from typing import Any

from django.apps import AppConfig


class BillingConfig(AppConfig):
    name = "billing"

    def ready(self) -> None:
        from catalog.stores.stores import settings_changed

        settings_changed.connect(_reconsider_reminders)


def _reconsider_reminders(**signalled: Any) -> None:
    """Passes the signal on to the reminders module.

    The import is inside this function, so that a command that bills nothing does not load the billing engine.
    """
    from billing.renewals.overdue_reminders import reschedule_reminders

    reschedule_reminders(**signalled)
