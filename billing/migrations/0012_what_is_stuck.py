from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("billing", "0011_portal"),
        ("stores", "0006_portal"),
        ("subscriptions", "0009_letters"),
    ]

    operations = [
        migrations.AddIndex(
            model_name="invoice",
            index=models.Index(
                condition=models.Q(
                    ("status", "HELD"),
                    models.Q(("pay_by__isnull", False), ("status", "OPEN")),
                    _connector="OR",
                ),
                fields=["store"],
                name="invoice_stuck",
            ),
        ),
    ]
