"""Pictures of fits and scans. matplotlib is imported only when one is drawn."""
