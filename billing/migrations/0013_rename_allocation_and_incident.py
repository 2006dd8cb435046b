from django.db import migrations


class Migration(migrations.Migration):
    """Renames two models. Their tables keep their names, so the database does not change."""

    dependencies = [("billing", "0012_what_is_stuck")]

    operations = [
        migrations.SeparateDatabaseAndState(
            state_operations=[
                migrations.RenameModel("Repayment", "CreditAllocation"),
                migrations.AlterModelTable("CreditAllocation", "billing_repayment"),
                migrations.RenameModel("Trouble", "GatewayIncident"),
                migrations.AlterModelTable("GatewayIncident", "billing_trouble"),
            ]
        )
    ]
