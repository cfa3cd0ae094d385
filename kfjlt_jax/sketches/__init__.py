"""The `Sketch` interface in `base`, and one module for each family of sketches."""
