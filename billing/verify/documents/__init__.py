"""What each invoice should say."""
