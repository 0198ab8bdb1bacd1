"""Comparing models, given their traces: LOO and the evidence."""
