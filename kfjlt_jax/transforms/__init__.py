"""Fast transforms, random entries and row sampling: the parts that sketches are made of."""
