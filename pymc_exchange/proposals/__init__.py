"""Where to move next, and how that is learnt while tuning. Nothing here changes the posterior."""
