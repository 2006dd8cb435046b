import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models

import catalog.foundation.fields
import catalog.foundation.steps


class Migration(migrations.Migration):
    dependencies = [
        ("usage", "0001_initial"),
        ("billing", "0001_initial"),
        ("stores", "0002_dated_terms"),
        ("subscriptions", "0002_dated_terms"),
    ]

    operations = [
        migrations.AddField(model_name="refund", name="lines", field=models.JSONField(null=True)),
        migrations.CreateModel(
            name="Difference",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("document", models.TextField()),
                ("text", models.TextField()),
                ("accepted", models.BooleanField(default=False)),
                ("found_at", models.DateTimeField(default=django.utils.timezone.now)),
            ],
            options={
                "verbose_name": "audit difference",
            },
        ),
        migrations.CreateModel(
            name="Repayment",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "reason",
                    models.CharField(
                        choices=[
                            ("REISSUE", "Reissue"),
                            ("VOID", "Void"),
                            ("REFUND", "Refund"),
                            ("UNUSED_TIME", "Unused Time"),
                        ],
                        max_length=16,
                    ),
                ),
                (
                    "state",
                    models.CharField(
                        choices=[("RESERVED", "Reserved"), ("DONE", "Done"), ("DROPPED", "Dropped")],
                        default="RESERVED",
                        max_length=16,
                    ),
                ),
                ("share_fields", models.JSONField()),
                ("from_payment", catalog.foundation.fields.AmountField()),
                ("from_grants", models.JSONField()),
                ("applied", catalog.foundation.fields.AmountField(default=0)),
                (
                    "step",
                    models.BigIntegerField(
                        db_default=catalog.foundation.steps.NextStep(), editable=False, null=True
                    ),
                ),
                ("dropped_step", models.BigIntegerField(null=True)),
            ],
        ),
        migrations.CreateModel(
            name="SandboxRefund",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("reference", models.CharField(max_length=48, unique=True)),
                ("amount", catalog.foundation.fields.AmountField()),
            ],
        ),
        # Rows that exist keep no step, so the default comes after the column.
        migrations.AddField(
            model_name="checkout", name="step", field=models.BigIntegerField(editable=False, null=True)
        ),
        migrations.AlterField(
            model_name="checkout",
            name="step",
            field=models.BigIntegerField(
                db_default=catalog.foundation.steps.NextStep(), editable=False, null=True
            ),
        ),
        migrations.AddField(
            model_name="invoice",
            name="audited",
            field=models.BooleanField(db_default=False, default=False),
        ),
        migrations.AddField(
            model_name="invoice",
            name="before_fields",
            field=models.JSONField(null=True),
        ),
        # Rows that exist keep no step, so the default comes after the column.
        migrations.AddField(
            model_name="invoice", name="step", field=models.BigIntegerField(editable=False, null=True)
        ),
        migrations.AlterField(
            model_name="invoice",
            name="step",
            field=models.BigIntegerField(
                db_default=catalog.foundation.steps.NextStep(), editable=False, null=True
            ),
        ),
        migrations.AddField(
            model_name="ledgerentry",
            name="credit_note",
            field=models.ForeignKey(
                null=True,
                on_delete=django.db.models.deletion.PROTECT,
                related_name="ledger",
                to="billing.creditnote",
            ),
        ),
        # Rows that exist keep no step, so the default comes after the column.
        migrations.AddField(
            model_name="ledgerentry", name="step", field=models.BigIntegerField(editable=False, null=True)
        ),
        migrations.AlterField(
            model_name="ledgerentry",
            name="step",
            field=models.BigIntegerField(
                db_default=catalog.foundation.steps.NextStep(), editable=False, null=True
            ),
        ),
        migrations.AlterField(
            model_name="creditnote",
            name="reason",
            field=models.CharField(
                choices=[
                    ("REISSUE", "Reissue"),
                    ("VOID", "Void"),
                    ("REFUND", "Refund"),
                    ("UNUSED_TIME", "Unused Time"),
                ],
                max_length=16,
            ),
        ),
        migrations.AlterField(
            model_name="refund",
            name="attempt",
            field=models.ForeignKey(
                null=True,
                on_delete=django.db.models.deletion.PROTECT,
                related_name="refunds",
                to="billing.attempt",
            ),
        ),
        migrations.AddIndex(
            model_name="invoice",
            index=models.Index(
                condition=models.Q(("audited", False)), fields=["id"], name="invoice_to_audit"
            ),
        ),
        migrations.AddField(
            model_name="difference",
            name="customer",
            field=models.ForeignKey(
                null=True,
                on_delete=django.db.models.deletion.CASCADE,
                related_name="+",
                to="subscriptions.customer",
            ),
        ),
        migrations.AddField(
            model_name="difference",
            name="store",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.CASCADE, related_name="+", to="stores.store"
            ),
        ),
        migrations.AddField(
            model_name="repayment",
            name="credit_note",
            field=models.OneToOneField(
                null=True,
                on_delete=django.db.models.deletion.PROTECT,
                related_name="repayment",
                to="billing.creditnote",
            ),
        ),
        migrations.AddField(
            model_name="repayment",
            name="invoice",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.PROTECT, related_name="repayments", to="billing.invoice"
            ),
        ),
        migrations.AddField(
            model_name="repayment",
            name="pays",
            field=models.OneToOneField(
                null=True,
                on_delete=django.db.models.deletion.PROTECT,
                related_name="unused_time",
                to="billing.invoice",
            ),
        ),
        migrations.AddField(
            model_name="refund",
            name="repayment",
            field=models.OneToOneField(
                null=True,
                on_delete=django.db.models.deletion.PROTECT,
                related_name="refund",
                to="billing.repayment",
            ),
        ),
        migrations.AddField(
            model_name="sandboxrefund",
            name="attempt",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.CASCADE, related_name="+", to="billing.attempt"
            ),
        ),
    ]
