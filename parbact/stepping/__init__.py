"""Which steps to take: fixed, extrapolated or adaptive."""
