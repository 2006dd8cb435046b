import django.db.models.deletion
from django.db import migrations, models

import catalog.foundation.steps


class Migration(migrations.Migration):
    dependencies = [
        ("usage", "0001_initial"),
        ("stores", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="DatedTerms",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "kind",
                    models.CharField(
                        choices=[
                            ("STORE", "Store"),
                            ("TAX", "Tax"),
                            ("PRODUCT", "Product"),
                            ("PRICE", "Price"),
                            ("CUSTOMER", "Customer"),
                            ("GRANT", "Grant"),
                            ("SUBSCRIPTION", "Subscription"),
                        ],
                        max_length=16,
                    ),
                ),
                ("subject", models.BigIntegerField()),
                (
                    "step",
                    models.BigIntegerField(
                        db_default=catalog.foundation.steps.NextStep(), editable=False, null=True
                    ),
                ),
                ("since", models.DateTimeField()),
                ("cause", models.CharField(blank=True, max_length=16)),
                ("facts", models.JSONField(null=True)),
                (
                    "store",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="stores.store",
                    ),
                ),
            ],
            options={
                "verbose_name_plural": "dated terms",
                "indexes": [models.Index(fields=["store", "kind", "subject"], name="terms_by_subject")],
            },
        ),
    ]
