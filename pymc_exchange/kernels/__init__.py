"""Compiled code: arrays and a seed go in, arrays and counts come out."""
