"""What each part of the stack is worth."""
