"""Long statistical checks. Run one with ``python -m tests.verification.NAME``."""
