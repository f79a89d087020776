"""`terminal: invariant` and `uncertainty`: limits that hold for all time. docs/certificate.md has the theorem."""
