"""What can be promised of a controller offline, and judging its answers in float64."""
