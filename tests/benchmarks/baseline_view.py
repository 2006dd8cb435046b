"""What an ordinary DRF view would do, with serializers and `bulk_create`. It keeps no totals and no rate limit."""

from django.shortcuts import get_object_or_404
from django.urls import path
from django.utils import timezone
from rest_framework import serializers
from rest_framework.response import Response
from rest_framework.views import APIView

from catalog.models import Meter
from catalog.stores.models import Token
from catalog.stores.tokens import digest
from subscriptions.models import Subscription
from usage.models import Event


class EventSerializer(serializers.Serializer):
    event_name = serializers.CharField(max_length=64)
    quantity = serializers.IntegerField(min_value=0)
    event_at = serializers.DateTimeField(required=False)
    external_id = serializers.CharField(max_length=128, required=False)
    metadata = serializers.DictField(child=serializers.CharField(max_length=500), required=False)


class ReportSerializer(serializers.Serializer):
    subscription_id = serializers.CharField()
    events = EventSerializer(many=True, max_length=100)


class Usage(APIView):
    authentication_classes = permission_classes = ()

    def post(self, request, store_id):
        secret = request.headers["Authorization"].removeprefix("Bearer ")
        token = get_object_or_404(Token, secret_hash=digest(secret), store__public_id=store_id)
        report = ReportSerializer(data=request.data)
        report.is_valid(raise_exception=True)
        subscription = get_object_or_404(
            Subscription, store=token.store_id, public_id=report.validated_data["subscription_id"]
        )
        meters = {
            meter.event_name: meter.pk for meter in Meter.objects.filter(product=subscription.product_id)
        }
        now = timezone.now()
        events = [
            Event(
                meter_id=meters[event["event_name"]],
                scope=meters[event["event_name"]],
                customer_id=subscription.customer_id,
                segment_id=subscription.pk,
                quantity=event["quantity"],
                event_at=event.get("event_at", now),
                received_at=now,
                external_id=event.get("external_id"),
                metadata=event.get("metadata"),
            )
            for event in report.validated_data["events"]
        ]
        Event.objects.bulk_create(events, ignore_conflicts=True)
        return Response({"ok": True, "data": {"accepted": len(events)}}, status=201)


urlpatterns = [path("v2/core/stores/<store_id>/usage", Usage.as_view())]
