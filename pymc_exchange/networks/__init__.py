"""The usual network model for a table of people, built from the public distributions."""
