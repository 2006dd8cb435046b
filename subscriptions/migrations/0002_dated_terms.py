from django.db import migrations, models

import catalog.foundation.fields
import catalog.foundation.steps


class Migration(migrations.Migration):
    dependencies = [
        ("usage", "0001_initial"),
        ("subscriptions", "0001_initial"),
    ]

    operations = [
        migrations.AddField(
            model_name="period",
            name="counts",
            field=models.JSONField(db_default=[], default=list),
        ),
        migrations.AddField(
            model_name="period",
            name="spend_cap",
            field=catalog.foundation.fields.AmountField(null=True),
        ),
        # Rows that exist keep no step, so the default comes after the column.
        migrations.AddField(
            model_name="period", name="step", field=models.BigIntegerField(editable=False, null=True)
        ),
        migrations.AlterField(
            model_name="period",
            name="step",
            field=models.BigIntegerField(
                db_default=catalog.foundation.steps.NextStep(), editable=False, null=True
            ),
        ),
    ]
