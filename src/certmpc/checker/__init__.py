"""What makes a plan trustworthy: the checker's arithmetic, its rounding margin, and the offline guarantees."""
