"""The models for a store and what belongs to it directly: operators, tokens, dated terms and the audit log.

The installation's own small tables are here too: second factors, the key check and leases.
"""

from datetime import datetime, timedelta

from django.conf import settings
from django.contrib.postgres.fields import ArrayField
from django.core.validators import MaxValueValidator, MinValueValidator, RegexValidator
from django.db import models
from django.utils import timezone
from django_otp.models import Device, ThrottlingMixin

from catalog.foundation.database.fields import AmountField, SecretField, public_id
from catalog.foundation.database.sequence_numbers import sequence_number_field

DEFAULT_INVOICE_PREFIX = "INV-"


def default_retry_hours() -> list[int]:
    return [24, 48, 72, 96]


class Allowed(models.TextChoices):
    """The actions that a store can let its customers take in the portal."""

    DETAILS = "DETAILS", "Edit their name, address and tax id"
    LIMITS = "LIMITS", "Set their own alerts and cap"
    PLAN = "PLAN", "Change to another product that is offered in the portal"
    SEATS = "SEATS", "Change their seats"
    CANCEL = "CANCEL", "Cancel at period end"
    REACTIVATE = "REACTIVATE", "Undo a cancellation"
    USAGE = "USAGE", "Download their usage"


def default_portal_allows() -> list[str]:
    return [Allowed.CANCEL.value, Allowed.REACTIVATE.value]


class Store(models.Model):
    """One seller's account: the tenant to which every query is scoped.

    The store also supplies the time. Billing asks `now`, because a sandbox can have a clock of its own.
    """

    id = models.AutoField(primary_key=True)
    public_id = public_id("shp")
    name = models.CharField(max_length=128)
    sandbox = models.BooleanField(default=False, help_text="A sandbox moves no money and sends no mail out.")
    clock = models.DateTimeField(null=True, blank=True, help_text="Empty while the store follows real time.")
    address = models.TextField(blank=True, max_length=500, help_text="The seller's address on invoices.")
    tax_id = models.CharField(max_length=64, blank=True)
    country = models.CharField(
        max_length=2,
        blank=True,
        default="",
        db_default="",
        help_text="The seller's.",
    )
    reverse_charge = models.BooleanField(
        default=False,
        db_default=False,
        help_text="A buyer in another EU country who gives a well-formed VAT number pays no tax.",
    )
    invoice_prefix = models.CharField(
        max_length=20,
        blank=True,
        default=DEFAULT_INVOICE_PREFIX,
        db_default=DEFAULT_INVOICE_PREFIX,
        help_text="Printed before the number.",
    )
    first_invoice_number = models.PositiveBigIntegerField(
        default=1,
        db_default=1,
        validators=[MinValueValidator(1), MaxValueValidator(10**15)],
        help_text="To go on from another system's. It is fixed once an invoice has been issued.",
    )
    e_invoices = models.BooleanField(
        "e-invoices",
        default=False,
        db_default=False,
        help_text="PDFs carry their EN 16931 e-invoice, as Factur-X.",
    )
    reminder_days = ArrayField(
        models.PositiveIntegerField(),
        default=list,
        db_default=[],
        blank=True,
        help_text="When an unpaid transfer invoice gets a reminder, in days after it was due. Such as 3, 14.",
    )
    support_email = models.EmailField(
        blank=True, help_text="Customers' replies go here, and so does word of a failing webhook."
    )
    transfer_instructions = models.TextField(
        blank=True, max_length=1000, help_text="Printed on invoices that are paid by transfer."
    )
    retry_hours = ArrayField(
        models.PositiveIntegerField(),
        default=default_retry_hours,
        blank=True,
        help_text="When a failed payment is retried, in hours after the first failure.",
    )
    final_base_fee = models.BooleanField(
        "base fee on final invoices",
        default=True,
        help_text="Turn this off to leave the base fee off every subscription's final invoice.",
    )
    grace_hours = models.PositiveSmallIntegerField(
        default=0,
        db_default=0,
        validators=[MaxValueValidator(168)],
        help_text="How long each renewal's invoice waits for events that are stamped in its period.",
    )
    review_above = AmountField[int | None](
        null=True,
        blank=True,
        validators=[MinValueValidator(0)],
        help_text="A renewal whose total is above this waits for your approval. Empty means never.",
    )
    portal_allows = ArrayField(
        models.CharField(max_length=16, choices=Allowed),
        default=default_portal_allows,
        db_default=default_portal_allows(),
        blank=True,
    )
    color = models.CharField(
        "colour",
        max_length=7,
        blank=True,
        default="",
        db_default="",
        validators=[RegexValidator(r"\A#[0-9a-fA-F]{6}\Z", "Write it as # and six digits, such as #0f766e.")],
    )
    # A hash of the `Logo`, which is part of its URL. It is empty if the store has no logo.
    logo_digest = models.CharField(max_length=16, blank=True, default="", db_default="", editable=False)
    created_at = models.DateTimeField(default=timezone.now, editable=False)

    class Meta:
        constraints = [
            models.CheckConstraint(
                condition=models.Q(sandbox=True) | models.Q(clock=None), name="only_a_sandbox_has_a_clock"
            )
        ]

    def __str__(self) -> str:
        return self.name

    def now(self) -> datetime:
        """Returns the store's time: the sandbox's clock if that is set, or else the real time."""
        return self.clock or timezone.now()

    @property
    def currency(self) -> str:
        """Returns the currency of the store's first product, or USD. It is for display: no bill uses it."""
        return self.product_set.order_by("pk").values_list("currency", flat=True).first() or "USD"

    @property
    def grace(self) -> timedelta:
        """Returns how long a renewal's invoice waits for events after its period has ended."""
        return timedelta(hours=self.grace_hours)

    @property
    def next_invoice_number(self) -> int:
        last = self.numberings.filter(series="invoice").values_list("last", flat=True).first()
        return last + 1 if last else self.first_invoice_number

    def exceeds_review_limit(self, total: int) -> bool:
        """Returns whether a total exceeds the review limit, above which a renewal waits for approval."""
        return self.review_above is not None and total > self.review_above


