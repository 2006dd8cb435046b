"""What a buyer or an operator starts: a checkout, a subscription, a new card, a cancellation."""
