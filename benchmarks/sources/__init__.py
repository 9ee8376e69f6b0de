"""What runs that are already paid for are worth."""
