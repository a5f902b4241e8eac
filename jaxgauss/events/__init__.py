"""Events: finding where a condition changes sign, and what follows from it."""
