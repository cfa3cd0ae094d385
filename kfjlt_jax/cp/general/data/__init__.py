"""What a Newton sweep reads: dense or listed entries, or a least-squares target."""
