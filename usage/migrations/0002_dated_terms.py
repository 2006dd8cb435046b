from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("usage", "0001_initial"),
    ]

    operations = [
        migrations.AddField(
            model_name="segment",
            name="taken_up",
            field=models.BigIntegerField(null=True),
        ),
    ]
