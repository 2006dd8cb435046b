from collections.abc import Mapping
from typing import Any

from catalog.stores.models import AuditEntry

LONGEST_VALUE = 200


def record_change(store_id: int, actor: str, action: str, target: str, details: Mapping[str, Any]) -> None:
    shown = {
        name: "(hidden)" if "secret" in name or "password" in name else str(value)[:LONGEST_VALUE]
        for name, value in details.items()
    }
    AuditEntry.objects.create(store_id=store_id, actor=actor, action=action, target=target, details=shown)
