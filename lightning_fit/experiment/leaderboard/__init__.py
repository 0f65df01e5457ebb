"""Gathers result files, ranks them within each protocol, and publishes the tables. Only running a suite needs torch."""
