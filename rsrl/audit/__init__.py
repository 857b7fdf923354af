"""Measuring a policy's tail and failure rate, and explaining them."""
