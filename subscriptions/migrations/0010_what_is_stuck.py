from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("catalog", "0006_portal"),
        ("stores", "0006_portal"),
        ("subscriptions", "0009_letters"),
    ]

    operations = [
        migrations.AddIndex(
            model_name="email",
            index=models.Index(
                condition=models.Q(("failures__gt", 0), ("sent_at", None)),
                fields=["store"],
                name="email_stuck",
            ),
        ),
        migrations.AddIndex(
            model_name="subscription",
            index=models.Index(
                condition=models.Q(
                    models.Q(("parked_reason", ""), _negated=True), ("status", "PAST_DUE"), _connector="OR"
                ),
                fields=["store"],
                name="subscription_stuck",
            ),
        ),
    ]
