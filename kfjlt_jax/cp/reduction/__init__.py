"""Long modes cut to their few strong directions: before the mixing, and before the polish."""
