"""How many components: `rank_scan`, its measures and its rule."""