class Logo(models.Model):
    """A store's logo. It has its own table to keep it out of the store's row, which every request reads."""

    store = models.OneToOneField(Store, models.CASCADE, primary_key=True, related_name="+")
    png = models.BinaryField()

    def __str__(self) -> str:
        return f"logo of {self.store}"


class DatedTerms(models.Model):
    """One version of the facts that bills depend on, for one subject such as a price or a subscription.

    A version is in force from its sequence number until the subject's next version. Rows are only added,
    never changed. The engine bills from the present rows of the other tables, and the auditor from these.
    """

    class Kind(models.TextChoices):
        # These kinds affect every customer, and are written under the lock on the store's terms.
        STORE = "STORE"
        TAX = "TAX"
        PRODUCT = "PRODUCT"
        PRICE = "PRICE"
        # These kinds affect one customer, and are written under that customer's lock.
        CUSTOMER = "CUSTOMER"
        GRANT = "GRANT"
        SUBSCRIPTION = "SUBSCRIPTION"

    store = models.ForeignKey(Store, models.CASCADE, related_name="+", db_index=False)
    kind = models.CharField(max_length=16, choices=Kind)
    # The primary key of the row that this version describes. For a `GRANT`, it is the customer's.
    subject = models.BigIntegerField()
    # The sequence number, which orders this version among events, periods and documents.
    step = sequence_number_field()
    # The store's time when the version was recorded.
    since = models.DateTimeField()
    # The reason for a subscription's new version, such as `START` or `CHANGE`.
    cause = models.CharField(max_length=16, blank=True)
    # The recorded values. Null means that the subject was deleted.
    facts = models.JSONField(null=True)

    class Meta:
        verbose_name_plural = "dated terms"
        indexes = [models.Index(fields=["store", "kind", "subject"], name="terms_by_subject")]

    def __str__(self) -> str:
        return f"{self.kind} {self.subject} from step {self.step}"


class Operator(models.Model):
    """A user's access to one store in the admin."""

    class Role(models.TextChoices):
        MANAGER = "MANAGER"
        VIEWER = "VIEWER", "Read-only"

    store = models.ForeignKey(Store, models.CASCADE, related_name="operators")
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="operates")
    role = models.CharField(max_length=16, choices=Role, default=Role.MANAGER)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["store", "user"], name="one_role_per_store")]

    def __str__(self) -> str:
        return f"{self.user} at {self.store}"


