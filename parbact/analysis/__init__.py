"""Questions about a case, most of which take many solves."""
