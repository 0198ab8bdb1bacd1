"""The step methods of Murray, Ghahramani and MacKay (2006)."""