class SecondFactor(ThrottlingMixin, Device):  # type: ignore[misc]
    """A login's authenticator app and recovery codes.

    django-otp's own models are not used, because they would store the key and the codes unencrypted.
    """

    user = models.OneToOneField(settings.AUTH_USER_MODEL, models.CASCADE, related_name="second_factor")
    # Removes two columns that `Device` would add.
    name = confirmed = None
    key = SecretField()
    # The 30-second time step of the last accepted code. Only later codes are accepted, so none works twice.
    last_step = models.BigIntegerField(default=-1)
    # The SHA-256 of each recovery code that has not been used.
    recovery_digests = ArrayField(models.CharField(max_length=64), default=list)

    def __str__(self) -> str:
        return f"second factor of {self.user}"

    def get_throttle_factor(self) -> int:
        """Returns the seconds to wait after the first wrong code. The wait doubles with each further one."""
        return 1


class Token(models.Model):
    """A credential for a store's APIs. Its scopes say what it may do."""

    class Mode(models.TextChoices):
        """The way in which a request uses the secret: it sends the secret, or is signed with it."""

        BEARER = "BEARER"
        HMAC = "HMAC", "HMAC"

    public_id = public_id("stk")
    store = models.ForeignKey(Store, models.CASCADE, related_name="tokens")
    name = models.CharField(max_length=128)
    scopes = ArrayField(models.CharField(max_length=32))
    mode = models.CharField(max_length=8, choices=Mode, default=Mode.BEARER)
    # Only the secret's SHA-256 is stored. A Bearer token is looked up by that digest, in `secret_hash`. An
    # HMAC token's digest is the key that signs requests, so it is kept encrypted, in `signing_key`.
    secret_hash = models.CharField(max_length=64, null=True, unique=True, editable=False)  # noqa: DJ001
    signing_key = SecretField(blank=True, editable=False)
    created_at = models.DateTimeField(default=timezone.now, editable=False)
    revoked_at = models.DateTimeField(null=True, editable=False)

    def __str__(self) -> str:
        return self.name


class AuditEntry(models.Model):
    """A record of who changed what, in the admin or with a token. It has nothing to do with the auditor.

    Reports of usage are not logged, because the events themselves are the record.
    """

    store = models.ForeignKey(Store, models.CASCADE, related_name="+")
    at = models.DateTimeField(default=timezone.now)
    # These three say who acted, what they did, and to what.
    actor = models.TextField()
    action = models.TextField()
    target = models.TextField(blank=True)
    # The action's inputs by name, as text.
    details = models.JSONField(default=dict, blank=True)
    # One list of three texts for each changed field: [label, value before, value after].
    changes = models.JSONField(default=list, db_default=[], blank=True)

    class Meta:
        verbose_name_plural = "audit log"

    def __str__(self) -> str:
        return f"{self.actor}: {self.action}"


class IdempotentRequest(models.Model):
    """A request that was sent with an `Idempotency-Key`, and the answer to replay if it is sent again."""

    store = models.ForeignKey(Store, models.CASCADE, related_name="+", db_index=False)
    route = models.TextField()
    key = models.TextField()
    body_hash = models.CharField(max_length=64)
    # The answer's HTTP status. It is null while the request runs, and stays null if it was interrupted.
    status = models.PositiveSmallIntegerField(null=True)
    # The answer's body. It is encrypted, because it may contain a new token's secret.
    answer = SecretField(blank=True)
    # The scopes that a token must have for the answer to be replayed to it.
    scopes = ArrayField(models.CharField(max_length=32), default=list, db_default=[])
    expires_at = models.DateTimeField(db_index=True)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["store", "route", "key"], name="one_answer_per_key")]

    def __str__(self) -> str:
        return f"{self.route} {self.key}"


class KeyCheck(models.Model):
    """A single row that shows at start-up whether a host has the installation's keys.

    It has the digest of `SECRET_KEY`, encrypted with `ENCRYPTION_KEY`. A host with the wrong keys can
    therefore be stopped before it encrypts or signs anything. See `config.installation.preflight.check_keys`.
    """

    secret_key_digest = SecretField()

    def __str__(self) -> str:
        return "key check"


class Lease(models.Model):
    """A lock that outlasts a transaction, and expires unless renewed. See `catalog.foundation.concurrency.leases`.

    The table is unlogged, because it does no harm if a restart of PostgreSQL ends every lease.
    """

    # The kind of lock, as a `Lock` value, and the number of the thing that is locked.
    lock = models.SmallIntegerField()
    key = models.IntegerField()
    shared = models.BooleanField()
    until = models.DateTimeField()

    def __str__(self) -> str:
        return f"lease {self.lock} {self.key}"
