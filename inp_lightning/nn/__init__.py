"""Plain torch parts."""
