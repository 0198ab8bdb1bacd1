"""Where to move next. A proposal learns nothing, and none changes the posterior."""
